"""Products with the stacked design, and upkeep of the k x k inverse."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats
from ..jit import step
from ..vectors import add_multiple, dot, fill
from .state import FREE, LinearProgram, Scratch, State


@step
def element(columns: Floats, taus: int, row: int, slot: int) -> float:
    """Return the entry of the stacked design at ``row`` and ``slot``.

    ``columns`` is one (column, row) block, and ``taus`` the number of quantiles.
    """
    if row == FREE:
        return 0.0
    if taus == 1:
        return columns[slot, row]
    m, n = columns.shape
    block, t = row // n, slot // m
    value: float = columns[slot - t * m, row - block * n]
    # Block taus + t is the fit at tau t + 1 minus that at tau t. So a slot appears in its own data
    # block, with a plus in the difference below its tau, and with a minus in the one above.
    if block == t or (block >= taus and block - taus == t - 1):
        return value
    return -value if block - taus == t else 0.0


@step
def count_taus(lp: LinearProgram) -> int:
    """Return the number of quantiles T, given that there are 2T - 1 blocks of rows."""
    return int(len(lp.y) // lp.columns.shape[1] + 1) // 2


@step
def multiply(lp: LinearProgram, state: State, coef: Floats, out: Floats) -> None:
    """Write to ``out`` the fit of every stacked row of ``lp``.

    ``coef`` has one value for each active slot of ``state``.
    """
    m, n = lp.columns.shape
    taus = count_taus(lp)
    fill(out, 0.0, taus * n)
    usual, starts, rows, offsets = lp.exceptions
    for t in range(taus):
        fit, level, waiting = out[t * n :], 0.0, -1
        for s in range(state.size[0]):
            j = state.slots[s] - t * m
            if not 0 <= j < m:
                continue
            if starts[j] < starts[j + 1]:
                level += coef[s] * usual[j]
                for at in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                    fit[rows[at]] += coef[s] * offsets[at]
            elif waiting < 0:
                waiting = s
            else:  # two columns at a time halve the passes over the fit
                a, b = lp.columns[j], lp.columns[state.slots[waiting] - t * m]
                of_a, of_b, waiting = coef[s], coef[waiting], -1
                for i in range(n):
                    fit[i] += of_a * a[i] + of_b * b[i]
        if waiting >= 0:
            add_multiple(fit, coef[waiting], lp.columns[state.slots[waiting] - t * m], n)
        if level != 0.0:
            for i in range(n):
                fit[i] += level
    for i in range((taus - 1) * n):
        out[taus * n + i] = out[n + i] - out[i]


@step
def fold(lp: LinearProgram, dual: Floats, out: Floats) -> None:
    """Fold the difference rows' duals into the data rows', so a slot's gradient is one product.

    ``dual`` is over all the stacked rows, and ``out`` over those of the data blocks. Their sums,
    which only columns with exceptions need, follow in ``out``.
    """
    n, taus = lp.columns.shape[1], count_taus(lp)
    for i in range(taus * n):
        out[i] = dual[i]
    add_multiple(out, -1.0, dual[taus * n :], (taus - 1) * n)
    add_multiple(out[n:], 1.0, dual[taus * n :], (taus - 1) * n)
    for t in range(taus if len(lp.exceptions.rows) else 0):
        own, total = out[t * n :], 0.0
        for i in range(n):
            total += own[i]
        out[taus * n + t] = total


@step
def gradient(lp: LinearProgram, folded: Floats, slot: int) -> float:
    """Return a slot's column times the folded duals."""
    m, n = lp.columns.shape
    t = 0 if slot < m else slot // m
    j, duals, (usual, starts, rows, offsets) = slot - t * m, folded[t * n :], lp.exceptions
    if starts[j] == starts[j + 1]:
        return dot(lp.columns[j], duals, n)
    total: float = usual[j] * folded[count_taus(lp) * n + t]
    for at in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
        total += offsets[at] * duals[rows[at]]
    return total


@step
def load_row(lp: LinearProgram, state: State, row: int, out: Floats) -> None:
    """Write to ``out`` the entries of ``row`` of ``lp`` on the active slots of ``state``."""
    taus = count_taus(lp)
    for s in range(state.size[0]):
        out[s] = element(lp.columns, taus, row, state.slots[s])


@step
def eliminate(inverse: Floats, k: int, position: int, entries: Floats) -> None:
    """Update the leading ``k`` x ``k`` part of ``inverse`` when one interpolated row changes.

    The row at ``position`` is replaced by one with these ``entries`` on the active slots.
    """
    pivot = inverse[position]
    scale = 1.0 / dot(pivot, entries, k)
    for s in range(k):
        pivot[s] *= scale
    for e in range(k):
        if e != position:
            add_multiple(inverse[e], -dot(inverse[e], entries, k), pivot, k)


@step
def rebuild_inverse(lp: LinearProgram, state: State, scratch: Scratch) -> bool:
    """Invert afresh, by Gauss-Jordan with pivoting. Return whether the block is regular."""
    k, inverse, m = state.size[0], state.inverse, 0
    for e in range(k):
        fill(inverse[e], 0.0, k)
        inverse[e, e] = 1.0
        if state.rows[e] != FREE:  # the m true rows go first, and any free directions are left over
            state.rows[m], state.rows[e] = state.rows[e], state.rows[m]
            m += 1
    for e in range(m):
        load_row(lp, state, state.rows[e], scratch.entries)
        best, largest = e, 0.0
        for f in range(e, k):
            size = abs(dot(inverse[f], scratch.entries, k))
            if size > largest:
                best, largest = f, size
        if largest < 1e-13:
            return False
        for s in range(k):
            inverse[e, s], inverse[best, s] = inverse[best, s], inverse[e, s]
        eliminate(inverse, k, e, scratch.entries)
    state.size[1] = 0
    return True


@step
def interpolate(
    lp: LinearProgram, state: State, scratch: Scratch, y: Floats, coef: Floats
) -> float:
    """Correct ``coef`` in place, so that it fits ``y`` on the interpolated rows of ``state``.

    ``coef`` is over the active slots, and ``y`` over the stacked rows of ``lp``. Return the largest
    error before its correction. ``scratch.entries`` is overwritten.
    """
    k, worst = state.size[0], 0.0
    for e in range(k):
        if state.rows[e] == FREE:
            continue
        load_row(lp, state, state.rows[e], scratch.entries)
        miss = y[state.rows[e]] - dot(scratch.entries, coef, k)
        add_multiple(coef, miss, state.inverse[e], k)
        worst = max(worst, abs(miss))
    return worst
