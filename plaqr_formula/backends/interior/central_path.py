"""Follow the central path by the predictor and corrector steps of Mehrotra (1992)."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...core.arrays import Floats, Ints, Mask
from ...core.columns import Columns
from ...core.problem import Cost, GroupNorms, Problem
from ...core.sparse_block import SparseBlock
from ..certificate import without_rounding
from ..engine import Proposal, Unsolved
from .cones import Cones
from .kinks import Kinks

_FIRST_GAP, _NEAR, _LAST_GAP = 0.3, 1e-7, 1e-11  # relative to the objective
_MOST_STEPS = 100
_DAMPINGS = (1e-15, 1e-13, 1e-10)  # dependent columns make Newton's matrix singular


class InteriorPoint:
    """Solves on a working set, starting near the last answer.

    If ``is_sparse``, the ``problem`` has one tau, and Newton's matrix is held as a sparse one.
    """

    breadth = 20
    tolerance = 5e-7  # as for CVXPY's interior point, which is all that could take over

    def __init__(self, problem: Problem, is_sparse: bool = False) -> None:
        self._kind = _SparseIterate if is_sparse else _Iterate
        self._problem, self._coef = problem, np.zeros(problem.coef_shape)

    def fork(self) -> InteriorPoint:
        """Return an engine that starts from these coefficients."""
        return copy(self)

    def solve(self, cost: Cost, working: Mask) -> Proposal:
        """Minimize over the working set."""
        problem = self._problem
        coef, dual = np.zeros(problem.coef_shape), np.zeros((len(working), len(problem.y)))
        with np.errstate(all="ignore"):  # at the limit of precision, `_Iterate.step` declines
            iterate = self._kind(problem, cost, working, self._coef[working])
            coef[working], dual[:, problem.w > 0] = iterate.run()
        if not np.isfinite(coef).all() or not np.isfinite(dual).all():
            raise Unsolved("the numbers overflowed")
        found = without_rounding(problem, cost, Proposal(coef, dual), at_vertex=False)
        self._coef = found.coef
        return found


class _Iterate:
    """One solve: the working coefficients, tau after tau, with the state of every term."""

    def __init__(self, problem: Problem, cost: Cost, working: Mask, start: Floats) -> None:
        norms, rows = cost.norms, np.flatnonzero(problem.w)
        if norms is None:
            norms = GroupNorms(np.full(working.shape, -1), np.zeros(1), working[0] * 1.0, False)
        self.coef, self._shape = start, (len(working), len(rows))
        self._blocks = [self._block(problem.x, np.flatnonzero(own), rows) for own in working]
        stops = np.cumsum(working.sum(axis=1)).tolist()
        self._spans = [slice(a, b) for a, b in zip([0, *stops], stops, strict=False)]
        self._ridge = np.zeros(len(start)) if cost.ridge is None else cost.ridge[working]

        # An L1 cost is one more term, whose response is zero and whose fit is the coefficient.
        self._kinked = np.flatnonzero(cost.l1[working])
        l1, (lower, upper) = cost.l1[working][self._kinked], problem.dual_bounds
        lower, upper = np.append(lower[:, rows], -l1), np.append(upper[:, rows], l1)
        y = np.append(np.tile(problem.y[rows], len(working)), np.zeros(len(l1)))

        group = norms.group[working]
        self._members = np.flatnonzero(norms.weight[group])
        used, group = np.unique(group[self._members], return_inverse=True)
        self._scale = norms.scale[np.nonzero(working)[1][self._members]]
        self._pairs = np.nonzero(group[:, None] == group)  # members that share a group
        self._pair_places = self._members[self._pairs[0]], self._members[self._pairs[1]]

        residual, self._terms = y - self._fits(start), 2 * len(y) + len(used)
        # The certificate judges the gap relative to the objective, within these same limits.
        self._size = np.clip(np.maximum(lower * residual, upper * residual).sum(), 1e-3, 1.0)
        mu = _FIRST_GAP * self._size / self._terms
        self._kinks = Kinks(residual, lower, upper, mu)
        self._cones = Cones(self._scale * start[self._members], group, norms.weight[used], mu)

    @staticmethod
    def _block(x: Columns, columns: Ints, rows: Ints) -> Any:
        return x.take(columns, rows)

    def run(self) -> tuple[Floats, Floats]:
        """Return the best coefficients, and the (tau, row) duals of the rows that carry weight."""
        best, least = (self.coef, self._kinks.dual), np.inf
        for _ in range(_MOST_STEPS):
            if not self.step():
                break
            if self._gap > _NEAR * self._size:
                continue
            # The last steps close the gap further, but their rounding may spoil the gradient.
            duals = self._kinks.dual
            miss = np.abs(self._descent(duals, self._cones.subgradient)).max(initial=0)
            if (error := self._gap + miss * max(np.abs(self.coef).sum(), 1e-2)) < least:
                best, least = (self.coef, duals), error
            if self._gap < _LAST_GAP * self._size:
                break
        return best[0], best[1][: np.prod(self._shape)].reshape(self._shape)

    @property
    def _gap(self) -> float:
        return self._kinks.gap + self._cones.gap

    def _fits(self, coef: Floats) -> Floats:
        """Return the fit of every piecewise linear term."""
        pairs = zip(self._blocks, self._spans, strict=True)
        return np.concatenate([*(block @ coef[span] for block, span in pairs), coef[self._kinked]])

    def _descent(self, duals: Floats, subgradient: Floats) -> Floats:
        """Return minus the gradient, given the terms' duals and the groups' subgradients."""
        n = self._shape[1]
        total = np.concatenate([duals[t * n : t * n + n] @ x for t, x in enumerate(self._blocks)])
        total[self._kinked] += duals[len(self._blocks) * n :]
        total[self._members] -= self._scale * subgradient
        return total - self._ridge * self.coef

    def _inverse(self) -> Callable[[Floats], Floats] | None:
        """Return what divides by Newton's matrix, or None if rounding leaves it no factors."""
        curvature, (d, v), n = self._kinks.linearize(), self._cones.linearize(), self._shape[1]
        matrix, roots = np.zeros((len(self.coef),) * 2), np.sqrt(curvature)
        for t, (block, span) in enumerate(zip(self._blocks, self._spans, strict=True)):
            weighted = block * roots[t * n : t * n + n, None]
            matrix[span, span] = weighted.T @ weighted
        v = v * self._scale
        matrix[self._pair_places] -= v[self._pairs[0]] * v[self._pairs[1]]
        diagonal = matrix.diagonal() + self._ridge
        diagonal[self._kinked] += curvature[len(self._blocks) * n :]
        diagonal[self._members] += d * self._scale**2
        if not np.isfinite(diagonal).all():
            return None
        for damping in _DAMPINGS:
            np.fill_diagonal(matrix, diagonal * (1 + damping) + 1e-30)
            factor, failed = dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                return partial(_divided, factor)
        return None

    def step(self) -> bool:
        """Take one step. The result is False if precision allows no more."""
        kinks, cones, inverse = self._kinks, self._cones, self._inverse()
        if inverse is None:
            return False
        duals, subgradient, mu = kinks.dual, cones.subgradient, None
        for _ in range(2):
            descent = self._descent(duals + kinks.aim(mu), subgradient + cones.aim(mu))
            change = inverse(descent)
            of_kinks = kinks.follow(self._fits(change))
            of_cones = cones.follow(self._scale * change[self._members])
            if not np.isfinite(of_kinks + of_cones):
                return False
            length = min(1.0, 0.99 / max(of_kinks, of_cones, 1e-9))
            # The further the predictor could go, the lower the corrector aims.
            mu = (1 - length) ** 3 * self._gap / self._terms
        self.coef = self.coef + length * change
        kinks.move(length)
        cones.move(length)
        return True


def _divided(factor: Floats, target: Floats) -> Floats:
    return dpotrs(factor, target, lower=True)[0] if len(target) else target


class _SparseIterate(_Iterate):
    """One solve at one tau, without group norms, on columns most of which are sparse."""

    _block = staticmethod(SparseBlock)  # type: ignore[assignment]

    def _inverse(self) -> Callable[[Floats], Floats] | None:
        self._cones.linearize()
        curvature, diagonal, n = self._kinks.linearize(), self._ridge.copy(), self._shape[1]
        diagonal[self._kinked] += curvature[n:]
        found = (self._blocks[0].inverse(curvature[:n], diagonal, own) for own in _DAMPINGS)
        return next((own for own in found if own is not None), None)
