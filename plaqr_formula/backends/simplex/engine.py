"""Pose a problem to the simplex kernels, and read their answer."""

from __future__ import annotations

from copy import copy
from functools import lru_cache

import numpy as np

from ...core.problem import Cost, Floats, Ints, Mask, Problem
from ..certificate import Candidate, Unsolved
from .pivoting import FULL, OPTIMAL, STUCK, optimize
from .state import Data, State, new_scratch, state_at

JITTER = 1e-10
_WORK_PER_CALL = 2e8  # multiplications between returns to Python, where Ctrl-C is seen
_MANY_ROWS = 4000
_NOTHING = np.empty(0, dtype=np.int64)


@lru_cache(maxsize=4)
def jitter(size: int) -> Floats:
    """Return fixed offsets that break ties. They are negative, which loosens an inequality."""
    return -np.random.default_rng(0).uniform(0.1, 1.0, size)


def _stack(problem: Problem) -> Data:
    """Lay out the data rows, the shape rows under them, and the non-crossing blocks."""
    x, n, taus = problem.x, len(problem.y), len(problem.taus)
    if problem.shape is not None:
        x = np.vstack([x, problem.shape])
    y, lower, upper = np.zeros((3, 2 * taus - 1, len(x)))
    y[:taus, :n] = problem.y
    lower[:taus, :n], upper[:taus, :n] = problem.dual_bounds
    upper[:taus, n:] = np.inf
    upper[taus:, :n] = np.where(problem.w > 0, np.inf, 0.0)
    columns = np.require(x.T, requirements=["C", "W"])
    jittered = y.ravel() + JITTER * jitter(y.size)
    return Data(columns, y.ravel(), jittered, lower.ravel(), upper.ravel())


class Simplex:
    """The simplex on one quantile, or on several that may not cross."""

    name = "simplex"
    breadth = 60
    tolerance = 1e-9

    def __init__(self, problem: Problem, start: tuple[Ints, Ints] | None = None) -> None:
        self._problem = problem
        self._data = _stack(problem)
        # Another problem's vertex may break this one's inequalities; zero never does.
        self._move_to(*(start if start and not problem.constrained else (_NOTHING, _NOTHING)))

    @property
    def vertex(self) -> tuple[Ints, Ints]:
        """The active cells and the interpolated rows."""
        k = self._state.size[0]
        return self._state.cells[:k].copy(), self._state.rows[:k].copy()

    def fork(self) -> Simplex:
        """Return an engine at the same vertex."""
        twin = copy(self)
        twin._state = State._make(array.copy() for array in self._state)
        return twin

    def solve(self, cost: Cost, working: Mask) -> Candidate:
        """Pivot to the optimum over the working set."""
        costs, cells = np.ascontiguousarray(cost.l1).ravel(), np.flatnonzero(working)
        if (costs[self._state.cells[: self._state.size[0]]] == np.inf).any():
            self._move_to(_NOTHING, _NOTHING)
        try:
            if not self._state.size[0] and not self._problem.constrained:
                self._start_from_few_rows(costs, cells)
            self._pivot(costs, cells)
        except Unsolved:
            self._move_to(_NOTHING, _NOTHING)
            raise
        return self._candidate()

    def _move_to(self, cells: Ints, rows: Ints) -> None:
        n_cells = len(self._problem.taus) * self._problem.x.shape[1]
        self._state = state_at(len(self._data.y), n_cells, cells, rows)
        self._scratch = new_scratch(self._state)

    def _pivot(self, costs: Floats, cells: Ints) -> None:
        n_rows = len(self._data.y)
        left = 5000 + 300 * min(n_rows, len(cells) + int(self._state.size[0]))
        while left > 0:
            room = len(self._state.cells)
            work = n_rows * (room + len(cells) / 8) + room**2
            budget = int(min(max(_WORK_PER_CALL / work, 8), 2000))
            status = optimize(self._data, self._state, self._scratch, costs, cells, budget)
            if status == OPTIMAL:
                return
            if status == STUCK:
                raise Unsolved("the vertex became singular")
            if status == FULL:
                self._move_to(*self.vertex)
            left -= budget if status != FULL else 1
        raise Unsolved("too many pivots")

    def _candidate(self) -> Candidate:
        problem, k = self._problem, self._state.size[0]
        taus, (n, m) = len(problem.taus), problem.x.shape
        values = self._scratch.move[:k]
        coef = np.zeros((taus, m))
        # A tie in the true response leaves rounding where a degenerate vertex has a zero.
        coef.ravel()[self._state.cells[:k]] = np.where(np.abs(values) > 1e-13, values, 0.0)
        dual = self._state.dual.reshape(2 * taus - 1, -1).copy()
        crossing = dual[taus:, :n] if taus > 1 else None
        shape = None if problem.shape is None else dual[:taus, n:]
        return Candidate(coef, dual[:taus, :n], crossing=crossing, shape=shape)

    def _start_from_few_rows(self, costs: Floats, cells: Ints) -> None:
        """With many rows, find the vertex on a band near the fit (Portnoy and Koenker 1997).

        A sample locates the band, and the rows on each side of it are averaged into one.
        """
        x, y, w = self._problem.x, self._data.jittered, self._problem.w
        n, k = len(y), len(cells)
        size = int(np.sqrt(k) * n ** (2 / 3))
        if n < _MANY_ROWS or not 0 < 3 * size < n or not w.all():
            return
        x = x if k == x.shape[1] else x[:, cells]
        taus, costs, inner = self._problem.taus, costs[cells], np.arange(k)
        rows = np.random.default_rng(0).choice(n, size // 2, replace=False)
        engine = Simplex(Problem(x[rows], y[rows], w[rows] / w[rows].sum(), taus))
        engine._pivot(costs, inner)
        spread = np.sqrt(1 + np.einsum("ij,ij->i", x, x))
        for _ in range(2):
            used, fitted_rows = engine.vertex
            residual = y - x @ engine._candidate().coef[0]
            near = np.argpartition(np.abs(residual) / spread, size)[:size]
            anchors = rows[fitted_rows[fitted_rows < len(rows)]]
            if len(anchors) < len(used):  # an averaged row is interpolated: the band missed
                return
            rows = np.union1d(near, anchors)
            sides = np.array([w * (residual > 0), w * (residual <= 0)])
            sides[:, rows] = 0.0
            mass = sides.sum(axis=1)
            means = sides @ x / np.maximum(mass, 1e-300)[:, None]
            far = 10 * (1 + np.abs(y[rows]).max())
            band = Problem(
                np.vstack([x[rows], means]),
                np.append(y[rows], [far, -far]),
                np.append(w[rows], mass),
                taus,
            )
            engine = Simplex(band, (used, np.searchsorted(rows, anchors)))
            engine._data.jittered[:] = band.y  # already jittered, as the full problem is
            engine._pivot(costs, inner)
        used, fitted_rows = engine.vertex
        if (fitted_rows < len(rows)).all():
            self._move_to(cells[used], rows[fitted_rows])
