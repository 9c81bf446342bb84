"""Put the free fit's bands in the order that a shape or non-crossing demands.

If the truth is in that order, sorting a band's ends keeps it inside wherever the whole of it was,
and the band gets no longer (Chernozhukov, Fernandez-Val and Galichon 2009).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..core.tolerances import ROUNDING
from ..design.curves import Curve
from ..errors import warn
from ..estimation.record import Record
from ..tables.table import Table

_SIGNS = {"increasing": 1.0, "decreasing": -1.0}
_CONTRADICTS = 4  # standard errors, which chance seldom gives anywhere along a curve


def _sign(curve: Curve) -> float:
    return sum(_SIGNS.get(trait, 0.0) for trait in curve.traits)


def _along(values: Floats, z: Floats, groups: Ints, signs: Floats) -> Floats:
    """Sort (..., point) values within groups of points, so that they rise with ``signs * z``."""
    values = values.copy()
    for line in values.reshape(-1, len(z)):
        known = np.flatnonzero(~np.isnan(line) & (signs != 0))
        places = np.column_stack([groups, signs * z])[known]
        _, first, back = np.unique(places, axis=0, return_index=True, return_inverse=True)
        distinct = line[known[first]]
        line[known] = distinct[np.lexsort((distinct, groups[known[first]]))][back.ravel()]
    return values


def warn_if_contradicted(model: Record, ends: Floats, fitted: Floats, level: float) -> None:
    """Warn if a ``model``'s ``fitted`` values lie far from the free band's ``ends`` at a level."""
    se = (ends[1] - ends[0]) / (2 * special.ndtri((1 + level) / 2))
    if (np.abs(fitted - ends.mean(axis=0)) > _CONTRADICTS * se + ROUNDING * np.abs(fitted)).any():
        warn(
            f"The fit under {model.constraint} lies over {_CONTRADICTS} standard errors from the "
            "free fit, so the data contradict that constraint. The bands assume it, and may "
            "mislead. Look at check(), and fit without it."
        )


def _holding(ends: Floats, fitted: Floats) -> Floats:
    """Widen a band to hold the constrained fit. Both are in order, and so the result is."""
    return np.array([np.minimum(ends[0], fitted), np.maximum(ends[1], fitted)])


def ordered_curve(curve: Curve, z: Floats, ends: Floats, fitted: Floats) -> Floats:
    """Order the (2, tau, level, point) ``ends`` of a band, round a ``curve``'s ``fitted`` line."""
    if sign := _sign(curve):
        ends = _along(ends, z, np.zeros(len(z), np.int64), np.full(len(z), sign))
    return _holding(ends, fitted)


def ordered_rows(model: Record, table: Table, rows: Ints, ends: Floats, fitted: Floats) -> Floats:
    """Order the (2, tau, row) ``ends`` of intervals, round a ``model``'s ``fitted`` quantiles.

    Those of the ``rows`` of ``table`` that differ only in a monotone curve's variable are sorted
    along it. Under non-crossing, each row's are then sorted across the taus.
    """
    blueprint, code = model.blueprint, model.recipe.code
    used = np.flatnonzero(model.path.support().any(axis=0))
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        if sign := _sign(curve):
            z, by = blueprint.curve_input(curve, table, rows, code)
            by = np.ones((len(z), 1)) if by is None else by
            others = blueprint.matrix(table, rows, np.setdiff1d(used, np.r_[span]), code)
            held = np.column_stack([others, by, blueprint.offset(table, rows, code)])
            groups = np.unique(held, axis=0, return_inverse=True)[1].ravel()
            ends = _along(ends, z, groups, sign * np.sign(by.sum(axis=1)))
    if model.recipe.options.noncrossing:
        by_row = ends.swapaxes(1, 2).copy()
        in_order = np.sort(by_row)  # a tau without an interval keeps its place
        by_row[~np.isnan(by_row)] = in_order[~np.isnan(in_order)]
        ends = by_row.swapaxes(1, 2)
    return _holding(ends, fitted)
