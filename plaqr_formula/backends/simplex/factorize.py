"""Make a large vertex by LAPACK, which is many times faster there than the kernel's elimination."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri, dgetri_lwork

from ...core.arrays import Floats, Ints
from ...core.tolerances import RANK_TOLERANCE
from .approach import block
from .state import LinearProgram, State, state_at


def state_through(lp: LinearProgram, slots: Ints, rows: Ints, preference: Floats) -> State:
    """Return a state at one quantile, on some ``slots`` and as many of the ``rows``.

    Partial pivoting picks the rows, each multiplied by its ``preference``. A slot is left out if on
    these rows it depends on the earlier ones, so the vertex is never singular.
    """
    while k := len(slots):
        matrix = block(lp.columns, slots, rows)
        matrix *= preference
        factors, swaps, _ = dgetrf(matrix.T, overwrite_a=1)
        order = list(range(len(rows)))
        for at, other in enumerate(swaps.tolist()):
            order[at], order[other] = order[other], order[at]
        scale = preference[order[:k]]
        is_independent = np.abs(factors.diagonal()) > RANK_TOLERANCE * scale
        if is_independent.all():
            state = state_at(len(lp.y), len(lp.columns), slots, rows[order[:k]])
            work = int(dgetri_lwork(k)[0])
            inverse = dgetri(factors[:k], np.arange(k), lwork=work, overwrite_lu=1)[0]
            np.multiply(inverse.T, scale[:, None], out=state.inverse[:k, :k])
            state.size[1] = 0
            return state
        slots = slots[is_independent]
    return state_at(len(lp.y), len(lp.columns), slots, slots)
