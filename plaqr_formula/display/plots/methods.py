"""The methods under ``fit.plot``. Each imports matplotlib only when it is called."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

from ...design.curves import Surface
from ...errors import PlaqrError, warn
from ...estimation.evidence.scan import with_unconfirmed
from ...estimation.record import Record
from ...formula.literals import choice, flag, probability, whole
from ...inference.comparisons import ask
from ...inference.method import choose_method
from ...inference.refit import infer
from ...keywords import checks_keywords
from ...results.analyses import check_dataset, lack_of_fit_dataset, partitions_dataset
from ...results.contrasts import contrast_dataset
from ...results.effects import effects_across, quick_method
from ...results.intervals import inference_dataset
from ...results.scans import fit_scan
from ...results.signals import signals_dataset
from ...results.smooths import find_curve, find_surface, smooth
from ...results.unreached import without_unreached

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")


@checks_keywords
class Plots:
    """Plots of one fit, with one colour for each tau throughout."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        return "Plots: " + ", ".join(f"{name}()" for name in vars(Plots) if name[0] != "_")

    def __call__(self) -> Axes:
        """Draw an overview: the main effects with intervals, the curves, and the choice of lambda.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        from . import by_feature, overview

        record, shown = self._record, by_feature.effects_of(self._record)[: overview.MOST_FEATURES]
        intervals = inference = None
        if len(shown) and not record.constraint:
            intervals = self._banded(0.95, lambda x: effects_across(record, shown, x).intervals)
        if record.blueprint.curves:
            inference = self._banded(0.95, lambda _: infer(record, quick_method(record)))
        return overview.overview(record, intervals, inference)

    def _banded(self, level: float | None, compute: Callable[[float], T]) -> T | None:
        """Return ``compute(level)``, or None if the fit can have no bands and is drawn without."""
        record = self._record
        if level is None or record.training is None or record.audit.restricted or record.is_dense:
            return None
        level = probability("level", level)
        try:
            return compute(level)
        except PlaqrError as error:
            warn(f"The plot has no bands. {error}")
            return None

    def path(self, tau: float | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the penalized coefficients, per SD of their columns, against lambda.

        Parameters
        ----------
        tau : float, optional
            Show only this quantile.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_lambda, style

        return by_lambda.path(self._record, tau, style.canvas_for(ax))

    def criterion(self, *, ax: Axes | None = None) -> Axes:
        """Plot the selection criterion against lambda, with the choice marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_lambda, style

        return by_lambda.criterion(self._record, style.canvas_for(ax))

    def coef(
        self, feature: str | None = None, *, level: float | None = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot effects across the quantiles, with the intervals of `Fit.infer`.

        Parameters
        ----------
        feature : str, optional
            One feature, drawn against tau in the data's units. By default every feature in
            the model gets a row, per SD of its column.
        level : float or None
            The intervals' level. With None, or a constrained or dense fit, the fit's own
            estimates are drawn alone.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_feature, style

        record, canvas = self._record, style.canvas_for(ax)
        level = None if record.constraint else level  # the intervals are round other estimates
        bands = self._banded(
            level, lambda x: inference_dataset(record, infer(record, choose_method(record)), x)
        )
        if feature is not None:
            return by_feature.effect(record, str(feature), bands, canvas)
        return by_feature.effects(record, bands, canvas)

    def effects(
        self,
        features: Any = None,
        *,
        level: float = 0.95,
        method: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a grid of coefficients against tau, with bands and the least-squares line.

        The estimates are those of ``infer("debiased")``, so a feature is drawn at every tau,
        whether or not it is selected there. A fit that allows no inference is drawn as it is, and
        so is a constrained one, unless a ``method`` asks for its free fit. A censored response has
        no least-squares line.

        Parameters
        ----------
        features : str or list of str, optional
            Any features or factors. By default the 20 most important of those in the model.
        level : float
            The level of the bands, and of the dotted interval of least squares.
        method : {"boot", "nid", "ker"}, optional
            How the bands are estimated. By default the bootstrap, or ``"ker"`` where that is slow.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single feature.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        from . import by_effect, by_feature, style

        record, level = self._record, probability("level", level)
        shown = by_effect.shown_features(record, features, ax)
        if not len(shown):
            return style.say(style.canvas_for(ax)(style.HEIGHT), "The model has no linear effect.")
        if method is not None:
            choice("boot", *record.loss.sandwiches)("method", method)
        how = choose_method(record, method) if method else None
        shown_level = None if record.constraint and not method else level
        found = self._banded(shown_level, lambda x: effects_across(record, shown, x, how))
        total = len(by_feature.effects_of(record) if features is None else shown)
        return by_effect.grid(record, shown, found, ax, total)

    def contrast(
        self,
        variable: str | xr.Dataset,
        values: Any = None,
        *,
        by: Any = None,
        at: Any = None,
        pairwise: bool = False,
        population: bool = False,
        level: float = 0.95,
        method: str | None = None,
        draws: int | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a contrast against tau, with its intervals.

        A grid in ``at`` is drawn along its variable, with simultaneous bands, and a single tau as
        a row for each contrast.

        Parameters
        ----------
        variable : str or xarray.Dataset
            The variable that changes; or the result of `Fit.contrast`, or a selection from it.
        values, by, at, pairwise, population, level, method, draws : optional
            With a variable, as in `Fit.contrast`.
        ax : matplotlib.axes.Axes, optional
            Where to draw what fits one panel.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        from . import by_contrast

        if not isinstance(variable, xr.Dataset):
            question = ask(self._record, variable, values, by, at, pairwise)
            return by_contrast.contrasts(
                contrast_dataset(question, population, level, method, draws), ax
            )
        is_given = any(one is not None for one in (values, by, at, method, draws))
        if is_given or pairwise or population or level not in (0.95, variable.attrs.get("level")):
            raise PlaqrError("A result is drawn as it is. Give other arguments to fit.contrast().")
        return by_contrast.contrasts(without_unreached(variable), ax)

    def smooth(
        self,
        variable: str | None = None,
        *,
        by: str | None = None,
        level: float | None = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a curve at each quantile, with pointwise bands and a rug.

        For ``re()`` it draws each level's intercept, and for a surface it does as `surface` does.

        Parameters
        ----------
        variable, by : str, optional
            Which curve, as in `Fit.smooth`. By default the first.
        level : float or None
            The bands' level. A fit that allows no inference is drawn without them.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_curve, style

        record, canvas = self._record, style.canvas_for(ax)
        if variable is None and not record.blueprint.curves:
            return style.say(canvas(style.HEIGHT), "The model has no curve.")
        at = find_curve(record, variable, by)
        if isinstance(record.blueprint.curves[at], Surface):
            return self._surface(at, None, ax)
        values = self._banded(level, lambda x: smooth(record, at, None, x))
        values = smooth(record, at, None, None) if values is None else values
        return by_curve.smooth(record, record.blueprint.curves[at], values, canvas)

    def surface(
        self,
        x: str | None = None,
        z: str | None = None,
        *,
        tau: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the surface ``s(x, z)`` as contours, left blank far from the data.

        Parameters
        ----------
        x, z : str, optional
            Its variables. By default the model's first surface is drawn.
        tau : float, optional
            Show only this quantile. By default each gets a panel, up to five of them; or given
            ``ax``, the most central is drawn there.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        position = find_surface(self._record, [x, z])
        first = self._record.blueprint.curves[position].variable
        return self._surface(position, tau, ax, flip=z == first)

    def _surface(
        self, position: int, tau: float | None, ax: Axes | None, *, flip: bool = False
    ) -> Axes:
        from . import by_curve, style

        record, curve = self._record, self._record.blueprint.curves[position]
        assert isinstance(curve, Surface)
        taus, levels = by_curve.shown_taus(record, 5 if ax is None else 1), curve.width // curve.df
        taus = taus if tau is None else [style.tau_position(record.taus, tau)]
        if ax is not None and levels > 1:
            raise PlaqrError(f"{curve.label} needs a panel for each level. Leave out ax.")
        across = len(taus) if len(taus) > 1 else 3
        axes = style.panels(levels * len(taus), across) if ax is None else [ax]
        values = smooth(record, position, None, None)
        return by_curve.surfaces(record, curve, values, taus, axes, flip=flip)

    def selection(self, *, ax: Axes | None = None) -> Axes:
        """Plot which features each quantile selects, and their signs.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_feature, style

        return by_feature.selection(self._record, style.canvas_for(ax))

    def fan(
        self,
        variable: str,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        adjust: bool = True,
        level: float | None = None,
        original_scale: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the fitted quantiles over the data, as a centile chart does, and label them.

        The other variables are held at their median or mode, and the title says so.

        Parameters
        ----------
        variable : str
            A numeric column of the data.
        by : str, optional
            A column whose levels each get a panel, with only their own rows. By default it is the
            factor of any ``s(variable, by=)``.
        at : dict, optional
            Values at which to hold other variables. A level also restricts the rows to its own.
        adjust : bool
            Shift each point by the other variables' fitted effect at the most central tau, so
            that points and lines are comparable. False draws the raw response.
        level : float, optional
            Add the intervals of `Fit.confidence` at this level, as a band round each line.
        original_scale : bool
            Undo the logarithm or square root of a response such as ``log(y)``.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single panel.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        from . import centiles, style

        record = self._record
        plans = centiles.plan_fans(record, str(variable), by, at, one=ax is not None)
        look = centiles.Look(adjust, flag("original_scale", original_scale))
        if level is not None:
            level = probability("level", level)
            look = replace(look, level=level, inference=infer(record, choose_method(record)))
        if ax is None:
            return centiles.fans(record, plans, look)
        if len(plans) > 1:
            raise PlaqrError(
                f"by={by} needs a panel for each level. Leave out ax, or draw one level there with "
                f"at={{{by!r}: ...}}."
            )
        return centiles.fan(record, plans[0], look, style.canvas_for(ax))

    def scan(
        self,
        result: xr.Dataset | None = None,
        *,
        alpha: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot every candidate's p-value, beside a QQ plot of them with their inflation.

        Where positions are known it is a Manhattan plot by chromosome, and else in column order.

        Parameters
        ----------
        result : xarray.Dataset, optional
            The result of `Fit.scan` or of `Model.scan`. By default the first is run.
        alpha : float, optional
            The level. By default the fit's ``alpha``, or 0.05.
        ax : matplotlib.axes.Axes, optional
            Where to draw, without the QQ plot.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        record = self._record
        alpha = record.recipe.options.alpha if alpha is None else probability("alpha", alpha)
        found = fit_scan(record) if result is None else without_unreached(result)
        _require(found, "q_value", "scan")
        if not set(found.indexes.get("tau", [None])) <= set(record.taus):
            raise PlaqrError(f"The scan must have a tau dimension, with taus among {record.taus}.")
        return _scan(record.taus, found, alpha, ax)

    def signals(
        self, result: xr.Dataset | None = None, *, tau: float | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot each feature's probability of acting in column order, with the credible sets marked.

        Parameters
        ----------
        result : xarray.Dataset, optional
            The result of `Fit.signals`, or a part of it. By default that is run.
        tau : float, optional
            One quantile. By default each gets a panel.
        ax : matplotlib.axes.Axes, optional
            Where to draw one quantile.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from . import by_signal, style

        found = signals_dataset(self._record) if result is None else without_unreached(result)
        _require(found, "signal", "signals")
        if "feature" not in found.dims or "tau" not in found.coords:
            raise PlaqrError("The signals must keep their tau and their dimension feature.")
        found = found if "tau" in found.dims else found.expand_dims("tau")
        if tau is not None:
            found = found.isel(tau=[style.tau_position(found.indexes["tau"].tolist(), tau)])
        if ax is None:
            return by_signal.signal_panels(found)
        if found.sizes["tau"] > 1:
            raise PlaqrError("One ax holds the signals of one quantile. Give tau too.")
        by_signal.signals(found, [ax])
        return ax

    def check(self, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the share of responses below each quantile along a variable, with its 95% band.

        Parameters
        ----------
        variable : str, optional
            A variable of the model, or ``"fitted"``. By default each gets a panel, the worst
            fitting first; or given ``ax``, the worst is drawn there.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds the others.
        """
        from . import by_test, style

        record, found = self._record, check_dataset(self._record)
        if variable is None and ax is None:
            return by_test.check_panels(found)
        if variable is None:
            variable = found["p_value"].min("tau").idxmin("variable").item()
        ax = by_test.check(found, str(variable), style.canvas_for(ax))
        style.tau_legend(ax, record.taus)
        return ax

    def qq(self, result: xr.Dataset | None = None, *, n: int = 100, ax: Axes | None = None) -> Axes:
        """Plot responses simulated from the model against the observed ones.

        This judges only the marginal distribution, which even a model without covariates gets
        right. `check` shows the fit along the covariates.

        Parameters
        ----------
        result : xarray.Dataset, optional
            The result of `Fit.lack_of_fit`. By default it is run.
        n : int
            The number of draws if it is run.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_test, style

        points = lack_of_fit_dataset(self._record, n) if result is None else result
        _require(points, "simulated", "lack_of_fit")
        return by_test.qq(self._record.blueprint.response, points, style.canvas_for(ax))

    def stability(
        self,
        result: xr.Dataset | None = None,
        *,
        n: int = 100,
        top: int = 25,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot how often each feature is selected over the splits of `Fit.partitions`.

        A feature of the fit that passes the adjusted test is drawn even if no split selects it.

        Parameters
        ----------
        result : xarray.Dataset, optional
            The result of `Fit.partitions`. By default it is run.
        n : int
            The number of splits if it is run.
        top : int
            The most features to show.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from . import by_feature, style

        top = whole(1, 500)("top", top)
        splits = (
            partitions_dataset(self._record, n) if result is None else without_unreached(result)
        )
        _require(splits, "frequency", "partitions")
        record = with_unconfirmed(self._record)
        passing = []
        if record.audit.unconfirmed is not None and not record.is_dense:
            passes = (record.selected() & ~record.audit.unconfirmed).any(axis=0)
            passing = [record.blueprint.features[j] for j in np.flatnonzero(passes)]
        return by_feature.stability(splits, passing, top, style.canvas_for(ax))


@checks_keywords
def plot_scan(result: xr.Dataset, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw a scan without a fit, as ``fit.plot.scan()`` does.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `Model.scan` or of `Fit.scan`, or some of its taus or features.
    alpha : float
        The level of the adjusted test.
    ax : matplotlib.axes.Axes, optional
        Where to draw, without the QQ plot.

    Returns
    -------
    matplotlib.axes.Axes
        The first panel. Its ``figure`` holds the others.
    """
    _require(result := without_unreached(result), "q_value", "scan")
    found = result.expand_dims("tau") if "tau" in result and "tau" not in result.dims else result
    if not (found.sizes.get("tau") and found.sizes.get("feature")):
        raise PlaqrError("The scan has no tau or no feature left. Select some of each, by lists.")
    return _scan(found.indexes["tau"].tolist(), found, probability("alpha", alpha), ax)


def _scan(taus: list[Any], found: xr.Dataset, alpha: float, ax: Axes | None) -> Axes:
    from .manhattan import manhattan, scan_figure

    return (
        scan_figure(taus, found, alpha, None) if ax is None else manhattan(taus, found, alpha, ax)
    )


def _require(result: object, variable: str, call: str) -> None:
    """Refuse a ``result`` that lacks the ``variable`` which the method named ``call`` returns."""
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise PlaqrError(f"Expected the result of fit.{call}(); got {type(result).__name__}.")
