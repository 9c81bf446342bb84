"""Move from vertex to vertex until no edge descends."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints
from .jit import entry, step, zero
from .linesearch import find_kinks
from .pricing import TOLERANCE, draw_shortlist, price_rows, price_shortlist
from .products import (
    add_multiple,
    count_taus,
    element,
    eliminate,
    fill,
    fold,
    gradient,
    interpolate,
    load_row,
    multiply,
    rebuild_inverse,
)
from .state import LinearProgram, Scratch, State

# Why `optimize` stops: no edge descends, its budget is spent, the state has no room for another
# slot, or rounding has left it without a usable pivot.
OPTIMAL, PAUSED, FULL, STUCK = range(4)
_REBUILD_AFTER = 400


@step
def _refresh(lp: LinearProgram, state: State, scratch: Scratch) -> bool:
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
        state.pull[s] = gradient(lp.columns, scratch.folded, state.slots[s])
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
def _admit(lp: LinearProgram, state: State, scratch: Scratch, slot: int, pull: float) -> None:
    """Make ``slot`` of ``lp`` active in ``state``, with a coefficient of zero.

    A placeholder row pins it there, and the next step releases that row. ``pull`` is the slot's
    gradient, and ``scratch.move`` must be as `price_shortlist` left it.
    """
    k, taus = state.size[0], count_taus(lp)
    sign = 1.0 if pull > 0.0 else -1.0
    for e in range(k):
        pull -= element(lp.columns, taus, state.rows[e], slot) * state.dual[state.rows[e]]
        state.inverse[e, k] = 0.0
        state.inverse[k, e] = scratch.move[e]
    state.inverse[k, k] = 1.0
    state.slots[k], state.coef[k], state.sign[k], state.pull[k] = slot, 0.0, sign, pull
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
def _follow_edge(
    lp: LinearProgram,
    state: State,
    scratch: Scratch,
    cost: Floats,
    position: int,
    direction: float,
    descent: float,
) -> bool:
    """Release an interpolated row, and go to the lowest point of that edge.

    Parameters
    ----------
    lp, state, scratch, cost
        The program, the vertex to update, working memory, and each slot's penalty.
    position
        The row's place among the interpolated ones.
    direction
        1 to raise the fit at that row, or -1 to lower it.
    descent
        How fast the objective falls at the start of the edge.

    Returns
    -------
    bool
        False if the edge has no kink at which to stop.
    """
    k, n_rows = state.size[0], len(state.side)
    for s in range(k):
        scratch.move[s] = direction * state.inverse[position, s]
    multiply(lp, state, scratch.move, scratch.change)
    kinks = find_kinks(lp, state, scratch, cost, descent)
    if kinks == 0:
        return False
    add_multiple(state.residual, -scratch.times[0], scratch.change, n_rows)
    add_multiple(state.coef, scratch.times[0], scratch.move, k)
    for passed in scratch.owners[1:kinks]:
        if passed >= n_rows:
            state.sign[passed - n_rows] *= -1.0
        else:
            _set_side(lp, state, scratch, passed, -state.side[passed])
    stop = scratch.owners[0]
    if stop >= n_rows:
        _dismiss(state, scratch, position, stop - n_rows)
    else:
        _set_side(lp, state, scratch, stop, 0.0)
        eliminate(state.inverse, k, position, scratch.entries)
        state.rows[position], state.residual[stop] = stop, 0.0
    state.size[1] += 1
    return True


@entry
def optimize(
    lp: LinearProgram, state: State, scratch: Scratch, cost: Floats, working: Ints, budget: int
) -> int:
    """Pivot towards the optimum over the working slots.

    Parameters
    ----------
    lp, cost
        The program, and each slot's penalty.
    state
        The vertex to start from. It is updated in place.
    scratch
        Working memory. At an optimum, ``scratch.move`` holds the active slots' coefficients for the
        true response, without its jitter.
    working
        The slots that may enter.
    budget
        The most pivots to take.

    Returns
    -------
    int
        ``OPTIMAL``, ``PAUSED``, ``FULL`` or ``STUCK``.
    """
    # ``listed`` is the length of the shortlist, or -1 to ask for a refresh. ``fresh`` says that
    # there has been no pivot since the last refresh.
    listed, fresh = zero(), False
    for turn in range(budget):
        if turn % 100 == 0 or listed < 0:
            if not _refresh(lp, state, scratch):
                return STUCK
            listed, fresh = zero(), True
        position, row_rate = price_rows(lp, state, scratch, cost)
        fold(lp, state.dual, scratch.folded)
        slot, pull, slot_rate = price_shortlist(lp, state, scratch, cost, listed)
        # Pricing the whole working set is costly, so it is seldom done while a row can be released.
        if slot_rate <= TOLERANCE and (position < 0 or turn % 8 == 0):
            listed = draw_shortlist(lp, state, scratch, cost, working)
            slot, pull, slot_rate = price_shortlist(lp, state, scratch, cost, listed)
        if slot_rate > row_rate:
            position = state.size[0]
            if position == len(state.slots):
                return FULL
            _admit(lp, state, scratch, slot, pull)
            direction, descent = state.sign[position], abs(pull) - cost[slot]
        elif position >= 0:
            row = state.rows[position]
            dual = state.dual[row]
            direction = -1.0 if dual > lp.upper[row] else 1.0
            descent = max(dual - lp.upper[row], lp.lower[row] - dual)
            _set_side(lp, state, scratch, row, -direction)
        elif fresh:
            for s in range(state.size[0]):
                scratch.move[s] = state.coef[s]
            for _ in range(2):
                interpolate(lp, state, scratch, lp.y, scratch.move)
            return OPTIMAL
        else:
            listed = zero() - 1  # optimal up to gathered rounding: refresh and look again
            continue
        if not _follow_edge(lp, state, scratch, cost, position, direction, descent):
            return STUCK
        fresh = False
    return PAUSED
