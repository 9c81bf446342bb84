"""The changes of state that pivots are made of."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Ints
from ..jit import step
from ..vectors import add_multiple, fill
from .products import (
    count_taus,
    element,
    eliminate,
    fold,
    gradient,
    interpolate,
    load_row,
    multiply,
    rebuild_inverse,
)
from .state import LinearProgram, Scratch, State

# Why a kernel stops: no edge descends, its budget is spent, the state has no room for another
# slot, or rounding has left it without a usable pivot.
OPTIMAL, PAUSED, FULL, STUCK = range(4)
_REBUILD_AFTER = 400


@step
def refresh(lp: LinearProgram, state: State, scratch: Scratch) -> bool:
    """Recompute all that follows from the vertex, clearing the rounding that pivots gather.

    The result is False if the vertex is singular.
    """
    k = state.size[0]
    if state.size[1] > _REBUILD_AFTER + 2 * k and not rebuild_inverse(lp, state, scratch):
        return False
    # Each pass corrects the error that an inexact inverse left in the one before.
    for _ in range(4):
        if interpolate(lp, state, scratch, lp.jittered, state.coef) < 1e-11:
            break
    multiply(lp, state, state.coef, scratch.change)
    for i in range(len(state.side)):
        residual = lp.jittered[i] - scratch.change[i]
        side = state.side[i]
        # A row keeps its side if its residual is only rounding, or if it is an inequality.
        if side != 0.0 and abs(residual) > 1e-15 and lp.upper[i] < np.inf:
            side = 1.0 if residual > 0.0 else -1.0
        # The dual is the upper bound above the fit, the lower bound below it, and so far 0 on it.
        state.residual[i], state.side[i] = residual, side
        state.dual[i] = lp.upper[i] if side > 0.0 else -side * lp.lower[i]
    fold(lp, state.dual, scratch.folded)
    for s in range(k):
        state.pull[s] = gradient(lp, scratch.folded, state.slots[s])
        if abs(state.coef[s]) > 1e-15:
            state.sign[s] = 1.0 if state.coef[s] > 0.0 else -1.0
    return True


@step
def _set_side(lp: LinearProgram, state: State, scratch: Scratch, row: int, side: float) -> None:
    """Put ``row`` of ``lp`` above the fit (``side`` is 1), below it (-1) or on it (0).

    Its dual and the slots' pulls in ``state`` are updated to match. Its entries on the active slots
    are left in ``scratch.entries``.
    """
    # An interpolated row has side 0, since its dual is no part of the pulls.
    before = state.dual[row] * abs(state.side[row])
    state.side[row] = side
    state.dual[row] = lp.upper[row] if side > 0.0 else -side * lp.lower[row]
    load_row(lp, state, row, scratch.entries)
    add_multiple(state.pull, state.dual[row] - before, scratch.entries, state.size[0])


@step
def admit(lp: LinearProgram, state: State, scratch: Scratch, slot: int, pull: float) -> None:
    """Make ``slot`` of ``lp`` active in ``state``, with a coefficient of zero.

    A placeholder row pins it there, and the next step releases that row. ``pull`` is the slot's
    gradient, and ``scratch.move`` must be as pricing left it.
    """
    k, taus = state.size[0], count_taus(lp)
    sign = 1.0 if pull > 0.0 else -1.0
    for e in range(k):
        pull -= element(lp.columns, taus, state.rows[e], slot) * state.dual[state.rows[e]]
        state.inverse[e, k] = 0.0
        state.inverse[k, e] = scratch.move[e]
    state.inverse[k, k] = 1.0
    state.slots[k], state.coef[k], state.sign[k], state.pull[k] = slot, 0.0, sign, pull
    state.rows[k] = 0  # any value but FREE, until the step decides
    state.active[slot] = 1.0
    state.size[0] = k + 1


@step
def _dismiss(state: State, scratch: Scratch, position: int, leaving: int) -> None:
    """Remove from ``state`` a slot that has reached zero, together with the released row.

    ``leaving`` is the slot's place among the active ones, and ``position`` the row's among the
    interpolated ones. ``scratch.entries`` is overwritten.
    """
    k, inverse = state.size[0], state.inverse
    # The released row is replaced by one that pins the slot at zero. Both can then be dropped, and
    # the last row and slot move into their places.
    fill(scratch.entries, 0.0, k)
    scratch.entries[leaving] = 1.0
    eliminate(inverse, k, position, scratch.entries)
    last = k - 1
    for s in range(k):
        inverse[position, s] = inverse[last, s]
    for e in range(last):
        inverse[e, leaving] = inverse[e, last]
    state.active[state.slots[leaving]] = 0.0
    state.rows[position] = state.rows[last]
    state.slots[leaving], state.coef[leaving] = state.slots[last], state.coef[last]
    state.sign[leaving], state.pull[leaving] = state.sign[last], state.pull[last]
    state.size[0] = last


@step
def release(
    lp: LinearProgram, state: State, scratch: Scratch, position: int
) -> tuple[float, float]:
    """Let the fit leave the interpolated row at ``position``, on the side that its dual asks for.

    Return 1 if the fit is to rise there or -1 if it is to fall, and how fast the objective falls.
    """
    row = state.rows[position]
    dual = state.dual[row]
    direction = -1.0 if dual > lp.upper[row] else 1.0
    _set_side(lp, state, scratch, row, -direction)
    return direction, max(dual - lp.upper[row], lp.lower[row] - dual)


@step
def advance(lp: LinearProgram, state: State, scratch: Scratch, time: float, passed: Ints) -> None:
    """Go along ``scratch.move`` for some ``time``, past the kinks of the owners in ``passed``."""
    n_rows = len(state.side)
    add_multiple(state.residual, -time, scratch.change, n_rows)
    add_multiple(state.coef, time, scratch.move, state.size[0])
    for owner in passed:
        if owner >= n_rows:
            state.sign[owner - n_rows] *= -1.0
        else:
            _set_side(lp, state, scratch, owner, -state.side[owner])


@step
def hold(lp: LinearProgram, state: State, scratch: Scratch, position: int, owner: int) -> None:
    """Stay on the kink of ``owner``, a row or a coefficient, which takes over ``position``."""
    n_rows = len(state.side)
    if owner >= n_rows:
        _dismiss(state, scratch, position, owner - n_rows)
    else:
        _set_side(lp, state, scratch, owner, 0.0)
        eliminate(state.inverse, state.size[0], position, scratch.entries)
        state.rows[position], state.residual[owner] = owner, 0.0


@step
def settle(lp: LinearProgram, state: State, scratch: Scratch) -> None:
    """Write to ``scratch.move`` the coefficients for the true response, without its jitter."""
    for s in range(state.size[0]):
        scratch.move[s] = state.coef[s]
    for _ in range(2):
        interpolate(lp, state, scratch, lp.y, scratch.move)
