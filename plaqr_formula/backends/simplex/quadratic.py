"""The simplex's pivots, extended to costs with a ridge term.

The optimum then need not be a vertex: k active slots may pass through fewer than k rows. Each
spare row of ``state.inverse`` is marked `FREE`, and holds a direction that keeps the interpolated
rows fitted. With R the diagonal matrix of the ridge, every free direction f has f'Rf = 1, and
f'Rc = 0 for every other row c of the inverse (Best 1984). So Newton's step needs no
factorization, and each change to the set of rows or slots costs a few passes over the inverse.

``ridge`` is over all the slots, as ``cost`` is. ``state.pull`` is kept net of the ridge's gradient.
"""

from __future__ import annotations

import math

from ...core.arrays import Floats, Ints
from ..jit import entry, step, zero
from ..vectors import add_multiple, dot, fill
from .linesearch import FAR, find_kinks, pop
from .moves import FULL, OPTIMAL, PAUSED, STUCK, advance, hold, refresh, settle
from .pricing import NO_EDGE, NO_ROOM, TOLERANCE, open_edge, price_rows
from .products import eliminate, load_row, multiply
from .state import FREE, LinearProgram, Scratch, State

_NONE = -1  # in place of a position


@step
def _curvature(state: State, ridge: Floats, direction: Floats) -> float:
    """Return the objective's second derivative along a direction, or 0 if it is only rounding."""
    total, most = 0.0, 0.0
    for s in range(state.size[0]):
        total += ridge[state.slots[s]] * direction[s] ** 2
        most = max(most, ridge[state.slots[s]])
    return total if total > 1e-22 * most * dot(direction, direction, state.size[0]) else 0.0


@step
def _charge(state: State, ridge: Floats, factor: float, change: Floats) -> None:
    """Take from the pulls the ridge's gradient at ``factor * change``."""
    for s in range(state.size[0]):
        state.pull[s] -= factor * ridge[state.slots[s]] * change[s]


@step
def _set_free(state: State, scratch: Scratch, ridge: Floats, position: int) -> bool:
    """Make the direction at ``position`` a free one. The result is False if it has no curvature."""
    direction = state.inverse[position]
    length = math.sqrt(_curvature(state, ridge, direction))
    if length == 0.0:
        return False
    for s in range(state.size[0]):
        scratch.entries[s] = ridge[state.slots[s]] * direction[s] / length
    eliminate(state.inverse, state.size[0], position, scratch.entries)
    state.rows[position] = FREE
    return True


@step
def _refresh(lp: LinearProgram, state: State, scratch: Scratch, ridge: Floats) -> bool:
    """Do as `refresh` does, and fit the free directions to the ridge.

    Unless the inverse is rebuilt, the ridge may have changed only by a common factor.
    """
    if not refresh(lp, state, scratch):
        return False
    k, is_rebuilt = state.size[0], state.size[1] == 0
    for e in range(k):
        if state.rows[e] == FREE:
            if is_rebuilt and not _set_free(state, scratch, ridge, e):
                return False
            direction = state.inverse[e]
            length = math.sqrt(_curvature(state, ridge, direction))
            for s in range(k):
                direction[s] /= length
    state.size[1] += 1
    _charge(state, ridge, 1.0, state.coef)
    return True


@step
def _newton(state: State, scratch: Scratch, cost: Floats) -> float:
    """Write Newton's step in the free directions to ``scratch.move``, and return its descent."""
    k, gradient, descent = state.size[0], scratch.entries, 0.0
    for s in range(k):
        gradient[s] = cost[state.slots[s]] * state.sign[s] - state.pull[s]
    fill(scratch.move, 0.0, k)
    for e in range(k):
        if state.rows[e] == FREE:
            slope = dot(state.inverse[e], gradient, k)
            add_multiple(scratch.move, -slope, state.inverse[e], k)
            descent += slope * slope
    return descent


@step
def _single_out(lp: LinearProgram, state: State, scratch: Scratch, owner: int) -> int:
    """Reflect the free directions (Householder) so that only one moves a kink's ``owner``.

    Return that one's position, or `_NONE` if none moves it. ``scratch.move`` is overwritten.
    """
    k, n_rows, speeds = state.size[0], len(state.side), scratch.slopes
    if owner < n_rows:
        load_row(lp, state, owner, scratch.entries)
    fastest, greatest = zero() + _NONE, 0.0
    for e in range(k):
        speeds[e] = 0.0
        if state.rows[e] == FREE:
            direction = state.inverse[e]
            if owner < n_rows:
                speeds[e] = dot(direction, scratch.entries, k)
            else:
                speeds[e] = direction[owner - n_rows]
            if abs(speeds[e]) > greatest:
                fastest, greatest = e, abs(speeds[e])
    if fastest == _NONE:
        return fastest
    speeds[fastest] += math.copysign(math.sqrt(dot(speeds, speeds, k)), speeds[fastest])
    factor = -2.0 / dot(speeds, speeds, k)
    fill(scratch.move, 0.0, k)
    for e in range(k):
        if speeds[e] != 0.0:
            add_multiple(scratch.move, speeds[e], state.inverse[e], k)
    for e in range(k):
        if speeds[e] != 0.0:
            add_multiple(state.inverse[e], factor * speeds[e], scratch.move, k)
    return fastest


@step
def _lowest_point(
    scratch: Scratch, kinks: int, descent: float, curvature: float
) -> tuple[float, int, bool]:
    """Find where the objective stops falling, given the heap of ``kinks`` from `find_kinks`.

    Return the time, the number of kinks that are reached, and whether it lies on the last of them.
    """
    times, slopes, total = scratch.times, scratch.slopes, 0.0
    for at in range(kinks):
        total += slopes[at]
    # The curvature may have ended the fall before the latest kinks.
    while kinks > 0 and total - slopes[0] + curvature * times[0] > descent:
        total -= slopes[0]
        pop(times, slopes, scratch.owners, kinks)
        kinks -= 1
    if kinks > 0 and (curvature == 0.0 or total + curvature * times[0] >= descent * (1 - 1e-12)):
        return times[0], kinks, True
    return (descent - total) / curvature, kinks, False


@step
def _descend(
    lp: LinearProgram,
    state: State,
    scratch: Scratch,
    cost: Floats,
    ridge: Floats,
    position: int,
    descent: float,
) -> bool:
    """Go to the lowest point along ``scratch.move``, which at first falls at the rate ``descent``.

    ``position`` is that of the row that has been released, or `_NONE` for Newton's step. The result
    is False if there is no lowest point.
    """
    curvature = _curvature(state, ridge, scratch.move)
    multiply(lp, state, scratch.move, scratch.change)
    horizon = descent / curvature if curvature > 0.0 else FAR
    kinks = find_kinks(lp, state, scratch, cost, descent, horizon)
    if kinks == 0 and curvature == 0.0:
        return False
    time, kinks, is_on_kink = _lowest_point(scratch, kinks, descent, curvature)
    advance(lp, state, scratch, time, scratch.owners[int(is_on_kink) : kinks])
    _charge(state, ridge, time, scratch.move)
    state.size[1] += 1
    if not is_on_kink:
        return position == _NONE or _set_free(state, scratch, ridge, position)
    owner = scratch.owners[0]
    moved = _single_out(lp, state, scratch, owner)
    if position == _NONE:  # the kink uses up that free direction
        position, moved = moved, _NONE
    if position == _NONE:
        return False
    hold(lp, state, scratch, position, owner)
    if moved == state.size[0]:  # a slot has left, and the last direction has taken its place
        moved = position
    return moved == _NONE or _set_free(state, scratch, ridge, moved)


@entry
def optimize(
    lp: LinearProgram,
    state: State,
    scratch: Scratch,
    cost: Floats,
    ridge: Floats,
    working: Ints,
    budget: int,
) -> int:
    """Do as `pivoting.optimize` does, with a ``ridge`` on each slot."""
    # Newton's step is put off until it descends twice as fast as the last edge did.
    listed, fresh, to_beat = zero(), False, TOLERANCE
    for turn in range(budget):
        if turn % 100 == 0 or listed < 0:
            if not _refresh(lp, state, scratch, ridge):
                return STUCK
            listed, fresh = zero(), True
        position, descent = zero() + _NONE, _newton(state, scratch, cost)
        if descent <= to_beat * math.sqrt(dot(scratch.move, scratch.move, state.size[0])):
            position, descent, listed = open_edge(lp, state, scratch, cost, working, listed, turn)
            if position == NO_ROOM:
                return FULL
            if position == NO_EDGE and to_beat > TOLERANCE:
                to_beat = TOLERANCE
                continue
            if position == NO_EDGE:
                if fresh:
                    settle(lp, state, scratch)
                    # Under a ridge, the duals follow the coefficients' small shift.
                    _charge(state, ridge, 1.0, scratch.move)
                    _charge(state, ridge, -1.0, state.coef)
                    price_rows(lp, state, scratch, cost)
                    return OPTIMAL
                listed = zero() - 1
                continue
            length = math.sqrt(dot(scratch.move, scratch.move, state.size[0]))
            to_beat = max(2.0 * descent / length, TOLERANCE)
        if not _descend(lp, state, scratch, cost, ridge, position, descent):
            return STUCK
        fresh = False
    return PAUSED
