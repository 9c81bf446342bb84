"""A one-quantile fit, seen from the columns of its data rather than from its features."""

from __future__ import annotations

import numpy as np

from ..core.problem import Floats
from ..estimation.record import Record
from ..tables.values import numbers


def _readers(fitted: Record) -> dict[str, list[int]]:
    """For each column of the data, list the design's columns that read it and are not zero."""
    readers: dict[str, list[int]] = {}
    for at in np.flatnonzero(fitted.coef()[0]).tolist():
        for name in fitted.blueprint.variables(np.array([at]), offsets=False):
            readers.setdefault(name, []).append(at)
    return readers


def _is_line(fitted: Record, name: str, readers: list[int]) -> bool:
    features = fitted.blueprint.features
    return len(readers) == 1 and readers[0] < len(features) and features[readers[0]] == name


def slopes(fitted: Record, names: list[str]) -> Floats:
    """Return each column's slope: 0 if it has no effect, NaN if its effect is not one line."""
    coef = fitted.coef()[0]
    found = {
        name: coef[readers[0]] if _is_line(fitted, name, readers) else np.nan
        for name, readers in _readers(fitted).items()
    }
    found |= dict.fromkeys(_in_offsets(fitted), np.nan)
    return np.array([found.get(name, 0.0) for name in names])


def _in_offsets(fitted: Record) -> list[str]:
    return fitted.blueprint.variables(np.empty(0, dtype=np.int64))


def importances(fitted: Record, names: list[str]) -> Floats:
    """Return the SD, over the rows used, of the sum of the terms that read each column."""
    table, rows = fitted.data("Feature importances")
    coef, found = fitted.coef()[0], {}
    for name, readers in _readers(fitted).items():
        if _is_line(fitted, name, readers):
            part = coef[readers[0]] * numbers(table, name)[rows]
        else:
            columns = fitted.blueprint.matrix(table, rows, np.array(readers), fitted.recipe.code)
            part = columns @ coef[readers]
        found[name] = np.nanstd(part)
    for name in _in_offsets(fitted):
        known = np.nanstd(fitted.blueprint.offset(table, rows, fitted.recipe.code))
        found[name] = max(found.get(name, 0.0), known)
    return np.array([found.get(name, 0.0) for name in names])
