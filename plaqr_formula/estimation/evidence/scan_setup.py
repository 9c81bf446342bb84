"""The candidates of a design, ready to be tested at any of its taus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...core.groups import Groups
from ...core.plan import Plan
from ...design.build import Design, build
from ..record import Record
from .adjusted_tests import AdjustedTests
from .calibration import Decomposed, Dependence, Iterated, Relationship, dependence_of
from .candidates import Candidates
from .spread import SpreadModel


@dataclass(frozen=True)
class ScanSetup:
    """Every penalty group of a design as a candidate, whether or not screening kept it.

    Attributes
    ----------
    design
        The data. Its constraints play no part in the tests.
    present, kept
        As in `Preparation`: the columns of the chosen bases, and the (tau, column) ones that
        screening kept.
    seed, plan
        These choose the draws under the null, and their kind.
    spread
        The model of the response's spread, if the tests are weighted by one.
    """

    design: Design
    present: Mask
    kept: Mask
    seed: int
    plan: Plan
    spread: SpreadModel | None = None

    @cached_property
    def groups(self) -> Groups:
        """The columns of each penalty group."""
        return Groups.of(self.design.roles.group)

    @cached_property
    def dependence(self) -> Dependence:
        """How the rows depend on one another, with the shuffles that every test shares."""
        return dependence_of(len(self.design.rows), self.design.clusters, self.seed)

    @cached_property
    def relationship(self) -> Relationship | None:
        """The relationship matrices of the rows, if they have any."""
        design, penalized = self.design, self.design.roles.penalized
        if design.kinship is None:
            return None
        if not self.plan.iterative_kinship:
            return Decomposed(design.kinship, design.problem.x)
        base, tested = np.flatnonzero(self.present & ~penalized), np.flatnonzero(penalized)
        return Iterated(design.kinship, design.problem.x, base, tested, self.seed)

    @cached_property
    def _precision(self) -> Floats | None:
        return None if self.spread is None else self.spread.precision(self.design.problem)

    def candidates(self, taus: Sequence[int]) -> Candidates:
        """Return the candidates for a test at one position along tau, or jointly at several."""
        problem, density = self.design.problem.unconstrained().part(taus), None
        if (precision := self._precision) is not None:
            # These are the efficient weights: 1 / spread for a quantile, and its square for a mean.
            power = problem.loss.power
            problem = problem.reweighted(problem.w * precision**power)
            density = precision ** (2 - power)
        base = self.present & ~self.design.roles.penalized & self.kept[list(taus)].any(axis=0)
        switch, related = self.plan.gaussian_tests, self.relationship
        return Candidates(
            problem, np.flatnonzero(base), self.groups, self.dependence, switch, density, related
        )

    def candidates_in(self, coef: Floats) -> Ints:
        """Return the candidates that have a nonzero among some (tau, column) coefficients."""
        groups = np.unique(self.design.roles.group[(coef != 0).any(axis=0)])
        return groups[groups >= 0]

    def tests(self, taus: Sequence[int], coef: Floats) -> AdjustedTests:
        """Return the tests given what (tau, column) coefficients select at some of their taus."""
        return AdjustedTests(self.candidates(taus), self.candidates_in(coef[list(taus)]))


def rebuilt_design(record: Record, purpose: str) -> Design:
    """Build a finished fit's design again. An error names ``purpose`` if the fit has no data."""
    table, rows = record.data(purpose)
    design = build(record.recipe, table, rows, like=record.blueprint, same_curves=True)
    smoothing = design.scaling.standardized(record.path.smoothing, record.loss)
    return replace(design, problem=replace(design.problem, smoothing=smoothing))


def setup_of(record: Record, purpose: str) -> ScanSetup:
    """Return the setup of a finished fit's tests. ``purpose`` is as in `rebuilt_design`."""
    design, audit = rebuilt_design(record, purpose), record.audit
    spread = None if audit.spread_columns is None else SpreadModel(*audit.spread_columns)
    present, seed = np.ones(len(design.roles.group), dtype=bool), record.recipe.options.seed
    return ScanSetup(design, present, record.path.kept, seed, audit.plan, spread)
