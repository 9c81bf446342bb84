"""Record what terms give for a few made-up rows, so that a saved fit can tell if that changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ...errors import PlaqrError
from ...formula.recipe import UserCode
from ...tables.table import Table
from .expressions import Expressions, Probe
from .frames import frame_for

_RANKS = np.array([0.25, 0.5, 0.75])


def make_probe(
    expressions: Expressions, table: Table, rows: Ints, medians: dict[str, float], code: UserCode
) -> Probe:
    """Return three made-up rows, and what the terms of ``expressions`` give for them.

    The values come from the training ``rows`` of ``table``, with gaps filled by ``medians``, and
    ``code`` has the user's functions. Only terms that run code or have levels are probed, since a
    product of plain columns cannot change.
    """
    terms = {
        at: coding.term
        for at, coding in enumerate(expressions.codings)
        if any(kind == "python" or text in expressions.levels for text, kind in coding.term)
    }
    frame = frame_for(list(terms.values()), table, rows, medians, expressions)
    # Each column is sorted and rotated by itself, so that no real observation is copied out.
    values = {
        str(name): np.roll(_quartiles(column), turn).tolist()
        for turn, (name, column) in enumerate(frame.items())
    }
    probe = Probe(values, {})
    return replace(probe, expected=_repeatable(expressions, list(terms), probe.frame(), code))


def _quartiles(column: pd.Series[object]) -> np.ndarray[tuple[int], np.dtype[np.object_]]:
    """Return three of a column's own values, since a factor's level must be one that occurs."""
    values = column.to_numpy(object)
    order = np.argsort(column.to_numpy() if column.dtype.kind in "biuf" else values.astype(str))
    return values[order[(_RANKS * len(order)).astype(int)]]


def _repeatable(
    expressions: Expressions, which: list[int], frame: pd.DataFrame, code: UserCode
) -> dict[int, Floats]:
    """Return, by position, the matrices of the terms that give the same result twice.

    The terms ``which`` of ``expressions`` are run on ``frame`` with the user's ``code``. If that
    fails they are tried in halves, so that only those that fail are left out.
    """
    if not which:
        return {}
    try:
        first, second = (expressions.replay(which, frame, code, strict=False) for _ in range(2))
    except PlaqrError:  # a user's function may refuse rows that it has never seen
        halves = [which[: len(which) // 2], which[len(which) // 2 :]] if len(which) > 1 else []
        parts = (_repeatable(expressions, half, frame, code) for half in halves)
        return {at: matrix for part in parts for at, matrix in part.items()}
    pairs = zip(which, first, second, strict=True)
    return {at: one for at, one, other in pairs if np.array_equal(one, other, equal_nan=True)}
