"""The fitted model that users hold. Every method hands its work to a later stage."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from .. import limits
from ..diagnostics.baselines import with_baseline
from ..display.describe import fit_summary
from ..display.plots.methods import Plots
from ..display.summary import Summary
from ..errors import PlaqrError, collecting_warnings, listing, warn
from ..estimation.evidence.scan import with_unconfirmed
from ..estimation.procedure import build_and_warn, estimate_and_warn
from ..estimation.process import fit_process
from ..estimation.record import Record
from ..files import PathLike
from ..formula.literals import flag, whole
from ..formula.recipe import Recipe
from ..inference.comparisons import ask
from ..inference.method import IGNORES_KINSHIP, choose_method, labelled
from ..keywords import checks_keywords
from ..results import analyses, coefficients, predictions, smooths
from ..results import intervals as inferred
from ..results.contrasts import contrast_dataset
from ..results.distribution import Distribution, distribution_of
from ..results.scans import fit_scan
from ..results.signals import signals_dataset
from ..results.storage import netcdf
from ..results.unreached import with_unreached
from ..tables.relationships import Relationships
from .training_data import table_for, with_data

T = TypeVar("T")


class _Default(int):
    """A default that can be told from the same number given by a user."""


_AT_MOST_20 = _Default(20)


def _showing_unreached(cls: type[T]) -> type[T]:
    """Make every public method of a fit return the taus that censoring hides too, as NaN."""

    def wrapped(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def showing(self: Fit, *arguments: Any, **keywords: Any) -> Any:
            return self._whole(method(self, *arguments, **keywords))

        return showing

    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, wrapped(member))
    return cls


@checks_keywords
@_showing_unreached
class Fit:
    """A fitted model. Get one from `fit`, `Model.fit` or `load`; printing it summarizes it."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._record,)

    def _whole(self, result: T) -> T:
        return with_unreached(result, self._record.recipe, self._record.audit.unreached)

    def _tested(self) -> Record:
        """Return the record, having found which selected features pass the adjusted test."""
        self._record = with_unconfirmed(self._record)
        return self._record

    @property
    def formula(self) -> str:
        """The formula with the options that were given, as text that repeats the fit.

        Arrays of weights, folds or clusters are not in it, nor a kinship matrix, nor ``groups``.
        """
        return str(self._record.asked)

    @property
    def warnings(self) -> list[str]:
        """The warnings raised in building and fitting the model."""
        return list(self._record.audit.notes)

    @cached_property
    def path(self) -> xr.Dataset:
        """Every fit, over (tau, lam), with NaN past a tau's stop. It is built on first use."""
        return coefficients.whole_path(self._record)

    @property
    def best(self) -> xr.Dataset:
        """The path at each tau's chosen lambda."""
        return self._whole(coefficients.best_dataset(self._record))

    @property
    def plot(self) -> Plots:
        """The plots, as in ``fit.plot.path()``. ``fit.plot()`` draws an overview."""
        return Plots(self._record)

    def coef(self, lam: float | None = None) -> xr.DataArray:
        """Return the intercept and the linear coefficients, in the data's units.

        Parameters
        ----------
        lam : float, optional
            A lambda of the path. By default each tau's chosen one.

        Returns
        -------
        xarray.DataArray
            Over (tau, feature).
        """
        return coefficients.coef_array(self._record, lam)

    def selected(self) -> dict[Any, list[str]]:
        """Return the penalized features that each quantile selects.

        One may stand for another that it is correlated with, under any ``select``.

        Returns
        -------
        dict
            From tau to names. An ``auto()`` column counts if its line or its curve is nonzero.
            A tau that censoring hides has none.
        """
        found = dict(zip(self._record.taus, self._record.selected_names(), strict=True))
        return {tau: found.get(tau, []) for tau in self._record.asked.options.loss_function.labels}

    def scan(self) -> xr.Dataset:
        """Test every penalized candidate, given also the other selected features.

        Returns
        -------
        xarray.Dataset
            As from `Model.scan`, and with its limits. ``inflation`` is among the unselected.
        """
        return fit_scan(self._record)

    def signals(self, level: float = 0.95) -> xr.Dataset:
        """Find the distinct signals, each with a credible set of the features that may carry it.

        Every penalized feature is a candidate, whatever the fit selected. A factor is one
        candidate, and its features share their values. Under ``group=true`` the taus share their
        signals.

        Parameters
        ----------
        level : float
            The probability with which a set holds an acting feature, and the intervals' level.

        Returns
        -------
        xarray.Dataset
            Over (tau, feature): the ``probability`` that the feature itself acts, and ``signal``,
            the number of its set, from 1 for the strongest, or 0 for none. ``lead`` marks the most
            probable of each set. Only a lead has an ``estimate``, ``lower`` and ``upper``: its
            effect given the other leads.
        """
        return signals_dataset(self._record, level)

    def screening(self) -> xr.Dataset:
        """Return what ``lin(..., screen=)`` found.

        Returns
        -------
        xarray.Dataset
            ``utility`` and ``kept`` over (tau, feature).
        """
        return coefficients.screening_dataset(self._record)

    def structure(self) -> xr.DataArray:
        """Class each ``auto()`` column.

        Returns
        -------
        xarray.DataArray
            ``"absent"``, ``"linear"`` or ``"nonlinear"`` over (tau, variable). A factor is one
            variable.
        """
        return coefficients.structure_array(self._record)

    def predict(
        self, new: Any = None, lam: float | None = None, rearrange: bool = False
    ) -> xr.DataArray:
        """Predict the quantiles.

        Parameters
        ----------
        new : data, optional
            Rows to predict; unselected columns may be absent. By default the fit's own data.
        lam : float, optional
            A lambda of the path. By default each tau's chosen one.
        rearrange : bool
            Sort each row's quantiles, so that none cross.

        Returns
        -------
        xarray.DataArray
            Over (obs, tau). A row that lacks a needed value is NaN. Under ``Surv()``, a quantile
            past the follow-up or under the detection limit draws a warning.
        """
        return predictions.predictions(self._record, new, lam, rearrange)

    def score(self, new: Any, *, weights: Any = None) -> xr.Dataset:
        """Score the predictions on rows that the fit has not seen.

        Parameters
        ----------
        new : data
            The test rows, with their response. Those that lack a value are left out of every
            score, with a warning.
        weights : str or array-like, optional
            The test rows' weights. By default their column of the fit's weights, if it has one.

        Returns
        -------
        xarray.Dataset
            Over tau: the mean check ``loss``; the same for the ``baseline``, which is the
            unpenalized terms alone, or a constant if they are the whole model; and the share of
            responses ``below`` the quantile, which should be near tau. The share that is ``tied``
            with it counts as below so far as that brings ``below`` nearer to tau. As in
            `partitions`, a mean is scored as a median is, by half its absolute error. Of
            censored rows, the attributes ``horizon`` and ``censoring`` say how they are scored.
        """
        self._record = with_baseline(self._record)
        return analyses.score_dataset(self._record, new, weights)

    def predict_interval(
        self,
        new: Any = None,
        level: float = 0.8,
        *,
        calibration: Any = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Return conformalized prediction intervals (Romano, Patterson and Candes 2019).

        Parameters
        ----------
        new : data, optional
            Rows to predict. By default the fit's own data, for which no coverage is promised.
        level : float
            The share of new responses to cover.
        calibration : data, optional
            Rows with responses that the fit has not seen. By default the model is refitted
            with about a quarter of its rows held out; under ``time``, to forecast the later half.
        seed : int, optional
            Chooses the held-out rows. By default the fit's.

        Returns
        -------
        xarray.Dataset
            ``lower`` and ``upper`` over obs.
        """
        return predictions.interval(self._record, new, level, calibration, seed)

    def _with_process(self) -> Record:
        """Return the record, having made the fits of the whole distribution."""
        if self._record.process is None:
            self._record = replace(self._record, process=fit_process(self._record))
        return self._record

    def distribution(self, new: Any = None) -> Distribution:
        """Return each row's whole conditional distribution.

        The first call refits the model on a fine grid of taus. It selects features at other
        quantiles too, so ``new`` should hold every candidate.

        Parameters
        ----------
        new : data, optional
            Rows to predict. By default the fit's own data.

        Returns
        -------
        Distribution
            It has ``quantile(q)``, ``cdf(y)``, ``zscore(y)``, ``sample(n)``, ``mean()`` and
            ``crps(y)``. Of a censored response only the first three, which are NaN where the
            follow-up does not reach.
        """
        return distribution_of(self._with_process(), new)

    def residuals(self) -> xr.DataArray:
        """Return the response minus each fitted quantile.

        Returns
        -------
        xarray.DataArray
            Over (obs, tau), for the rows that were used. Under ``Surv()`` the coordinate
            ``censored`` marks those whose residual is only a bound.
        """
        return predictions.residuals(self._record)

    def smooth(
        self,
        variable: str,
        at: Any = None,
        level: float | None = None,
        *,
        by: str | None = None,
        method: str | None = None,
    ) -> xr.Dataset:
        """Evaluate the curve of an ``s()`` or ``auto()`` variable, or the intercepts of ``re()``.

        Parameters
        ----------
        variable : str
            The variable, as written in the formula. A surface is named as ``"x, z"``.
        at : array-like or dict, optional
            Where to evaluate. By default 100 points over the training range, or every level. For
            a surface, a dict of each variable's points; by default 40 of each.
        level : float, optional
            Add a pointwise band at this level.
        by : str, optional
            Picks among several curves of one variable.
        method : str, optional
            How the band is estimated, as in `infer`.

        Returns
        -------
        xarray.Dataset
            The centred ``effect`` over (tau, variable), and with a level ``lower`` and
            ``upper``. A factor ``by`` adds its dimension; a numeric one adds the uncentred
            ``coefficient``, with ``coefficient_lower`` and ``coefficient_upper``. A penalized
            curve has the coordinate ``edf``, and under ``smooth=tv`` also ``lam``.
        """
        position = smooths.find_curve(self._record, variable, by)
        return smooths.smooth(self._record, position, at, level, method)

    def summary(
        self, intervals: bool = False, *, method: str | None = None, level: float | None = None
    ) -> Summary:
        """Summarize the fit, with the coefficients side by side.

        Parameters
        ----------
        intervals : bool
            Show the estimates and intervals of `infer`. Giving a method or level does so too.
        method : str, optional
            As in `infer`.
        level : float, optional
            As in `infer`.

        Returns
        -------
        Summary
            It displays itself, and has ``to_markdown``, ``to_latex`` and ``to_csv``.
        """
        if not flag("intervals", intervals) and method is None and level is None:
            return fit_summary(self._tested())
        with collecting_warnings() as caught:
            found = self.infer(method, 0.95 if level is None else level)
        for message in (message for message in caught if message != IGNORES_KINSHIP):
            warn(message)  # that one is printed under the table
        return fit_summary(self._tested(), found)

    def tidy(self, *, zeros: bool = False) -> pd.DataFrame:
        """Return the coefficients as a long table.

        Parameters
        ----------
        zeros : bool
            Include the features that no quantile selects.

        Returns
        -------
        pandas.DataFrame
            ``tau``, ``feature``, ``estimate``, ``lam`` and ``penalized``.
        """
        return coefficients.tidy_frame(self._record, flag("zeros", zeros))

    def update(self, formula: str | None = None, *, data: Any = None, **options: Any) -> Fit:
        """Fit again with changes, as R's ``update`` does.

        Parameters
        ----------
        formula : str, optional
            A dot stands for what was there, as in ``". ~ . + s(bmi)"``.
        data : data, optional
            Other data to fit.
        **options
            Options to change; None restores a default. Inherited options that no longer apply,
            such as ``a`` under ``penalty="lasso"``, are left behind.

        Returns
        -------
        Fit
        """
        recipe = self._record.asked.updated(formula, **options)
        self._record.require_constraints("update()")
        table = self._record.data("update()").table if data is None else table_for(recipe, data)
        old, inherited = self._record.training, sorted(recipe.arrays.keys() - options.keys())
        if isinstance(matrix := recipe.options.kinship, Relationships) and matrix.ids is None:
            inherited.append("kinship")
        if inherited and old and old.table is not table and not table.has_the_rows_of(old.table):
            warn(
                f"The fit's values of {listing(inherited)} are matched to the new data by "
                "position, but its rows seem to differ. Give them again, or as a column's name."
            )
        return fit_recipe(recipe, table)

    def infer(
        self,
        method: str | None = None,
        level: float = 0.95,
        *,
        cluster: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        features: Any = None,
    ) -> xr.Dataset:
        """Estimate standard errors and intervals for the linear coefficients.

        For a penalized fit the selected model is refitted without its penalty. That is valid
        under the oracle property, which ``"split"`` and ``"debiased"`` do not assume.

        Parameters
        ----------
        method : {"boot", "nid", "ker", "split", "debiased"}, optional
            The weighted bootstrap (the default up to 5,000 rows, and under clusters); one of
            quantreg's two sandwiches (``"nid"`` is the default otherwise); selection on half the
            rows and inference on the rest; or each feature at every tau, selected there or not.
            Mean regression has ``"sandwich"`` (HC3, its default) for ``"nid"`` and ``"ker"``.
            A censored response has no sandwich, and takes the bootstrap at any size.
        level : float
            The intervals' level.
        cluster : str or array-like, optional
            Labels of rows that are dependent. By default the fit's.
        draws : int, optional
            Bootstrap draws; 400 by default.
        seed : int, optional
            By default the fit's.
        features : str or list of str, optional
            The features or factors to report; by default those in some tau's model. Only
            ``"debiased"`` takes others. Beside hundreds of levels, naming a slope spares the
            bootstrap, since the default is then ``"ker"``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``se``, ``lower``, ``upper``, ``p_value`` and ``p_adjusted`` over (tau,
            feature). ``p_adjusted`` allows for the search among all candidates. All are NaN at a
            tau whose model lacks the feature. All but the estimate are NaN, with a warning, where
            no interval is valid: in a point mass of the response, or for an effect that a few
            rows or clusters determine.
        """
        how = choose_method(
            self._record,
            method,
            cluster,
            draws,
            seed,
            may_debias=True,
            is_focused=features is not None,
        )
        return inferred.infer_dataset(labelled(self._record, cluster), how, level, features)

    def contrast(
        self,
        variable: str,
        values: Any = None,
        by: Any = None,
        at: Any = None,
        pairwise: bool = False,
        population: bool = False,
        level: float = 0.95,
        method: str | None = None,
        draws: int | None = None,
    ) -> xr.Dataset:
        """Estimate the change in the fitted quantile when a variable changes.

        The change goes through every term that the variable enters, and is averaged over the
        training rows with their weights. Beside candidates in ``lin()`` it is debiased.

        Parameters
        ----------
        variable : str
            A column of the data. A factor's levels are set against its reference, and so are those
            of a truth value or a 0/1 number. Any other number gives its average slope.
        values : list, optional
            The levels or numbers to compare, each against the first.
        by : str or list of str, optional
            Average within each group of these columns.
        at : dict, optional
            Values at which to fix other variables. A list of values makes a grid. For a slope it
            may hold the variable itself.
        pairwise : bool
            Compare every pair, with intervals and p-values that are adjusted for their number.
        population : bool
            Give the change in the quantile of the whole population instead. Not under censoring.
        level : float
            The intervals' level.
        method, draws : optional
            As in `infer`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``se``, ``lower``, ``upper`` and ``p_value`` over (tau, contrast), any
            ``by`` and any grid. A grid adds ``band_lower`` and ``band_upper``, which hold over all
            of it at once, and ``p_anywhere``, which tests that the contrast is zero all over it.
            What the data do not determine is NaN, with a warning.

        Examples
        --------
        >>> fit = pq.fit("wage ~ union + s(age, by=union)", data)  # doctest: +SKIP
        >>> fit.contrast("union", at={"age": range(25, 60)})  # doctest: +SKIP
        """
        question = ask(self._record, variable, values, by, at, pairwise)
        return contrast_dataset(question, population, level, method, draws)

    def cov(
        self,
        method: str | None = None,
        *,
        cluster: Any = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Estimate the covariance of the linear coefficients at each quantile.

        Parameters
        ----------
        method, cluster, draws, seed : optional
            As in `infer`, whose squared standard errors are on the diagonal.

        Returns
        -------
        xarray.DataArray
            Over ``(tau, feature, feature_)``.
        """
        how = choose_method(self._record, method, cluster, draws, seed)
        return inferred.covariance_array(labelled(self._record, cluster), how)

    def test(
        self,
        hypothesis: str,
        method: str | None = None,
        *,
        cluster: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """Test a linear hypothesis at each quantile, by the Wald test of R's ``anova.rq``.

        Parameters
        ----------
        hypothesis : str
            Equations in the features' names, as in ``"a = b, 2 * g[T.c] = 1"``. A named feature
            that a quantile has not selected is added to its model for the test.
        method, cluster, draws, seed : optional
            As in `infer`.
        level : float
            The level of a single equation's interval.

        Returns
        -------
        xarray.Dataset
            The F ``statistic``, ``df``, ``residual_df`` and ``p_value`` over tau. A single equation
            also has the ``estimate`` of its left side less its right, ``se``, ``lower`` and
            ``upper``.
        """
        how = choose_method(self._record, method, cluster, draws, seed)
        return inferred.hypothesis_dataset(labelled(self._record, cluster), hypothesis, how, level)

    def test_terms(
        self,
        method: str | None = None,
        *,
        cluster: Any = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Test that each whole term, such as a factor or a curve, has no effect given the others.

        Parameters
        ----------
        method, cluster, draws, seed : optional
            As in `infer`.

        Returns
        -------
        xarray.Dataset
            As from `test`, over (tau, term). It is NaN where a tau's model lacks the term.
        """
        how = choose_method(self._record, method, cluster, draws, seed)
        return inferred.terms_dataset(labelled(self._record, cluster), how)

    def confidence(
        self,
        new: Any = None,
        level: float = 0.95,
        *,
        method: str | None = None,
        cluster: Any = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Return confidence intervals for the fitted quantiles, as R's ``predict.rq`` does.

        They cover the true quantile. For intervals that cover new responses, see
        `predict_interval`.

        Parameters
        ----------
        new : data, optional
            Rows to predict. By default the fit's own data.
        level : float
            The intervals' level, for each row by itself.
        method, cluster, draws, seed : optional
            As in `infer`. A penalized model is refitted as it is there.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper`` over (obs, tau).
        """
        how = choose_method(self._record, method, cluster, draws, seed)
        found = inferred.confidence_dataset(labelled(self._record, cluster), new, level, how)
        predictions.warn_if_unseen(self._record, found["estimate"].to_numpy())
        return found

    def check(self) -> xr.Dataset:
        """Test that each quantile fits along each variable of the model, and the fitted value.

        The rows are cut into bins along the variable. If the model is right, a share tau of
        the responses lies below the fit in every bin.

        Returns
        -------
        xarray.Dataset
            ``p_value`` over (tau, variable); the last variable is ``"fitted"``. Over ``bin`` too:
            the ``share``, and the ``lower`` and ``upper`` ends of its 95% band under the model.
        """
        return analyses.check_dataset(self._record)

    def test_equal_slopes(
        self,
        method: str | None = None,
        *,
        cluster: Any = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Test that effects are the same at every quantile, as R's ``anova.rq`` does.

        Parameters
        ----------
        method : {"nid", "ker", "boot", "split"}, optional
            As in `infer`, but ``"nid"`` by default, as in R. Where its densities are unsound,
            and under censoring, the default is ``"boot"``.
        cluster, draws, seed : optional
            As in `infer`; the first two imply the bootstrap.

        Returns
        -------
        xarray.Dataset
            The F ``statistic``, ``df``, ``residual_df`` and ``p_value`` of each feature and
            curve, and the same for all together as ``joint_statistic`` and so on.
        """
        return inferred.equal_slopes_dataset(
            labelled(self._record, cluster), method, cluster, draws, seed
        )

    def partitions(
        self,
        n: int = 100,
        test_size: float = 0.2,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> xr.Dataset:
        """Redo the whole procedure on training parts, and score the held-out rows.

        The parts are random. Under ``time`` each is the past of its test rows: see docs/time.md.

        Parameters
        ----------
        n : int
            The number of splits.
        test_size : float or int
            The share, or the number, of rows to hold out.
        seed, n_jobs : int, optional
            By default the fit's.

        Returns
        -------
        xarray.Dataset
            Over tau, the check loss's ``loss_mean`` and ``loss_sd``, a constant's
            ``baseline_mean``, ``unpenalized_mean`` for the unpenalized terms alone (a constant, if
            they are the whole model), ``size_mean``, and ``below_mean``, the share of responses
            under the quantile as in `score`; each feature's selection ``frequency``; and each
            split's ``loss``, ``baseline``, ``unpenalized``, ``below`` and ``n_selected``.
        """
        return analyses.partitions_dataset(self._record, n, test_size, seed, n_jobs)

    def lack_of_fit(
        self, n: int = 100, *, seed: int | None = None, n_jobs: int | None = None
    ) -> xr.Dataset:
        """Simulate responses by refitting at random quantiles, for a QQ plot.

        This judges only the marginal distribution of the response, which even a model without
        covariates gets right. `check` tests the fit along the covariates.

        Parameters
        ----------
        n : int
            The number of draws. Each is one fit.
        seed, n_jobs : int, optional
            By default the fit's.

        Returns
        -------
        xarray.Dataset
            ``simulated`` and ``observed`` quantiles over ``probability``, and each draw's ``tau``.
        """
        return analyses.lack_of_fit_dataset(self._record, n, seed, n_jobs)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        partitions: int = _AT_MOST_20,
        draws: int = 50,
    ) -> None:
        """Write one self-contained HTML page that compares the quantiles.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        title : str, optional
            The page's heading.
        partitions : int
            The random splits for the held-out loss; 0 skips them. If it is not given, a larger fit
            gets fewer than 20, down to 3.
        draws : int
            The quantiles that are simulated for the QQ plot; 0 skips it.
        """
        from ..display.report import write_report

        splits = (
            None
            if partitions is _AT_MOST_20
            else whole(0, limits.REPEATS)("partitions", partitions)
        )
        write_report(path, title, {"": self._record}, splits, draws)

    def save(self, path: PathLike, *, data: bool = False, distribution: bool = False) -> None:
        """Save the fit as netCDF, which `load` and plain xarray both open.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        data : bool
            Include the training data, which residuals, inference and refits need.
        distribution : bool
            Make the fits that `distribution` needs, so that the file gives it without the data.
            They are saved too if that has already been called.
        """
        if flag("distribution", distribution):
            self._with_process()
        self._record = with_baseline(self._record)  # so that score() needs no training data
        netcdf.save(self._tested(), path, flag("data", data))


@checks_keywords
def load(path: PathLike, *, trusted: bool = False) -> Fit:
    """Open a fit written by `Fit.save`.

    Parameters
    ----------
    path : str or path-like
        The file.
    trusted : bool
        Allow a formula that runs code beyond the known transforms. Any functions of your own
        that it calls must be defined where you call this.

    Returns
    -------
    Fit
    """
    return Fit(netcdf.load(path, flag("trusted", trusted)))


def fit_recipe(recipe: Recipe, data: Any) -> Fit:
    """Fit a recipe that is already parsed to a user's data, and raise its warnings."""
    recipe, table = with_data(recipe, data)
    return Fit(estimate_and_warn(*build_and_warn(recipe, table)))


def unwrap(fit: object, name: str) -> Record:
    """Return the record inside a user's fit. The error for anything else calls it ``name``."""
    if not isinstance(fit, Fit):
        raise PlaqrError(f"{name} must be a fit, as pq.fit returns; got {type(fit).__name__}.")
    return fit._record
