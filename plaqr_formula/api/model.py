"""A formula and data, understood but not yet fitted."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..design.build import Design
from ..display.describe import model_summary
from ..display.summary import Summary
from ..errors import PlaqrError
from ..estimation.procedure import build_and_warn, estimate_and_warn, runner_for
from ..formula.options import CHECKS
from ..formula.recipe import Recipe
from ..keywords import checks_keywords
from ..results.scans import model_scan
from ..results.unreached import with_unreached
from .fit import Fit
from .training_data import with_data

if TYPE_CHECKING:
    import cvxpy
    import xarray as xr


@checks_keywords
class Model:
    """A model whose design is built and checked. Printing it shows what was understood.

    Parameters
    ----------
    formula : str
        Such as ``"bw ~ lin(genes*) + s(age) | tau=[0.1, 0.5], penalty=scad"``. A formula is
        code: do not fit one from a source that you would not take a script from.
    data : DataFrame, xarray.Dataset, AnnData, dict or path
        A pandas or polars frame, a Dataset, an AnnData, a dict of 1-D and 2-D arrays, or a file.
    **options
        Any option that may follow the ``|``; these win. See docs/formula.md.
    """

    def __init__(self, formula: str, data: Any, **options: Any) -> None:
        recipe, table = with_data(Recipe.of(formula, options), data)
        self._design, self._recipe = build_and_warn(recipe, table)

    def _unchanged(self) -> Design:
        """Return the design, unless a large matrix that it still reads has changed."""
        self._design.table.require_unchanged(runner_for(self._recipe))
        return self._design

    def _summary(self) -> Summary:
        return model_summary(self._recipe, self._design)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    @property
    def formula(self) -> str:
        """The formula with the options that were given."""
        return str(self._recipe.with_taus(self._design.unreached))

    def fit(self, *, constraints: Callable[[Any], Any] | None = None) -> Fit:
        """Fit the path and choose lambda.

        Parameters
        ----------
        constraints : callable, optional
            Returns a list of CVXPY constraints, as ``lambda v: [v.coef("smoke") <= 0]`` does.
            ``v.coef(name)`` is a vector over the taus, in the data's units, and
            ``v.coef(name, tau)`` is one of its entries.

        Returns
        -------
        Fit
        """
        recipe = self._recipe.constrained_by(constraints)
        return Fit(estimate_and_warn(self._unchanged(), recipe))

    def scan(self) -> xr.Dataset:
        """Test every penalized candidate at every quantile, given the unpenalized terms.

        The tests are regression rank-score tests, and need no penalized fit. All the dummies of
        a factor share one test. See docs/discoveries.md.

        A feature that passes may stand for another that it is correlated with. The rows, or
        their clusters, are taken as independent unless ``kinship`` is given: on genotypes, clear
        inflation draws a warning. See docs/genotypes.md. If any response is censored, ``estimate``
        and ``se`` are NaN.

        Returns
        -------
        xarray.Dataset
            Over (tau, feature): ``statistic``, its ``df``, ``p_value``, ``p_adjusted`` for the
            chance that any pure noise passes at that tau, and ``q_value`` for its share among
            those that pass; and a single column's ``estimate`` and ``se``, in the data's units.
            Over feature: ``p_combined`` and ``q_combined``, across the quantiles. Over tau:
            ``inflation``, the median statistic over its null value, and under kinship the
            ``heritability`` of the scores. Genotypes have the coordinates ``chromosome``,
            ``position``, ``allele`` (the one that is counted), ``other_allele`` and
            ``frequency``, each if it is known.
        """
        found = model_scan(self._unchanged(), self._recipe)
        return with_unreached(found, self._recipe, self._design.unreached)

    def to_cvxpy(self, lam: float | None = None) -> cvxpy.Problem:
        """Return the convex problem over all taus; for SCAD and MCP, its first (lasso) step.

        Parameters
        ----------
        lam : float, optional
            The lambda. It may be left out if the model has only one.

        Returns
        -------
        cvxpy.Problem
            Its ``var_dict`` has ``coef`` (tau, feature) and, with curves, ``smooth_coef``
            (tau, basis). They and the objective are in the data's units.
        """
        from ..estimation.export import to_cvxpy

        if self._recipe.options.penalty_kind.is_blend:
            raise PlaqrError(
                "A blend is a sum of fits, and no one convex problem. Export a member of it, as "
                "with penalty=lasso or ridge."
            )
        lams = self._recipe.options.lam if lam is None else CHECKS["lam"]("lam", lam)
        if lams is None or len(lams) != 1:
            raise PlaqrError("A CVXPY problem has one lambda. Give it, as in to_cvxpy(lam=0.1).")
        return to_cvxpy(self._design, self._recipe.updated(lam=lams), lams[0])


def fit(formula: str, data: Any, **options: Any) -> Fit:
    """Fit a formula; short for ``Model(formula, data, **options).fit()``.

    Parameters
    ----------
    formula : str
        Such as ``"bw ~ lin(genes*) + s(age) | tau=[0.1, 0.5], penalty=scad"``.
    data : DataFrame, xarray.Dataset, AnnData, dict or path
        A pandas or polars frame, a Dataset, an AnnData, a dict of 1-D and 2-D arrays, or a file.
    **options
        Any option that may follow the ``|``; these win. See docs/formula.md.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import plaqr_formula as pq
    >>> fit = pq.fit("bw ~ lin(genes*) + s(age) | tau=[0.1, 0.5]", pq.datasets.birthweight())
    >>> fit.coef().dims
    ('tau', 'feature')
    """
    model = Model(formula, data, **options)
    return Fit(estimate_and_warn(model._design, model._recipe))  # nothing has had time to change
