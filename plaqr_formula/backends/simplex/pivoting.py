"""Move from vertex to vertex until no edge descends."""

from __future__ import annotations

from ...core.arrays import Floats, Ints
from .jit import entry, step, zero
from .linesearch import FAR, find_kinks
from .moves import FULL, OPTIMAL, PAUSED, STUCK, admit, advance, hold, refresh, release, settle
from .pricing import TOLERANCE, draw_shortlist, price_rows, price_shortlist
from .products import fold, multiply
from .state import LinearProgram, Scratch, State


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
    for s in range(state.size[0]):
        scratch.move[s] = direction * state.inverse[position, s]
    multiply(lp, state, scratch.move, scratch.change)
    kinks = find_kinks(lp, state, scratch, cost, descent, FAR)
    if kinks == 0:
        return False
    advance(lp, state, scratch, scratch.times[0], scratch.owners[1:kinks])
    hold(lp, state, scratch, position, scratch.owners[0])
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
            if not refresh(lp, state, scratch):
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
            admit(lp, state, scratch, slot, pull)
            direction, descent = state.sign[position], abs(pull) - cost[slot]
        elif position >= 0:
            direction, descent = release(lp, state, scratch, position)
        elif fresh:
            settle(lp, state, scratch)
            return OPTIMAL
        else:
            listed = zero() - 1  # optimal up to gathered rounding: refresh and look again
            continue
        if not _follow_edge(lp, state, scratch, cost, position, direction, descent):
            return STUCK
        fresh = False
    return PAUSED
