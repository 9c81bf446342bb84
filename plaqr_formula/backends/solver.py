"""Choose engines, grow working sets, and accept only certified answers."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from ..core.problem import Cost, Floats, Ints, Mask, Problem, Solution
from ..errors import PlaqrError
from .certificate import Engine, Unsolved, certify, gradient_of

Vertex = tuple[Ints, Ints]

_ENTRY_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Backend:
    """The user's choice of backend and of CVXPY solver."""

    name: str = "auto"
    solver: str | None = None

    def native(self, problem: Problem, *, ridge: bool, euclidean: bool) -> bool:
        """Whether one of the library's own engines takes this kind of problem first."""
        if self.name == "cvxpy" or self.solver is not None or euclidean:
            return False
        return problem.shape is None if problem.squared else not ridge


class Solver:
    """Solves one problem under a sequence of costs, each warm-started from the last.

    ``start`` is a vertex of the same columns and rows under any weights or tau.
    """

    def __init__(self, problem: Problem, backend: Backend, start: Vertex | None = None) -> None:
        self.problem = problem
        self.backend = backend
        self._start = start
        self._native: Engine | None = None
        self._general: dict[bool, list[Engine]] = {}
        self._last: Solution | None = None
        self._working: Mask | None = None
        self._parts: list[Solver] = []

    def fork(self) -> Solver:
        """Return a solver that goes on from here and leaves this one where it is."""
        twin = copy(self)
        twin._native = None if self._native is None else self._native.fork()
        twin._general = {key: [e.fork() for e in row] for key, row in self._general.items()}
        twin._parts = [part.fork() for part in self._parts]
        return twin

    @property
    def vertex(self) -> Vertex | None:
        """The simplex's current columns and interpolated rows, if it has run on one tau."""
        return getattr(self._native, "vertex", None)

    def solve(self, cost: Cost) -> Solution:
        """Return the minimizer, or raise if no engine can certify one."""
        problem = self.problem
        if len(problem.taus) > 1 and not problem.couples_taus and cost.norms is None:
            return self._solve_apart(cost)
        self._last = self._solve_natively(cost) or self._solve_by_cvxpy(cost)
        return self._last

    def _solve_apart(self, cost: Cost) -> Solution:
        if not self._parts:
            self._parts = [Solver(self.problem.at(tau), self.backend) for tau in self.problem.taus]
        parts = [part.solve(cost.row(t)) for t, part in enumerate(self._parts)]
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Solution))
        return Solution(
            *(sum(c, ()) if isinstance(c[0], tuple) else np.concatenate(c) for c in columns)  # type: ignore[arg-type]
        )

    def _solve_natively(self, cost: Cost) -> Solution | None:
        """Solve without the user's constraints; where they turn out slack, that is the answer."""
        restriction = self.problem.restriction
        problem = self.problem if restriction is None else replace(self.problem, restriction=None)
        ridge, euclidean = cost.ridge is not None, cost.norms is not None
        if not self.backend.native(problem, ridge=ridge, euclidean=euclidean):
            return None
        if self._native is None:
            self._native = _native_engine(problem, self._start)
        try:
            solution = self._run(self._native, problem, cost)
        except Unsolved:
            return None
        if restriction is not None:
            from .cvxpy.statement import satisfies

            if not satisfies(restriction, problem.taus, solution.coef):
                return None
        return solution

    def _solve_by_cvxpy(self, cost: Cost) -> Solution:
        from .cvxpy import engines
        from .cvxpy.run import Unsuited

        linear = not self.problem.squared and cost.ridge is None and cost.norms is None
        if linear not in self._general:
            self._general[linear] = engines(self.problem, self.backend.solver, linear=linear)
        failures = []
        for engine in self._general[linear]:
            try:
                return self._run(engine, self.problem, cost)
            except Unsolved as failure:
                if isinstance(failure, Unsuited) and engine.name == f"cvxpy:{self.backend.solver}":
                    raise PlaqrError(
                        f"solver={self.backend.solver} cannot solve this kind of problem, which "
                        "is not a linear program. Remove the option, or choose CLARABEL."
                    ) from None
                failures.append(f"{engine.name}: {failure}")
        raise PlaqrError(
            f"No solver reached a certified optimum ({'; '.join(failures)}). The usual causes are "
            "nearly collinear unpenalized terms and values of wildly different size in one "
            "column: remove or transform them."
        )

    def _run(self, engine: Engine, problem: Problem, cost: Cost) -> Solution:
        """Solve on a working set, adding the cells that break optimality until none does."""
        working = self._first_working_set(cost, engine.breadth)
        while True:
            found = engine.solve(cost, working)
            gradient = gradient_of(problem, found)
            excess = cost.excess(gradient)
            if not excess.max() > _ENTRY_TOLERANCE:
                break
            outside = np.where(working, -np.inf, excess)
            if not outside.max() > _ENTRY_TOLERANCE:
                break
            working = working | _largest(outside, max(engine.breadth, int(working.sum()) // 4))
        self._working = working
        solution = certify(problem, cost, found, gradient, excess, engine.name)
        if not solution.gap[0] <= engine.tolerance:
            raise Unsolved(f"status {found.status}, duality gap {solution.gap[0]:.1e}")
        return solution

    def _first_working_set(self, cost: Cost, breadth: int) -> Mask:
        allowed = cost.l1 < np.inf
        if cost.l1.size <= 2 * breadth:
            return allowed
        working = cost.free()
        if self.problem.restriction is not None:
            working[:, self.problem.restriction.columns] = True
        if self._last is None:
            return working & allowed
        working |= self._last.coef != 0
        excess = cost.excess(self._last.gradient)
        size = int(np.count_nonzero(working))
        # Keeping the last set spares the choosing, and spares CVXPY a compilation.
        last = self._working
        compact = last is not None and np.count_nonzero(last) <= 2 * (size + breadth)
        if last is not None and compact and not ((working | (excess > 0)) & ~last).any():
            return last & allowed
        working |= _largest(np.where(working, -np.inf, excess), breadth + size // 2)
        return working & allowed


def _largest(score: Floats, number: int) -> Mask:
    """Mark the highest finite scores. Ties all come in, so that a group is never split."""
    flat = score.ravel()
    cut = np.partition(flat, -number)[-number] if number < len(flat) else -np.inf
    return score >= cut if cut > -np.inf else score > cut


def _native_engine(problem: Problem, start: Vertex | None) -> Engine:
    if problem.squared:
        from .active_set import ActiveSet

        return ActiveSet(problem)
    from .simplex.engine import Simplex

    return Simplex(problem, start)
