"""Fit one problem again under many draws of weights, each of which moves the fit a little.

The draws of a batch lie along the tau axis of one problem. So they share a band, whose far rows are
summed in one product, and one certificate (Chernozhukov, Fernandez-Val and Melly 2022).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.problem import Cost, Problem, Solution
from .band import shared_rows
from .certificate import LEAST_OBJECTIVE, certify, gradient_of, worst_of
from .choice import Backend, choose_engines
from .engine import Demands, Proposal, Unsolved, Vertex
from .far_rows import FarRows
from .solver import Solver
from .subproblem import Subproblem


@dataclass(frozen=True)
class Refits:
    """The fit of every column of a ``problem`` at one tau, from which each draw starts.

    Attributes
    ----------
    coef, is_below
        Its (1, column) coefficients, and the rows that lie below it.
    start
        Its vertex, if a simplex found it. Without one, the draws are solved one by one.
    rows
        The band, or None for all the rows.
    """

    problem: Problem
    backend: Backend
    coef: Floats
    is_below: Mask
    start: Vertex | None
    rows: Ints | None = None

    @classmethod
    def of(cls, problem: Problem, backend: Backend) -> Refits:
        """Fit a problem that has no constraints, and guess at a band."""
        solver = Solver(problem, backend)
        return cls.after(solver, solver.solve(Cost(np.zeros(problem.coef_shape))))

    @classmethod
    def after(cls, solver: Solver, fit: Solution) -> Refits:
        """Do as `of` does, for a ``fit`` that a ``solver`` has just found."""
        problem, backend = solver.problem, solver.backend
        start = solver.vertex if problem.x.is_dense else None
        return cls(problem, backend, fit.coef, fit.residual[0] < 0, start).fitted_to(None)

    def fitted_to(self, drawn: Floats | None) -> Refits:
        """Return these with a band that suits fits like some (draw, column) ones."""
        if self.start is None:
            return self
        return replace(self, rows=shared_rows(self.problem, self.coef, self.start, drawn))

    def solve(self, factors: Floats, chances: Floats | None = None) -> Floats:
        """Return the certified (draw, column) fits under weights times (draw, row) ``factors``.

        Each draw's factors have a weighted mean of 1, as the certificate's tolerances assume. Under
        censoring each has its own (draw, row) ``chances``.
        """
        problem, free = self.problem, Cost(np.zeros(self.coef.shape))
        coef, is_done = np.repeat(self.coef, len(factors), axis=0), np.zeros(len(factors), bool)
        if self.start is not None:
            coef, is_done = self._together(factors, chances)
        for draw in np.flatnonzero(~is_done):  # one that has left the band is seldom far off
            drawn = problem.reweighted(problem.w * factors[draw])
            if chances is not None and problem.censoring is not None:
                drawn = drawn.with_censoring(replace(problem.censoring, chances=chances[draw]))
            coef[draw] = Solver(drawn, self.backend, self.start, coef[[draw]]).solve(free).coef
        return coef

    def _together(self, factors: Floats, chances: Floats | None) -> tuple[Floats, Mask]:
        """Return what the simplex finds for each draw, and a mask of those that are certified."""
        problem, part = self.problem, self._posed(factors, chances)
        cost = problem.with_roughness(Cost(np.zeros(self.coef.shape)))
        spec = choose_engines(Demands.of(problem, cost), self.backend)[0]
        engine = spec.start(part.problem.part([0]), part.inward(self.start))
        (lower, upper), working = part.problem.dual_bounds, cost.l1 < np.inf
        coef, dual = np.repeat(self.coef, len(factors), axis=0), np.zeros(lower.shape)
        is_found = np.zeros(len(factors), dtype=bool)
        if not hasattr(engine, "under"):  # the simplex only stood in for another engine
            return coef, is_found
        for draw in range(len(factors)):
            with suppress(Unsolved):
                found = engine.under(lower[draw], upper[draw]).solve(cost, working)
                coef[draw], dual[draw], is_found[draw] = found.coef, found.dual, True
        if part.far is not None:
            is_found &= part.far.holds(coef)
        if is_found.all():
            return coef, is_found & _is_certified(part, coef, dual, engine.tolerance)
        if is_found.any():
            part = self._posed(factors[is_found], None if chances is None else chances[is_found])
            is_found &= _is_certified(part, coef[is_found], dual[is_found], engine.tolerance)
        return coef, is_found

    def _posed(self, factors: Floats, chances: Floats | None) -> Subproblem:
        """Return what the simplex is given of some draws."""
        problem = self.problem
        if self.rows is None:
            return Subproblem.whole_of(problem.drawn(factors, chances))
        if chances is None:  # the far rows then need no bounds for each draw
            far = FarRows(problem, self.rows, self.is_below, factors)
        else:
            far = FarRows(problem.drawn(factors, chances), self.rows, self.is_below)
        return Subproblem.whole_of(problem).without(far)


def _is_certified(part: Subproblem, coef: Floats, dual: Floats, tolerance: float) -> bool:
    """Whether the gaps of some draws add up to no more than is accepted from any one of them."""
    drawn = part.problem
    if part.far is not None:  # the certificate has its own sums
        dual = np.pad(dual[:, : len(part.far.rows)], ((0, 0), (0, len(coef))))
    cost, found = (
        drawn.with_roughness(Cost(np.zeros(coef.shape))),
        Proposal(coef, dual, far=part.far),
    )
    gradient = gradient_of(drawn, found)
    excess = worst_of(cost.excess(cost.net(gradient, coef)))
    solution = certify(drawn, cost, found, gradient, excess, "")
    least = np.clip(np.abs(solution.loss).min(), LEAST_OBJECTIVE, 1.0)
    return bool(solution.gap[0] <= tolerance * least)
