"""Come near the optimum of a dense linear program, by BLAS alone.

Each row's loss is a *kink*, and so is each column's L1 cost, as a row whose residual is minus the
coefficient. The alternating direction method of multipliers (Boyd and others 2011, section 6.1)
rounds them off, and takes many steps on one Gram matrix. It runs in stages. Each weights the kinks
as an interior point would, and leaves out more of those whose side is settled.

Nothing here needs to be right: it decides only how many pivots remain.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ...core.arrays import Floats, Ints, Mask
from ...parallel import stop_if_cancelled

_STEPS = 30  # in a stage. They cost about as much as its Gram matrix.
_RELAXATION = 1.7
_NARROWING = 5  # how many times fewer rows are in doubt after a stage
_FEW = 12  # so many rows in doubt are left to the pivots
_MOST_STAGES = 10
_DAMPING = 1e-5  # an unpenalized column has no kink, and only needs to be kept from running off
_CACHED_CELLS = 50_000


class Kinks(NamedTuple):
    """Over the rows and then the columns: residuals, duals, and the bounds of the duals."""

    residual: Floats
    dual: Floats
    lower: Floats
    upper: Floats

    @property
    def slack(self) -> Floats:
        """How far each dual lies within its bounds."""
        return np.asarray(np.minimum(self.upper - self.dual, self.dual - self.lower))


def block(columns: Floats, which: Ints, rows: Ints, dtype: Any = float) -> Floats:
    """Return some of the (column, row) ``columns`` on some rows, with no other large copy."""
    out = np.empty((len(which), len(rows)), dtype)
    step = max(_CACHED_CELLS // columns.shape[1], 1)
    for at in range(0, len(which), step):
        out[at : at + step] = columns[which[at : at + step]].take(rows, axis=1)
    return out


def approach(x: Floats, start: Kinks) -> Floats:
    """Return how far each kink seems to be from holding at the optimum. It is negative if it holds.

    ``x`` is over (column, row), in either precision. The residuals of the ``start`` are those of
    one fit, and its rows' duals are a guess. `LinAlgError` says that the precision is too low.
    """
    n, exact = x.shape[1], start.residual
    gradient = x @ start.dual[:n].astype(x.dtype)
    wanted = np.where(exact[n:] == 0, -gradient, np.copysign(np.inf, exact[n:]))
    kinks = start._replace(dual=np.r_[start.dual[:n], wanted].clip(start.lower, start.upper))
    k = max(int(np.sum(kinks.slack[n:] == 0)), 1)  # the columns in the model, or entering it
    # A column's kink counts as a row of the usual length, whose dual has the usual room.
    length, room = np.r_[np.ones(n), np.full(len(x), k**0.5)], (start.upper - start.lower) / 2
    room[n:] = (usual := np.median(room[:n])) * length[n:]
    # Whatever the density, a gradient of this size moves the fit past about so many rows.
    passed = np.linalg.norm(gradient + kinks.dual[n:]) / (2 * usual)
    in_doubt = min(max(k / 2, 6 * float(passed)), n)
    for _ in range(_MOST_STAGES):
        stop_if_cancelled()
        distance, depth = np.abs(kinks.residual) * length, kinks.slack / room
        # Next to the rows on the fit come those in doubt. An early stage may put nearly all on it.
        held = int(np.sum(distance[:n] == 0))
        held = held if held + in_doubt < n else min(k, n - 1)
        ranks = [held + int(share * min(in_doubt, n - 1 - held)) for share in (0.5, 1)]
        halfway, reach = np.partition(np.abs(exact[:n]), ranks)[ranks]
        # About how wrong a residual may be, and a dual as a share of its room.
        error, dual_error = max(min(halfway, reach / 2), 1e-14), min(in_doubt / k, 0.5) / 2
        is_near = np.r_[distance[:n] <= reach, depth[n:] <= 2 * dual_error]
        weight = room * length * (dual_error + depth) / (error + distance)
        weight[start.lower == start.upper] *= _DAMPING
        sides = np.sign(kinks.residual)
        kinks, exact = _stage(x, kinks, exact, weight, is_near)
        misjudged = int(np.sum((np.sign(kinks.residual) != sides) & ~is_near))
        k = max(int(np.sum(kinks.slack[n:] == 0)), 1)
        in_doubt = min(max(in_doubt / _NARROWING, _NARROWING * misjudged), n)
        if in_doubt < _FEW:
            break
    return np.asarray(np.abs(kinks.residual) * length / error - kinks.slack / room / dual_error)


def _stage(
    x: Floats, kinks: Kinks, exact: Floats, weight: Floats, is_near: Mask
) -> tuple[Kinks, Floats]:
    """Take some steps on the kinks that are near, and return all the kinks and ``exact`` residuals.

    The other rows keep their duals, and the other columns are zero. The ``kinks`` have residuals
    that suit their duals, and that tend to the exact ones.
    """
    n, dtype = x.shape[1], x.dtype
    near, rows, columns = (np.flatnonzero(part) for part in (is_near, is_near[:n], is_near[n:]))
    if (dropped := np.where(is_near[n:], 0.0, exact[n:])).any():
        exact = exact - np.r_[dropped.astype(dtype) @ x, dropped]
    # In these units every kink has the weight 1.
    root, m = np.sqrt(weight[near] / weight.max()), len(rows)
    unit = root * weight.max()
    a, diagonal = block(x, columns, rows, dtype), root[m:]
    a *= root[:m].astype(dtype)
    factor = _cholesky(a @ a.T, diagonal**2)
    solve = get_blas_funcs("trsv", [factor])
    pull = (x @ np.where(is_near[:n], 0.0, kinks.dual[:n]).astype(dtype))[columns] / weight.max()
    lower, upper, target = kinks.lower[near] / unit, kinks.upper[near] / unit, exact[near] * root
    total = kinks.residual[near] * root + kinks.dual[near] / unit  # it determines both
    for _ in range(_STEPS):
        dual = np.minimum(np.maximum(total, lower), upper)
        miss = target - total + dual
        push = miss + dual
        right = (a @ push[:m].astype(dtype) + diagonal * push[m:] + pull).astype(dtype)
        move = solve(factor, solve(factor, right, lower=1), lower=1, trans=1)
        miss[:m] -= move @ a
        miss[m:] -= move * diagonal
        total += _RELAXATION * miss
    change = np.zeros(len(x), dtype)
    change[columns] = move
    exact, dual = exact - np.r_[change @ x, change], kinks.dual.copy()
    dual[near] = total.clip(lower, upper) * unit
    dual[n:] = -(x @ dual[:n].astype(dtype))
    every = exact + dual / weight
    every[near] = total / root
    held = every.clip(kinks.lower / weight, kinks.upper / weight)
    dual = (every * weight).clip(kinks.lower, kinks.upper)
    return kinks._replace(residual=every - held, dual=dual), exact


def _cholesky(gram: Floats, ridge: Floats) -> Floats:
    """Overwrite ``gram`` with the lower factor of it plus a diagonal, and return that."""
    diagonal = gram.diagonal() + ridge
    np.fill_diagonal(gram, diagonal)
    factor, failed = get_lapack_funcs("potrf", [gram])(gram.T, lower=1, clean=0, overwrite_a=1)
    if failed or not (factor.diagonal() ** 2 > 1000 * np.finfo(gram.dtype).eps * diagonal).all():
        raise np.linalg.LinAlgError("the columns are nearly dependent")
    return np.asarray(factor)
