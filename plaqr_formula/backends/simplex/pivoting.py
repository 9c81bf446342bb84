"""Move from vertex to vertex until no edge descends."""

from __future__ import annotations

from ...core.arrays import Floats, Ints
from ..jit import entry, step, zero
from .linesearch import FAR, find_kinks
from .moves import FULL, OPTIMAL, PAUSED, STUCK, advance, hold, refresh, settle
from .pricing import NO_EDGE, NO_ROOM, open_edge
from .products import multiply
from .state import LinearProgram, Scratch, State


@step
def _follow_edge(
    lp: LinearProgram,
    state: State,
    scratch: Scratch,
    cost: Floats,
    position: int,
    descent: float,
) -> bool:
    """Go to the lowest point of the edge that `open_edge` has chosen.

    Parameters
    ----------
    lp, state, scratch, cost
        The program, the vertex to update, working memory, and each slot's penalty.
    position
        The released row's place among the interpolated ones.
    descent
        How fast the objective falls at the start of the edge.

    Returns
    -------
    bool
        False if the edge has no kink at which to stop.
    """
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
        position, descent, listed = open_edge(lp, state, scratch, cost, working, listed, turn)
        if position == NO_ROOM:
            return FULL
        if position == NO_EDGE:
            if fresh:
                settle(lp, state, scratch)
                return OPTIMAL
            listed = zero() - 1  # optimal up to gathered rounding: refresh and look again
            continue
        if not _follow_edge(lp, state, scratch, cost, position, descent):
            return STUCK
        fresh = False
    return PAUSED
