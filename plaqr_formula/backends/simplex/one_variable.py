"""Thousands of one-variable quantile fits, for screening."""

from __future__ import annotations

import math

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.problem import Problem
from .driver import JITTER, jitter
from .jit import entry, step, zero
from .pivoting import OPTIMAL, optimize
from .products import add_multiple, dot, fill, multiply
from .state import LinearProgram, Scratch, State, new_scratch, new_state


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
    lp: LinearProgram,
    state: State,
    scratch: Scratch,
    cost: Floats,
    slots: Ints,
    bounds: Floats,
    centres: Floats,
    out: Floats,
) -> None:
    n = len(lp.y)
    for item in range(len(spans)):
        size = _load_basis(columns, spans[item, 0], spans[item, 1], lp.columns)
        state.size[0] = state.size[1] = 0
        fill(state.side, -1.0, n)
        fill(state.active, 0.0, len(slots))
        for t in range(len(centres)):
            for i in range(n):
                lp.lower[i], lp.upper[i] = bounds[t, 0, i], bounds[t, 1, i]
            if optimize(lp, state, scratch, cost, slots[:size], 1000 + 100 * size) != OPTIMAL:
                break
            multiply(lp, state, scratch.move, scratch.change)
            total = 0.0
            for i in range(n):
                total += (lp.upper[i] - lp.lower[i]) * (scratch.change[i] - centres[t]) ** 2
            out[t, item] = total


def utilities(problem: Problem, spans: Ints, centres: Floats) -> Floats:
    """Return the (tau, feature) utilities of screening, with NaN where a fit fails.

    ``spans`` gives where each feature's columns start and stop, and ``centres`` the best
    constant at each tau.
    """
    y = problem.y
    n, room = len(y), max(int(np.max(spans[:, 1] - spans[:, 0])), 3) + 1
    y = y.copy()
    lp = LinearProgram(np.zeros((room, n)), y, y + JITTER * jitter(n), np.empty(n), np.empty(n))
    state = new_state(n, room, room + 1)
    bounds = np.stack(problem.dual_bounds, axis=1)
    out = np.full((len(centres), len(spans)), np.nan)
    columns = np.require(problem.x.take().T, requirements=["C", "W"])
    free, slots = np.zeros(room), np.arange(room)
    _fit_each(columns, spans, lp, state, new_scratch(state), free, slots, bounds, centres, out)
    return out
