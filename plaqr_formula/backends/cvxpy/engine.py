"""Run CVXPY's solvers on a working set and read back coefficients and multipliers."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...errors import InfeasibleError, PlaqrError, suggest
from ...problem import Cost, Floats, Ints, Mask, Problem, Solution
from ..certificate import Candidate, Unsolved, gradient_of
from .model import Program, formulate

_SETTINGS: dict[str, dict[str, Any]] = {
    "HIGHS": {
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
        "small_matrix_value": 1e-12,
        "presolve": "off",
    },
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_threads": 1},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 50_000},
    "OSQP": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 50_000, "polishing": True},
}
_CROSSING_TOLERANCE = 1e-10
_FAR = 1e4  # a response this many spreads out is drawn in; the certificate checks the true one
_LOCK = threading.Lock()  # CVXPY numbers its variables from one global counter


@cache
def _installed() -> list[str]:
    return list(cp.installed_solvers())


def check_solver(name: str) -> None:
    """Refuse a solver that CVXPY does not have."""
    if name not in _installed():
        raise PlaqrError(
            f"solver={name!r} is not an installed CVXPY solver.{suggest(name, _installed())} "
            f"Choose from {', '.join(_installed())}."
        )


def run(program: cp.Problem, solver: str) -> str:
    """Solve with a named solver at tight tolerances, and return the status."""
    try:
        with warnings.catch_warnings():
            # The certificate judges accuracy, so CVXPY's own warning adds nothing.
            warnings.filterwarnings("ignore", message="Solution may be inaccurate")
            program.solve(solver=solver, **_SETTINGS.get(solver, {}))
    except (cp.SolverError, ValueError) as error:
        raise Unsolved(str(error)) from error
    return str(program.status)


def engines(
    problem: Problem, cost: Cost, named: str | None, last: Solution | None
) -> Iterator[Cvxpy]:
    """Yield the engines to try, the user's first."""
    linear = not problem.squared and cost.ridge is None and cost.norms is None
    defaults = ["HIGHS", "CLARABEL"] if linear else ["CLARABEL", "HIGHS", "SCS"]
    for solver in dict.fromkeys([named, *defaults] if named else defaults):
        if linear and not problem.constrained:
            yield Cvxpy(problem, solver, last, dual_form=True)
        if np.abs(problem.y).max() > _FAR:
            yield Cvxpy(replace(problem, y=np.clip(problem.y, -_FAR, _FAR)), solver, last)
        yield Cvxpy(problem, solver, last)


class Cvxpy:
    """One CVXPY solver applied to one form of the problem."""

    breadth = 15

    def __init__(
        self, problem: Problem, solver: str, last: Solution | None, dual_form: bool = False
    ) -> None:
        self.name = f"cvxpy:{solver}"
        self.tolerance = 1e-8 if solver == "HIGHS" else 5e-7
        self._problem, self._solver, self._dual_form = problem, solver, dual_form
        self._ordered = np.zeros((len(problem.taus) - 1, len(problem.y)), dtype=bool)
        if problem.noncrossing and last is not None:
            self._ordered = (np.diff(last.residual, axis=0) > -0.02) & (problem.w > 0)

    def fork(self) -> Cvxpy:
        """Return itself: it keeps no state that a later solve could spoil."""
        return self

    def solve(self, cost: Cost, working: Mask) -> Candidate:
        """Minimize over the working set, adding crossing rows until none is left."""
        problem = self._problem
        # CVXPY has no empty variables, so a tau without columns gets one that may be held at 0.
        columns = [np.flatnonzero(row) if row.any() else np.zeros(1, np.int64) for row in working]
        while True:
            with _LOCK:
                if self._dual_form and working.any():
                    found = self._solve_dual(cost, columns[0])
                else:
                    found = self._solve_primal(cost, columns)
            if not problem.noncrossing:
                break
            slack = np.diff(problem.fitted(found.coef), axis=0)
            if not ((slack < -_CROSSING_TOLERANCE) & (problem.w > 0) & ~self._ordered).any():
                break
            self._ordered |= (slack < 0.02) & (problem.w > 0)
        return self._with_exact_zeros(found, cost)

    def _solve_dual(self, cost: Cost, used: Ints) -> Candidate:
        """Solve the weighted lasso's dual LP: its basis has a row per column, not per datum."""
        problem = self._problem
        rows, n = np.flatnonzero(problem.w), problem.n
        w, l1, tau = n * problem.w[rows], n * cost.l1[0, used], problem.taus[0]
        bounds = [np.concatenate([(tau - 1) * w, -l1]), np.concatenate([tau * w, l1])]
        variable = cp.Variable(n + len(used), bounds=bounds)
        matrix = sparse.hstack(
            [sparse.csc_array(problem.x[np.ix_(rows, used)].T), -sparse.eye_array(len(used))]
        )
        balance = matrix.tocsc() @ variable == 0
        gain = np.concatenate([problem.y[rows], np.zeros(len(used))])
        status = self._run(cp.Problem(cp.Minimize(-gain @ variable), [balance]))
        coef, dual = np.zeros(cost.l1.shape), np.zeros((1, len(problem.y)))
        coef[0, used] = balance.dual_value
        dual[0, rows] = np.asarray(variable.value)[:n] / n
        return Candidate(coef, dual, status)

    def _solve_primal(self, cost: Cost, columns: list[Ints]) -> Candidate:
        problem = self._problem
        variables = [cp.Variable(len(used)) for used in columns]
        program = formulate(problem, cost, columns, variables, self._ordered)
        # Times n, the costs are near one, which is what solvers' tolerances assume.
        status = self._run(program.problem(problem.n))
        coef = np.zeros(cost.l1.shape)
        for t, used in enumerate(columns):
            coef[t, used] = variables[t].value
        coef[cost.l1 == np.inf] = 0.0
        return self._with_multipliers(coef, program, status)

    def _with_multipliers(self, coef: Floats, program: Program, status: str) -> Candidate:
        problem = self._problem

        def values(constraints: list[Any]) -> Floats:
            return np.array([np.ravel(c.dual_value) for c in constraints]) / problem.n

        dual = np.zeros((len(coef), len(problem.y)))
        dual[:, problem.w > 0] = -values(program.fit)
        crossing = None
        if program.crossing:
            crossing = np.zeros(self._ordered.shape)
            stacked = np.concatenate([np.ravel(c.dual_value) for c in program.crossing])
            crossing[self._ordered] = stacked / problem.n
            # Crossing rows sit on the residuals, so the fit rows' duals include them.
            dual[1:] -= crossing
            dual[:-1] += crossing
        if not problem.squared:
            # Rounding in a dual would be multiplied by an outlier's huge residual.
            upper = np.array(problem.taus)[:, None] * problem.w
            residual = problem.y - problem.fitted(coef)
            dual = np.where(np.abs(residual) > 10, upper - problem.w * (residual < 0), dual)
        shape = values(program.shape) if program.shape else None
        link = -values(program.link) if program.link else None
        return Candidate(coef, dual, status, crossing, shape, link)

    def _run(self, program: cp.Problem) -> str:
        status = run(program, self._solver)
        if status == cp.INFEASIBLE and self._problem.restriction is not None:
            raise InfeasibleError(
                "The constraints are infeasible together with the model's own (noncrossing, "
                "shape, or a constant or aliased column held at zero). Remove or relax one."
            )
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise Unsolved(f"status {status}")
        return status

    def _with_exact_zeros(self, found: Candidate, cost: Cost) -> Candidate:
        """Of a coefficient and the slack in its dual bound, the smaller is the true zero."""
        slack = -cost.excess(gradient_of(self._problem, found))
        size = np.abs(found.coef)
        if cost.norms is not None:
            norms = cost.norms.of(found.coef)[cost.norms.group]
            size = np.where(cost.norms.group < 0, size, norms)
        rounding = 1e-12 if self._solver == "HIGHS" else 1e-9
        zero = (size < rounding) | ((size < slack) & (size < 1e-5))
        return replace(found, coef=np.where(zero, 0.0, found.coef))
