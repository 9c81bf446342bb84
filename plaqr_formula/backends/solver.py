"""Solve on a few rows and columns, add those that the answer wrongs, and certify it on them all.

working_set.py chooses the columns, band.py the rows, and subproblem.py gives them to an engine.
"""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.problem import Cost, Problem, Solution
from ..errors import PlaqrError
from .band import BandSearch, RowBand, suits
from .ceiling import pulls, with_ceiling, without_ceiling
from .certificate import certify, gradient_of, without_stiff_rounding, worst_of
from .choice import Backend, choose_engines
from .engine import NO_ROW, Demands, Engine, EngineSpec, Proposal, Unsolved, Unsuited, Vertex
from .subproblem import Subproblem
from .working_set import ENTRY_TOLERANCE, Hint, breadth_of, first_set, grown

_SAME_OPTIMUM = 1e-9  # past this excess, the last answer is not worth a new certificate


class _Answer(NamedTuple):
    """A solution, with the proposal that it certifies and where that was found."""

    solution: Solution
    found: Proposal
    working: Mask
    band: RowBand | None


class Solver:
    """Solves one problem under a sequence of costs, starting each from the last answer.

    Parameters
    ----------
    problem
        What stays the same from solve to solve.
    backend
        The user's choice of backend.
    start
        A vertex of the same rows and columns, under any weights and at any tau.
    near
        Any (1, column) coefficients that are known to be near the first answer.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        start: Vertex | None = None,
        near: Floats | None = None,
    ) -> None:
        self.problem, self.backend = problem, backend
        # Another problem's vertex may break this one's inequalities; zero never does.
        self._start = None if problem.constrained else start
        self._engines: dict[EngineSpec, tuple[Subproblem, Engine]] = {}
        self._last: _Answer | None = None
        self._inherited: tuple[Floats, Floats] | None = None  # see `moved`
        self._per_tau: list[Solver] = []
        self._bands = BandSearch(problem, near) if backend.is_automatic and suits(problem) else None
        self._sample: tuple[Ints, Solver] | None = None
        self._bounded: Solver | None = None  # see ceiling.py

    def solve(self, cost: Cost) -> Solution:
        """Return the minimizer, or raise an error if no engine can certify one."""
        if self.problem.separates(cost):
            taus = range(len(cost.l1))
            if not self._per_tau:
                self._per_tau = [Solver(self.problem.part([t]), self.backend) for t in taus]
            return Solution.stacked([self._per_tau[t].solve(cost.row(t)) for t in taus])
        if self._bounded is None and (answer := self._first_certified(cost)) is not None:
            self._last = answer
            if self._bands is not None:
                self._bands.note(answer.solution.coef, answer.band)
            return answer.solution
        self._bounded = self._bounded or Solver(with_ceiling(self.problem), self.backend)
        return without_ceiling(self.problem, self._bounded.problem, self._bounded.solve(cost))

    def _first_certified(self, given: Cost) -> _Answer | None:
        """Try the last answer, then the best engine on bands, then each engine on all the rows.

        Return None if the best engine fails on a problem that may have no minimum.
        """
        cost, hint, failures = self.problem.with_roughness(given), None, []
        if (last := self._last) is not None:
            coef, gradient = last.solution.coef, last.solution.gradient
            hint = Hint(coef, last.working, cost.excess(cost.net(gradient, coef)))
            # It often stays optimal under SCAD and MCP, which charge a large coefficient nothing.
            if (worst := worst_of(hint.excess)) <= _SAME_OPTIMUM:
                name = last.solution.backend[0]
                same = certify(self.problem, cost, last.found, gradient, worst, name)
                if same.gap[0] <= last.solution.gap[0] + 1e-15:
                    return last._replace(solution=same)
        elif self._inherited is not None:
            coef, gradient = self._inherited
            hint = Hint(coef, cost.l1 < np.inf, cost.excess(cost.net(gradient, coef)))
        specs = choose_engines(Demands.of(self.problem, cost), self.backend)
        if self._bands is not None:
            self._start = self.vertex
            for band in self._bands.to_try(given, self._start, self._fit_sample):
                with suppress(Unsolved):
                    return self._minimize(specs[0], cost, hint, band)
                self._engines.pop(specs[0], None)  # it may have strayed far
        for spec in specs:
            try:
                return self._minimize(spec, cost, hint, None)
            except Unsolved as failure:
                if isinstance(failure, Unsuited) and spec.name == f"cvxpy:{self.backend.solver}":
                    raise PlaqrError(
                        f"solver={self.backend.solver} cannot solve this kind of problem, which "
                        "is not a linear program. Remove the option, or choose CLARABEL."
                    ) from None
                if pulls(self.problem).any():
                    return None
                if spec in self._engines:
                    failures.append(f"{spec.name}: {failure}")
        raise PlaqrError(
            f"No solver reached a certified optimum ({'; '.join(failures)}). The usual causes are "
            "nearly collinear unpenalized terms and values of wildly different size in one "
            "column: remove or transform them. Without an intercept, centre any column that lies "
            "far from zero."
        )

    def _minimize(
        self, spec: EngineSpec, cost: Cost, hint: Hint | None, band: RowBand | None
    ) -> _Answer:
        """Return one engine's certified answer, or raise `Unsolved`.

        The ``hint`` picks the first columns, and the ``band`` the first rows, or None all of them.
        """
        problem = self.problem
        if problem.restriction is not None and not spec.takes_restrictions:
            problem = replace(problem, restriction=None)
        working = first_set(problem, cost, spec, hint)
        while True:
            part, engine = self._engine_on(spec, problem, working, band)
            found = part.solve(engine, cost, working)
            # Would a column outside the working set lower the objective?
            gradient = gradient_of(problem, found)
            excess = cost.excess(cost.net(gradient, found.coef))
            worst, outside = worst_of(excess), np.where(working, -np.inf, excess)
            if worst > ENTRY_TOLERANCE and outside.max() > ENTRY_TOLERANCE:
                working = grown(working, outside, breadth_of(problem, spec))
                continue
            # Has a row outside the band changed sides?
            if self._bands and band and len(crossed := band.far.crossed(found.coef)):
                vertex = part.outward(getattr(engine, "vertex", None))
                band = self._bands.after_miss(band, found.coef, vertex, crossed)
                continue
            solution = certify(problem, cost, found, gradient, worst, spec.name)
            if solution.gap[0] > engine.tolerance and cost.ridge is not None:
                found = without_stiff_rounding(cost, found, gradient)
                worst = worst_of(cost.excess(cost.net(gradient, found.coef)))
                solution = certify(problem, cost, found, gradient, worst, spec.name)
            if solution.gap[0] <= engine.tolerance:  # a NaN is refused
                break
            if not outside.max() > 0:  # beside a tiny objective, any excess counts
                raise Unsolved(f"status {found.status}, duality gap {solution.gap[0]:.1e}")
            working = grown(working, outside, breadth_of(problem, spec))
        if self.problem.restriction is not None and not spec.takes_restrictions:
            from .cvxpy.statement import satisfies

            if not satisfies(self.problem.restriction, problem.loss.labels, solution.coef):
                raise Unsolved("the user's constraints bind")
        return _Answer(solution, found, working, band)

    def _engine_on(
        self, spec: EngineSpec, problem: Problem, working: Mask, band: RowBand | None
    ) -> tuple[Subproblem, Engine]:
        """Return an engine whose part of a ``problem`` has a ``working`` set and a ``band``."""
        far, known = band and band.far, self._engines.pop(spec, None)
        if known:
            self._engines[spec] = known  # the latest comes last
            if known[0].far is far and known[0].holds(working):
                return known
        part, start = Subproblem.whole_of(problem), band.start if band else self.vertex
        if band is not None:
            part = part.without(band.far)
        elif spec.needs_dense and not problem.x.is_dense:
            active = [] if start is None else start.slots % working.shape[1]
            needed = np.unique([0, *working.nonzero()[1], *active])  # the kernels need some column
            part = (known[0] if known else part).on_columns(needed)
        self._engines[spec] = part, spec.start(part.problem, part.inward(start))
        return self._engines[spec]

    def _fit_sample(self, cost: Cost, size: int) -> tuple[Floats, Vertex | None]:
        """Return the coefficients and the vertex of the fit to about so many random rows."""
        if self._sample is None or len(self._sample[0]) <= 0.7 * size:
            weighted, rng = np.flatnonzero(self.problem.w), np.random.default_rng(0)
            rows = np.sort(rng.choice(weighted, size, replace=False))
            self._sample = rows, Solver(self.problem.on_rows(rows), self.backend)
        rows, solver = self._sample
        coef, vertex = solver.solve(cost).coef, solver.vertex
        if vertex is None:
            return coef, None
        return coef, vertex._replace(
            rows=np.where(vertex.rows == NO_ROW, NO_ROW, rows[vertex.rows])
        )

    @property
    def vertex(self) -> Vertex | None:
        """Where the latest simplex stands, or will start. Taus that are solved apart have none."""
        for part, engine in reversed(self._engines.values()):
            if hasattr(engine, "vertex"):
                return part.outward(engine.vertex)
        return self._start

    def active_columns(self) -> Ints:
        """Return the columns that the vertex rests on, at any tau."""
        slots = np.empty(0, dtype=np.int64) if (vertex := self.vertex) is None else vertex.slots
        others = (solver.active_columns() for solver in self._per_tau)
        return np.concatenate([slots % self.problem.x.shape[1], *others])

    def fork(self) -> Solver:
        """Return a solver that goes on from here and leaves this one where it is."""
        twin = copy(self)
        twin._engines = {key: (part, copy(engine)) for key, (part, engine) in self._engines.items()}
        twin._per_tau = [solver.fork() for solver in self._per_tau]
        twin._bands = self._bands and copy(self._bands)
        twin._bounded = self._bounded and self._bounded.fork()
        twin._sample = self._sample and (self._sample[0], self._sample[1].fork())
        return twin

    def moved(self, problem: Problem, old: Subproblem, new: Subproblem) -> Solver:
        """Return a solver at the same vertex, for a ``problem`` on the ``new`` columns.

        This one is on the ``old`` columns of the same whole. The active ones must be in both.
        """
        twin = Solver(problem, self.backend)
        twin._start = start = new.inward(old.outward(self.vertex))  # it satisfies any constraints
        if self._last is not None and start is not None:
            # The last coefficients and their gradient pick the first columns and rows. A sample of
            # rows would be a far worse guide: its noise lets in columns that the whole bars.
            coef = np.zeros(problem.coef_shape)
            coef.put(start.slots, start.coef)
            twin._inherited = coef, problem.x.products(self._last.solution.dual)
            twin._bands = twin._bands and BandSearch(problem, coef)
        parts = enumerate(self._per_tau)
        twin._per_tau = [solver.moved(problem.part([t]), old, new) for t, solver in parts]
        return twin


def fit_freely(problem: Problem, backend: Backend, start: Vertex | None = None) -> Solution:
    """Fit every column without a penalty, from the vertex ``start`` if there is one."""
    return Solver(problem, backend, start).solve(Cost(np.zeros(problem.coef_shape)))
