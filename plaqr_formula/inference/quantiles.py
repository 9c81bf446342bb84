"""Confidence intervals for the fitted quantiles of some rows."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints
from ..tables.table import Table
from .ordering import ordered_rows, warn_if_contradicted
from .refit import Inference


def quantile_intervals(
    inference: Inference, table: Table, rows: Ints, level: float, *, strict: bool
) -> Floats:
    """Return the (3, row, tau) estimates, lower ends and upper ends for some rows of a table.

    ``strict`` is as in `Predictor.predict`.
    """
    model = inference.model
    blueprint, code = model.blueprint, model.recipe.code
    columns = np.flatnonzero(model.path.support().any(axis=0))
    x = blueprint.matrix(table, rows, columns, code, strict=strict)
    offset = blueprint.offset(table, rows, code, strict=strict)
    offset[np.isnan(x).any(axis=1)] = np.nan
    estimate, half = np.empty((2, len(inference.per_tau), len(rows)))
    for t, found in enumerate(inference.per_tau):
        estimate[t] = x[:, np.searchsorted(columns, found.columns)] @ found.coef[0] + offset
        half[t] = found.half_width(columns, x, level)
    ends = np.array([estimate - half, estimate + half])
    if model.constraint and len(rows):
        estimate = model.predictor.predict(table, rows).T
        warn_if_contradicted(model, ends, estimate, level)
        ends = ordered_rows(model, table, rows, ends, estimate)
    return np.array([estimate, *ends]).swapaxes(1, 2)
