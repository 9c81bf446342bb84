"""Thousands of one-variable quantile fits, for screening."""

from __future__ import annotations

import math

import numpy as np

from ...core.problem import Floats, Ints
from .engine import JITTER, jitter
from .jit import entry, step, zero
from .pivoting import OPTIMAL, optimize
from .products import add_multiple, dot, fill, multiply
from .state import Data, Scratch, State, new_scratch, new_state


@step
def _orthonormalize(basis: Floats, size: int) -> bool:
    """Orthogonalize row ``size`` against those before it. Return whether anything is left."""
    n, row = basis.shape[1], basis[size]
    before = dot(row, row, n)
    for _ in range(2):
        for other in range(size):
            add_multiple(row, -dot(row, basis[other], n) / n, basis[other], n)
    after = dot(row, row, n)
    if after <= 1e-18 * before:
        return False
    scale = math.sqrt(n / after)
    for i in range(n):
        row[i] *= scale
    return True


@step
def _load_basis(columns: Floats, start: int, stop: int, basis: Floats) -> int:
    """Span the cubics in one column, or a factor's dummies. Return the dimension."""
    n, size = basis.shape[1], zero() + 1
    fill(basis[0], 1.0, n)
    single = stop - start == 1
    for term in range(3 if single else stop - start):
        source = columns[start if single else start + term]
        for i in range(n):
            basis[size, i] = source[i] * (basis[size - 1, i] if single else 1.0)
        if _orthonormalize(basis, size):
            size += 1
    return size


@entry
def _fit_each(
    columns: Floats,
    spans: Ints,
    data: Data,
    state: State,
    scratch: Scratch,
    cost: Floats,
    cells: Ints,
    bounds: Floats,
    centres: Floats,
    out: Floats,
) -> None:
    n = len(data.y)
    for item in range(len(spans)):
        size = _load_basis(columns, spans[item, 0], spans[item, 1], data.columns)
        state.size[0] = state.size[1] = 0
        fill(state.side, -1.0, n)
        fill(state.active, 0.0, len(cells))
        for t in range(len(centres)):
            for i in range(n):
                data.lower[i], data.upper[i] = bounds[t, 0, i], bounds[t, 1, i]
            if optimize(data, state, scratch, cost, cells[:size], 1000 + 100 * size) != OPTIMAL:
                break
            multiply(data, state, scratch.move, scratch.change)
            total = 0.0
            for i in range(n):
                total += (data.upper[i] - data.lower[i]) * (scratch.change[i] - centres[t]) ** 2
            out[t, item] = total


def marginal_utilities(
    x: Floats, spans: Ints, y: Floats, w: Floats, taus: Floats, centres: Floats
) -> Floats:
    """Return each (tau, span of columns) fit's mean squared distance from ``centres``.

    A fit that fails is NaN.
    """
    n, room = len(y), max(int(np.max(spans[:, 1] - spans[:, 0])), 3) + 1
    y = y.copy()
    data = Data(np.zeros((room, n)), y, y + JITTER * jitter(n), np.empty(n), np.empty(n))
    state = new_state(n, room, room + 1)
    bounds = np.stack([(taus[:, None] - 1) * w, taus[:, None] * w], axis=1)
    out = np.full((len(taus), len(spans)), np.nan)
    columns = np.require(x.T, requirements=["C", "W"])
    free, cells = np.zeros(room), np.arange(room)
    _fit_each(columns, spans, data, state, new_scratch(state), free, cells, bounds, centres, out)
    return out
