"""When many dear pivots lie ahead, jump to a vertex near the optimum.

This serves one quantile without inequalities or a ridge. It changes only where the pivots go on.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...core.arrays import Floats, Ints
from .approach import Kinks, approach, block
from .factorize import state_through
from .state import Costs, LinearProgram, State

_SECOND_CHOICE = 1e-4  # the preference for a row that does not seem to be interpolated


def price(n: int, k: int, cells: float | None = None) -> float:
    """Return about how many pivots cost as much as a jump, with n rows and k active columns.

    Work is counted in numbers read. A pivot reads fewer ``cells`` than n k if columns are sparse.
    """
    inverse = 3 * k * k
    pivot = (n * k if cells is None else cells) + inverse + 10 * n + 1e4
    return (120 * (n * k + inverse) + 5e7) / pivot


def _pivots(violations: int, new_share: float) -> float:
    """Return about how many pivots it takes to bring so many duals within their bounds.

    If the dense columns that enter are a large share of the model, rows come and go many times.
    """
    return 1.5 * violations * (1 + 4 * new_share**3)


def may_pay(n: int, width: int) -> bool:
    """Whether a jump could pay at all, on n rows and a working set of some ``width``."""
    return _pivots(width, 1.0) > price(n, width)


def pays(lp: LinearProgram, costs: Costs, state: State) -> bool:
    """Whether so many duals are out of bounds at a ``state`` that a jump is the cheaper way."""
    k, n, dual = state.size[0], len(lp.y), state.dual
    leaving = np.count_nonzero((dual < lp.lower) | (dual > lp.upper))
    waiting = costs.working[~state.active[costs.working]]
    entering = waiting[np.abs(lp.columns[waiting] @ dual) > costs.l1[waiting]]
    exceptions = np.diff(lp.sparse_form.starts)[np.r_[state.slots[:k], entering]]
    cells, k = np.where(exceptions > 0, 2 * exceptions, n).sum(), len(exceptions)
    new_share = np.count_nonzero(exceptions[state.size[0] :] == 0) / max(k, 1)
    return _pivots(int(leaving) + len(entering), float(new_share)) > price(n, k, cells)


def jump(lp: LinearProgram, costs: Costs, state: State, dual: Floats) -> State | None:
    """Return a state near the optimum, or None. ``dual`` is a guess at the interpolated rows'."""
    k, rows = state.size[0], np.flatnonzero(lp.lower < lp.upper)
    slots = np.union1d(costs.working, state.slots[:k])
    coef, l1 = np.zeros(len(state.active)), costs.l1[slots]
    coef[state.slots[:k]] = state.coef[:k]
    dual = np.where(state.side == 0, dual.clip(lp.lower, lp.upper), state.dual)
    start = Kinks(
        residual=np.r_[(state.residual * np.abs(state.side))[rows], -coef[slots]],
        dual=np.r_[dual[rows], np.zeros(len(slots))],
        lower=np.r_[lp.lower[rows], -l1],
        upper=np.r_[lp.upper[rows], l1],
    )
    for precision in (np.float32, np.float64):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            distance = approach(block(lp.columns, slots, rows, precision), start)
            distance[len(rows) :][l1 == 0] = np.inf
            return _nearest_vertex(lp, slots, rows, distance)
    return None


def _nearest_vertex(lp: LinearProgram, slots: Ints, rows: Ints, distance: Floats) -> State:
    """Return the state at which the kinks hold whose ``distance`` is least, one for each slot."""
    n, order = len(rows), np.argsort(distance)
    loose = order[max(len(slots), int(np.sum(distance < 0))) :][::-1]
    slots = slots[loose[loose >= n] - n]
    # If those rows depend on one another, some of the next nearest take their places.
    enough = max(len(slots), int(np.sum(distance[:n] < 0))) + len(slots) // 8 + 8
    rows = rows[order[order < n][:enough]]
    preference = _SECOND_CHOICE / np.maximum(np.arange(len(rows)) - len(slots), 1)
    preference[: len(slots)] = 1.0
    return state_through(lp, slots, rows, preference)
