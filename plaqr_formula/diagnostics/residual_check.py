"""Check that a share tau of the responses lies below the fit all along each variable."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..core.columns import DenseColumns
from ..core.plan import Plan, Sizes
from ..core.problem import Problem
from ..core.tolerances import ROUNDING, TINY
from ..errors import warn
from ..estimation.chances import redistributed
from ..estimation.evidence.adjusted_tests import AdjustedTests
from ..estimation.evidence.candidates import Candidates
from ..estimation.evidence.scan_setup import ScanSetup, setup_of
from ..estimation.record import Record
from ..parallel import one_blas_thread
from ..tables.values import is_numeric, per_row_values

_MOST_LEVELS = 20


@dataclass(frozen=True)
class Bins:
    """A division of the rows along one variable.

    Attributes
    ----------
    of_row
        Each row's bin, from 0.
    centres
        The median of the variable in each bin; for a factor 0, 1, 2 and so on.
    names
        For a factor, the level of each bin.
    """

    of_row: Ints
    centres: Floats
    names: list[str] | None = None


@dataclass(frozen=True)
class Along:
    """The check of one tau along one variable.

    Attributes
    ----------
    bins
        The division of the rows.
    share, error
        In each bin: the share of the rows below the fit, and its standard error under the model.
        A censored row counts by its chance, under the model, of lying below the fit.
    p_value
        Of the rank-score test that every bin has the share tau.
    """

    bins: Bins
    share: Floats
    error: Floats
    p_value: float


def check_residuals(
    record: Record, setup: ScanSetup | None = None
) -> tuple[list[str], list[list[Along]], ScanSetup]:
    """Return the variables of the model, and each tau's checks along them and the fitted value.

    The fit's ``setup`` comes last, and is made if it is not given.
    """
    taus = record.loss.quantiles("check()")
    record.require_sparse("check()", "Judge it on held-out rows, by partitions().")
    setup, coef = setup or setup_of(record, "check()"), record.path.coef()
    table, rows = record.data("check()")
    names = record.predictor.variables
    variables = [
        _numeric_bins(record.blueprint.measured(table, rows, name))
        if is_numeric(table.column(name)) or name in record.blueprint.inputs.dates
        else _level_bins(table.column(name).iloc[rows])
        for name in names
    ]
    time = record.recipe.options.time
    if (times := record.times(rows)) is not None and (
        not isinstance(time, str) or time not in names
    ):
        names = [*names, time if isinstance(time, str) else "(time)"]
        variables.append(_time_bins(times, per_row_values(table, time, "time").iloc[rows]))
    predicted = record.predictor.predict(table, rows).T
    results = []
    with one_blas_thread():
        for t, tau in enumerate(taus):
            candidates = setup.candidates([t])
            problem = candidates.problem.reweighted(record.weights(rows))
            bins = [*variables, _numeric_bins(predicted[t])]
            selected = setup.groups.columns(setup.candidates_in(coef[[t]]))
            model = redistributed(problem.on_columns(np.append(candidates.base, selected)))
            if not record.constraint:
                results.append(_check(setup, model, bins, tau, None))
            else:  # a refit would shed the constraints, and so hide a misfit that they cause
                y = record.blueprint.recorded(table, rows, record.recipe.code)
                scores = model.slopes((y - predicted[[t]]) / setup.design.scaling.y_scale)
                constant = replace(problem, x=DenseColumns(np.ones((len(rows), 1))), smoothing=None)
                results.append(_check(setup, constant, bins, None, scores))
    for doubt in setup.dependence.doubts:
        warn(doubt)
    return names, results, setup


def _numeric_bins(values: Floats) -> Bins:
    """Cut a variable at its quantiles into 3 to 10 bins, or give each of a few values its own."""
    number = min(max(round(math.sqrt(len(values)) / 1.5), 3), 10)
    values = np.where(np.isnan(values), np.nanmedian(values), values)
    # Fitted values that are equal but for rounding must share a bin.
    rounded = np.round(
        (values - values.min()) / max(np.ptp(values), ROUNDING * np.abs(values).max(), TINY), 6
    )
    cuts = np.unique(rounded)
    if len(cuts) > number:
        cuts = np.quantile(rounded, np.arange(1, number) / number, method="lower")
    of_row = np.unique(np.searchsorted(cuts, rounded), return_inverse=True)[1]
    return Bins(of_row, pd.Series(values).groupby(of_row).median().to_numpy())


def _time_bins(times: Ints, values: pd.Series[object]) -> Bins:
    """Cut the rows into stretches of time, each named by the first of its ``values``."""
    of_row = _numeric_bins(times.astype(float)).of_row
    firsts = values.iloc[pd.Series(times).groupby(of_row).idxmin().to_numpy()]
    return Bins(of_row, np.arange(len(firsts), dtype=float), firsts.astype(str).tolist())


def _level_bins(column: pd.Series[object]) -> Bins:
    """Give each level a bin, pooling the rarest if there are many."""
    text = column.astype(str)
    common = text.value_counts().index
    if len(common) > _MOST_LEVELS:
        text = text.where(text.isin(common[: _MOST_LEVELS - 1]), "(others)")
    names, of_row = np.unique(text.to_numpy(str), return_inverse=True)
    return Bins(of_row, np.arange(len(names), dtype=float), names.tolist())


def _check(
    setup: ScanSetup,
    model: Problem,
    variables: list[Bins],
    pilot: float | None,
    scores: Floats | None,
) -> list[Along]:
    """Test each variable's bins as a factor that might be added to a ``model`` at one tau.

    ``pilot`` is as in `Candidates.beside`. ``scores`` are the (1, row) scores of a constrained fit,
    or None for those of a free refit.
    """
    dummies = [np.eye(len(bins.centres))[bins.of_row] for bins in variables]
    factors = Candidates.beside(model, dummies, setup.dependence, pilot)
    # A few bins can be shuffled even where the fit's many candidates could not.
    plan = Plan.of(setup.plan.mode, Sizes(model.n, tested=len(factors.groups.members)))
    tests = AdjustedTests(replace(factors, is_gaussian=plan.gaussian_tests), scores=scores)
    p_values = tests.everything(p_values=True).p_value
    below, results = model.loss.labels[0] - tests.null.scores[0], []
    for bins, dummy, p_value in zip(variables, dummies, p_values, strict=True):
        means = dummy * model.w[:, None] / (model.w @ dummy)
        error = np.sqrt(tests.null.variance_of(means))
        results.append(Along(bins, below @ means, error, float(p_value)))
    return results
