"""Pose a problem to the simplex kernels, and read their answer."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...core.columns import SparseForm
from ...core.problem import Cost, Problem
from ...parallel import cancel_flag, stop_if_cancelled
from ..engine import INTERIOR_GAP, Proposal, Unsolved, Vertex
from ..jit import entry
from . import jump, pivoting, quadratic
from .factorize import state_through
from .moves import BARRED, FULL, OPTIMAL, PAUSED, STUCK
from .state import FRESH, STALE, Costs, LinearProgram, State, enlarged, new_scratch, state_at

JITTER = 1e-10
_WORK_PER_CALL = 2e8  # multiplications between returns to Python, where Ctrl-C is seen
_MOST_SPARE_SLOTS = 600
_MOST_JUMPS = 3  # in one solve
_LARGE = 64  # active slots, from which LAPACK inverts faster
_LONG_EDGE = 300.0  # in coefficients, for a change of 1 in one row's fit
_HIDDEN = 1e-12  # an excess that is no rounding
_ZOOM = 2.0**13  # about 1 over the least objective that the certificate divides by
_ORIGIN = np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0)


@lru_cache(maxsize=4)
def jitter(size: int) -> Floats:
    """Return fixed offsets that break ties. They are negative, which loosens an inequality."""
    return -np.random.default_rng(0).uniform(0.1, 1.0, size)


def _stack(problem: Problem) -> LinearProgram:
    """Return the linear program: data rows, shape rows under them, and non-crossing blocks."""
    x, n, taus = problem.x.take(), len(problem.y), len(problem.loss)
    if problem.shape is not None:
        x = np.vstack([x, problem.shape])
    # Each is over (block, row): a block for each tau, then one for each pair of neighbours.
    y, lower, upper = np.zeros((3, 2 * taus - 1, len(x)))
    y[:taus, :n] = problem.y
    lower[:taus, :n], upper[:taus, :n] = problem.dual_bounds
    # An infinite upper bound makes a row an inequality. Rows without weight may cross.
    upper[:taus, n:] = np.inf
    upper[taus:, :n] = np.where(problem.w > 0, np.inf, 0.0)
    sparse_form = problem.x.sparse_form if problem.shape is None else SparseForm.none(x.shape[1])
    columns = np.require(x.T, requirements=["C", "W"])
    jittered = y.ravel() + JITTER * jitter(y.size)
    return LinearProgram(columns, y.ravel(), jittered, lower.ravel(), upper.ravel(), sparse_form)


class Simplex:
    """The simplex on one quantile, or on several that may not cross."""

    tolerance = 1e-9
    _ends_at_vertices = True
    _optimize = staticmethod(entry(pivoting.optimize))

    def __init__(self, problem: Problem, start: Vertex | None = None) -> None:
        self._problem, self._lp = problem, _stack(problem)
        self._ridge = np.zeros(problem.coef_shape).ravel()
        # That is, at one quantile and with neither inequalities nor a ridge.
        self._is_plain = len(self._lp.y) == len(problem.y) and self._ends_at_vertices
        self._move_to(*start or _ORIGIN)

    @property
    def vertex(self) -> Vertex:
        """The active slots, the interpolated rows, and the coefficients."""
        k, state = self._state.size[0], self._state
        return Vertex(state.slots[:k].copy(), state.rows[:k].copy(), state.coef[:k].copy())

    def __copy__(self) -> Simplex:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _state=self._state.copy())  # the kernels change it in place
        return twin

    def under(self, lower: Floats, upper: Floats) -> Simplex:
        """Return a copy at the same vertex, with other bounds on the rows' duals."""
        twin = self.__copy__()
        twin._lp, twin._state.known[FRESH] = self._lp._replace(lower=lower, upper=upper), False
        return twin

    def solve(self, cost: Cost, working: Mask) -> Proposal:
        """Pivot to the optimum over the working set."""
        l1 = np.asarray(cost.l1, dtype=float).ravel()
        costs, n = Costs(l1, self._ridge, working.ravel().nonzero()[0]), self._problem.n
        try:
            if not self._is_solved_by_jumps(costs):
                self._pivot(costs)
            if self._state.size.item(0) >= n and np.abs(self._state.dual).max() < 1 / n / _ZOOM:
                self._pivot_magnified(costs)
            lengths = self._scratch.lengths[: self._state.size.item(0)]
            is_frail = self._is_plain and len(lengths) and lengths[lengths.argmax()] > _LONG_EDGE**2
            if is_frail and self._refine_duals(costs) > _HIDDEN:
                self._pivot_magnified(costs)
                self._refine_duals(costs)
        except Unsolved:
            self._move_to(*_ORIGIN)
            raise
        return self._proposal()

    def _move_to(self, slots: Ints, rows: Ints, coef: Floats) -> None:
        """Start afresh at the vertex with these active slots, rows and coefficients."""
        if self._is_plain and len(slots) >= _LARGE:
            self._adopt(state_through(self._lp, slots, rows, np.ones(len(rows))))
        else:
            self._adopt(state_at(len(self._lp.y), len(self._ridge), slots, rows))
            self._state.coef[: len(coef)] = coef

    def _adopt(self, state: State) -> None:
        self._state, self._scratch = state, new_scratch(state)

    def _is_solved_by_jumps(self, costs: Costs) -> bool:
        """Pivot, and jump where that pays. Return False if pivots alone are to do the rest."""
        n, k = len(self._lp.y), self._state.size.item(0)
        if not (self._is_plain and jump.may_pay(n, len(costs.working))):
            return False
        dual = self._state.dual.copy()  # the last optimum's are a better guess than a vertex's
        # A few pivots settle a small change, and find the duals that tell of a large one.
        if self._pivot(costs, jump.price(n, k) // 32):
            return True
        before = self._state
        try:
            for _ in range(_MOST_JUMPS):
                if jump.pays(self._lp, costs, self._state):
                    if (state := jump.jump(self._lp, costs, self._state, dual)) is None:
                        return False
                    self._adopt(state)
                if self._pivot(costs, jump.price(n, self._state.size.item(0))):
                    return True
                dual = self._state.dual
        except Unsolved:  # a bad jump must cost only time
            self._adopt(before)
        return False

    def _pivot(self, costs: Costs, pause_after: float = np.inf) -> bool:
        """Run the kernel until it is optimal, or for about so many pivots. Return whether it is."""
        n_rows, n_working = len(self._lp.y), len(costs.working)
        if self._scratch.cancelled is not (flag := cancel_flag()):  # an engine outlives a task
            self._scratch = self._scratch._replace(cancelled=flag)
        # This limit is only a guard against cycling.
        pivots_left = 5000 + 300 * min(n_rows, n_working + self._state.size.item(0))
        while pivots_left > 0:
            room = len(self._state.slots)
            # A pivot reads the active columns and updates the inverse. About one in four also
            # prices the whole working set.
            work_per_pivot = n_rows * (room + n_working / 4) + room**2
            budget = int(min(max(_WORK_PER_CALL / work_per_pivot, 8), 2000, pause_after))
            status = self._optimize(self._lp, costs, self._state, self._scratch, budget)
            stop_if_cancelled()
            if status == OPTIMAL:
                return True
            if status == STUCK:
                raise Unsolved("the vertex became singular")
            if status == FULL:
                self._make_room()
            elif status == BARRED:
                self._move_to(*_ORIGIN)
            elif (pause_after := pause_after - budget) < 1:
                return False
            pivots_left -= budget if status == PAUSED else 1
        raise Unsolved("too many pivots")

    def _pivot_magnified(self, costs: Costs) -> None:
        """Go on with the objective multiplied, and so with a finer tolerance.

        A fit through every row under a slight penalty has duals near the kernel's tolerance.
        """
        lp = self._lp
        self._lp = lp._replace(lower=_ZOOM * lp.lower, upper=_ZOOM * lp.upper)
        self._state.known[FRESH] = False
        try:
            self._pivot(Costs(_ZOOM * costs.l1, _ZOOM * costs.ridge, costs.working))
        finally:
            self._lp, self._state.known[FRESH] = lp, False
        self._state.dual[:] /= _ZOOM

    def _refine_duals(self, costs: Costs) -> float:
        """Correct the interpolated rows' duals, and return the most that a slot passes its cost.

        Nearly collinear columns make the edges long. The inverse then leaves rounding in the duals,
        and an edge that descends can seem level. Their huge coefficients multiply both in the gap.
        """
        k, state, columns = self._state.size[0], self._state, self._lp.columns
        miss = costs.l1[state.slots[:k]] * state.sign[:k] - columns[state.slots[:k]] @ state.dual
        state.dual[state.rows[:k]] += state.inverse[:k, :k] @ miss
        excess = np.abs(columns[costs.working] @ state.dual) - costs.l1[costs.working]
        return float(excess.max(initial=0.0))

    def _make_room(self) -> None:
        self._adopt(enlarged(self._state))

    def _proposal(self) -> Proposal:
        """Read the coefficients and multipliers that the kernel left at an optimum."""
        problem, k = self._problem, self._state.size.item(0)
        coef = np.zeros(problem.coef_shape)
        taus, n = len(coef), len(problem.y)
        coef.put(self._state.slots[:k], self._scratch.move[:k])
        dual = self._state.dual.reshape(2 * taus - 1, -1).copy()
        crossing = dual[taus:, :n] if taus > 1 else None
        shape = None if problem.shape is None else dual[:taus, n:]
        return Proposal(coef, dual[:taus, :n], crossing=crossing, shape=shape)


class RidgeSimplex(Simplex):
    """The simplex for costs with a ridge term, which may differ from slot to slot."""

    tolerance = INTERIOR_GAP  # only an interior point could take over
    _optimize = staticmethod(entry(quadratic.optimize))
    _ends_at_vertices = _is_too_dense = False

    def solve(self, cost: Cost, working: Mask) -> Proposal:
        """Descend to the optimum over the working set."""
        if self._is_too_dense:
            raise Unsolved("far more columns are nonzero than there are rows")
        assert cost.ridge is not None
        active = self._state.slots[: self._state.size[0]]
        before, self._ridge = self._ridge[active], np.asarray(cost.ridge, dtype=float).ravel()
        now = self._ridge[active]
        # The free directions stay valid only if the ridge has changed by a common factor.
        if (np.abs(now * before.sum() - before * now.sum()) > 1e-12 * now * before.sum()).any():
            self._state.size[1], self._state.known[FRESH] = STALE, False
        found = super().solve(cost, working)
        # Among many ties, a stiff ridge can turn the jitter into duals that leave their bounds.
        lp, dual = self._lp, self._state.dual
        if np.maximum(lp.lower - dual, dual - lp.upper).max() > 1e-13:
            self._lp = lp._replace(jittered=lp.y + JITTER / 1000 * jitter(len(lp.y)))
            self._state.known[FRESH] = False
            found = super().solve(cost, working)
        return found

    def _make_room(self) -> None:
        # A pivot costs k squared, so CVXPY is then the faster.
        if self._state.size[0] > len(self._lp.y) + _MOST_SPARE_SLOTS:
            self._is_too_dense = True
            raise Unsolved("far more columns are nonzero than there are rows")
        super()._make_room()
