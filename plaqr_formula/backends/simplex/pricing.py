"""Duals at a vertex, and the edges along which the objective falls."""

from __future__ import annotations

import math

from ...core.arrays import Floats, Ints
from ..jit import step
from ..vectors import add_multiple, dot, fill
from .moves import admit, release
from .products import count_taus, element, fold, gradient
from .state import FREE, LinearProgram, Scratch, State

TOLERANCE = 1e-12  # an edge must fall faster than this, relative to its length
NO_EDGE, NO_ROOM = -1, -2  # in place of a position


@step
def price_rows(
    lp: LinearProgram, state: State, scratch: Scratch, cost: Floats
) -> tuple[int, float]:
    """Solve for the interpolated rows' duals, and choose the row whose release descends fastest.

    The duals make each active slot's gradient in ``lp`` equal its signed ``cost``. They are written
    to ``state``, and ``scratch.entries`` is overwritten. Return the row's place among the
    interpolated ones, or -1 if all their duals are within bounds, and its rate of descent.
    """
    k, target = state.size[0], scratch.entries
    for s in range(k):
        target[s] = cost[state.slots[s]] * state.sign[s] - state.pull[s]
    best, steepest = -1, TOLERANCE
    for e in range(k):
        row = state.rows[e]
        if row == FREE:
            continue
        dual = dot(state.inverse[e], target, k)
        state.dual[row] = dual
        excess = max(dual - lp.upper[row], lp.lower[row] - dual)
        if excess > 0.1 * TOLERANCE:
            # Standardized columns make an edge's length in coefficients a good measure of it.
            rate = excess / math.sqrt(dot(state.inverse[e], state.inverse[e], k))
            if rate > steepest:
                best, steepest = e, rate
    return best, steepest


@step
def _draw_shortlist(
    lp: LinearProgram, state: State, scratch: Scratch, cost: Floats, working: Ints
) -> int:
    """List the ``working`` slots of ``lp`` whose gradients most exceed their ``cost``.

    Slots that are active in ``state`` are skipped. The gradients come from ``scratch.folded``, and
    the list goes to ``scratch.shortlist``, the largest excess first. Return its length.
    """
    shortlist, scores, size = scratch.shortlist, scratch.scores, 0
    for slot in working:
        if state.active[slot]:
            continue
        excess = abs(gradient(lp, scratch.folded, slot)) - cost[slot]
        if excess <= TOLERANCE or (size == len(scores) and excess <= scores[size - 1]):
            continue
        size = min(size + 1, len(scores))
        at = size - 1
        while at > 0 and scores[at - 1] < excess:
            scores[at], shortlist[at] = scores[at - 1], shortlist[at - 1]
            at -= 1
        scores[at], shortlist[at] = excess, slot
    return size


@step
def _price_shortlist(
    lp: LinearProgram, state: State, scratch: Scratch, cost: Floats, size: int
) -> tuple[int, float, float]:
    """Choose the slot of ``lp`` to enter, from the first ``size`` of ``scratch.shortlist``.

    Return the slot whose gradient most exceeds its ``cost`` (-1 if none does), that gradient, and
    the rate of descent. The change in coefficients that keeps the interpolated rows of ``state``
    fitted as the slot enters is left in ``scratch.move``.
    """
    best, largest, pull = -1, TOLERANCE, 0.0
    for position in range(size):
        slot = scratch.shortlist[position]
        if not state.active[slot]:
            value = gradient(lp, scratch.folded, slot)
            if abs(value) - cost[slot] > largest:
                best, largest, pull = slot, abs(value) - cost[slot], value
    if best < 0:
        return best, 0.0, 0.0
    k, taus = state.size[0], count_taus(lp)
    fill(scratch.move, 0.0, k)
    for e in range(k):
        entry = element(lp.columns, taus, state.rows[e], best)
        if entry != 0.0:
            add_multiple(scratch.move, -entry, state.inverse[e], k)
    return best, pull, largest / math.sqrt(1.0 + dot(scratch.move, scratch.move, k))


@step
def open_edge(
    lp: LinearProgram,
    state: State,
    scratch: Scratch,
    cost: Floats,
    working: Ints,
    listed: int,
    turn: int,
) -> tuple[int, float, int]:
    """Admit a slot or release a row, whichever descends faster, and put that edge in the scratch.

    Parameters
    ----------
    lp, state, scratch, cost, working
        As in `pivoting.optimize`. The edge is left in ``scratch.move``.
    listed, turn
        The length of the shortlist, and the number of pivots so far.

    Returns
    -------
    tuple
        The place that the edge frees among the interpolated rows, or `NO_EDGE` if none descends,
        or `NO_ROOM` if the state is full. Then the rate of descent, and the new ``listed``.
    """
    position, row_rate = price_rows(lp, state, scratch, cost)
    fold(lp, state.dual, scratch.folded)
    slot, pull, slot_rate = _price_shortlist(lp, state, scratch, cost, listed)
    # Pricing the whole working set is costly, so it is seldom done while a row can be released.
    if slot_rate <= TOLERANCE and (position < 0 or turn % 8 == 0):
        listed = _draw_shortlist(lp, state, scratch, cost, working)
        slot, pull, slot_rate = _price_shortlist(lp, state, scratch, cost, listed)
    if slot_rate > row_rate:
        position = state.size[0]
        if position == len(state.slots):
            return NO_ROOM, 0.0, listed
        admit(lp, state, scratch, slot, pull)
        direction, descent = state.sign[position], abs(pull) - cost[slot]
    elif position >= 0:
        direction, descent = release(lp, state, scratch, position)
    else:
        return NO_EDGE, 0.0, listed
    for s in range(state.size[0]):
        scratch.move[s] = direction * state.inverse[position, s]
    return position, descent, listed
