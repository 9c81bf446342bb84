"""The arrays that the simplex kernels work on.

With T quantiles, a *slot* ``t * m + j`` is column j at quantile t. Rows come in blocks of n:
T blocks of data, then T - 1 blocks holding the differences between neighbouring quantiles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints


class LinearProgram(NamedTuple):
    """The linear program, apart from its costs on coefficients.

    A row costs ``upper`` per unit of positive residual and ``-lower`` per unit of negative.
    An inequality is a row with ``lower = 0`` and ``upper = inf``.
    """

    columns: Floats  # (m, n): x transposed
    y: Floats
    jittered: Floats  # y with its ties broken
    lower: Floats
    upper: Floats


class State(NamedTuple):
    """A vertex: k active slots, k interpolated rows, and the inverse of that k x k block."""

    size: Ints  # k, and the pivots since the inverse was rebuilt
    slots: Ints
    rows: Ints
    inverse: Floats  # inverse[e] is the move that raises row e's fit by one and no other's
    coef: Floats
    sign: Floats
    pull: Floats  # per active slot: its column times the duals of the rows not interpolated
    residual: Floats
    side: Floats  # per row: the residual's sign, or 0 if interpolated
    dual: Floats
    active: Floats  # per slot: 1 if active


class Scratch(NamedTuple):
    """Working memory, so that no kernel allocates."""

    move: Floats  # per active slot
    entries: Floats  # per active slot
    change: Floats  # per row
    folded: Floats  # per data row
    times: Floats  # heap of breakpoints
    slopes: Floats
    owners: Ints
    shortlist: Ints
    scores: Floats


SHORTLIST = 24


def new_state(n_rows: int, n_slots: int, room: int) -> State:
    """Return the vertex with no active slot, with room for ``room`` of them."""
    return State(
        size=np.zeros(2, dtype=np.int64),
        slots=np.zeros(room, dtype=np.int64),
        rows=np.zeros(room, dtype=np.int64),
        inverse=np.zeros((room, room)),
        coef=np.zeros(room),
        sign=np.ones(room),
        pull=np.zeros(room),
        residual=np.zeros(n_rows),
        side=np.full(n_rows, -1.0),
        dual=np.zeros(n_rows),
        active=np.zeros(n_slots),
    )


def state_at(n_rows: int, n_slots: int, slots: Ints, rows: Ints) -> State:
    """Return a state at a given vertex, with spare room and its inverse marked stale."""
    k = len(slots)
    state = new_state(n_rows, n_slots, k + k // 2 + 32)
    state.size[:] = k, np.iinfo(np.int32).max
    state.slots[:k], state.rows[:k] = slots, rows
    state.side[rows] = 0.0
    state.active[slots] = 1.0
    return state


def new_scratch(state: State) -> Scratch:
    """Return working memory to match a state."""
    room, n_rows = len(state.slots), len(state.side)
    heap = n_rows + room
    return Scratch(
        move=np.empty(room),
        entries=np.empty(room),
        change=np.empty(n_rows),
        folded=np.empty(n_rows),
        times=np.empty(heap),
        slopes=np.empty(heap),
        owners=np.empty(heap, dtype=np.int64),
        shortlist=np.empty(SHORTLIST, dtype=np.int64),
        scores=np.empty(SHORTLIST),
    )
