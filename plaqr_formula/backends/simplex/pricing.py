"""Duals at a vertex, and the edges along which the objective falls.

Where several vertices are optimal, the order of the pivots decides which is found. So a change to
these rules changes results that users have published.
"""

from __future__ import annotations

import math

from ..jit import step, zero
from ..vectors import dot, fill
from .inverse import add_rows, price
from .moves import admit, release
from .products import fold, gradients, load_column
from .state import FREE, PRICED, Costs, LinearProgram, Scratch, State

TOLERANCE = 1e-12  # an edge must fall faster than this, relative to its length
NO_EDGE, NO_ROOM = -1, -2  # in place of a position
_SHORTLIST = 24


@step
def price_rows(lp: LinearProgram, state: State, scratch: Scratch) -> tuple[int, float]:
    """Write the interpolated rows' duals, and choose the row whose release descends fastest.

    Return its place among the interpolated rows, or -1 if all their duals are within the bounds of
    ``lp``, and its rate of descent.
    """
    if not state.known[PRICED]:
        price(state, scratch, state.coef)
    best, steepest = -1, TOLERANCE
    for e in range(state.size[0]):
        row, dual = state.rows[e], scratch.prices[e]
        if row == FREE:
            continue
        state.dual[row] = dual
        excess = max(dual - lp.upper[row], lp.lower[row] - dual)
        # Standardized columns make an edge's length in coefficients a good measure of it.
        rate = excess / math.sqrt(scratch.lengths[e]) if excess > 0.1 * TOLERANCE else 0.0
        if rate > steepest:
            best, steepest = e, rate
    return best, steepest


@step
def _draw_shortlist(lp: LinearProgram, costs: Costs, state: State, scratch: Scratch) -> int:
    """List the working slots of ``lp`` whose gradients most exceed their ``costs``.

    Slots that are active in ``state`` are skipped. The gradients come from ``scratch.folded``, and
    the list goes to ``scratch.shortlist``, the largest excess first. Return its length.
    """
    slots, pulls, size, kept = scratch.shortlist, scratch.scores, zero(), zero()
    for slot in costs.working:
        slots[size] = slot
        size += not state.active[slot]
    gradients(lp, scratch.folded, slots, size, pulls)
    for position in range(size):
        slot, pull = slots[position], pulls[position]
        excess = abs(pull) - costs.l1[slot]
        if excess <= TOLERANCE:
            continue
        at, kept = kept, min(kept + 1, _SHORTLIST)
        while at > 0 and abs(pulls[at - 1]) - costs.l1[slots[at - 1]] < excess:
            slots[at], pulls[at] = slots[at - 1], pulls[at - 1]
            at -= 1
        slots[at], pulls[at] = slot, pull
    return kept


@step
def _choose_slot(
    lp: LinearProgram, costs: Costs, state: State, scratch: Scratch, size: int
) -> tuple[int, float]:
    """Choose the slot of ``lp`` to enter, from a priced shortlist of some ``size``.

    Return the place of the one whose gradient most exceeds its ``costs``, and its rate of descent,
    or 0 if none does. The coefficients that fit its column on the interpolated rows of ``state``
    are left in ``scratch.move``.
    """
    best, largest = -1, TOLERANCE
    for position in range(size):
        slot = scratch.shortlist[position]
        excess = abs(scratch.scores[position]) - costs.l1[slot]
        if excess > largest and not state.active[slot]:
            best, largest = position, excess
    if best < 0:
        return best, 0.0
    k = state.size[0]
    load_column(lp, state, scratch.shortlist[best], scratch.entries)
    fill(scratch.move, 0.0, k)
    add_rows(state, scratch.entries, scratch.move)
    return best, largest / math.sqrt(1.0 + dot(scratch.move, scratch.move, k))


@step
def open_edge(
    lp: LinearProgram, costs: Costs, state: State, scratch: Scratch, listed: int, turn: int
) -> tuple[int, float, int]:
    """Admit a slot or release a row, whichever descends faster, and put that edge in the scratch.

    Parameters
    ----------
    lp, costs, state, scratch
        As in `pivoting.optimize`. The edge is left in ``scratch.move``.
    listed, turn
        The length of the shortlist, and the number of pivots so far.

    Returns
    -------
    tuple
        The place that the edge frees among the interpolated rows, or `NO_EDGE` if none descends,
        or `NO_ROOM` if the state is full. Then the rate of descent, and the new ``listed``.
    """
    position, row_rate = price_rows(lp, state, scratch)
    fold(lp, state.dual, scratch.folded)
    gradients(lp, scratch.folded, scratch.shortlist, listed, scratch.scores)
    best, slot_rate = _choose_slot(lp, costs, state, scratch, listed)
    # Pricing the whole working set is costly, so it is seldom done while a row can be released.
    if slot_rate <= TOLERANCE and (position < 0 or turn % 8 == 0):
        listed = _draw_shortlist(lp, costs, state, scratch)
        best, slot_rate = _choose_slot(lp, costs, state, scratch, listed)
    if slot_rate > row_rate:
        position, slot, pull = state.size[0], scratch.shortlist[best], scratch.scores[best]
        if position == len(state.slots):
            return NO_ROOM, 0.0, listed
        direction = admit(lp, costs, state, scratch, slot, pull)
        descent = abs(pull) - costs.l1[slot]
    elif position >= 0:
        direction, descent = release(lp, state, scratch, position)
    else:
        return NO_EDGE, 0.0, listed
    for s in range(state.size[0]):
        scratch.move[s] = direction * state.inverse[position, s]
    return position, descent, listed
