"""The candidates of a design, ready to be tested at any of its taus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...core.groups import Groups
from ...core.plan import Plan
from ...design.build import Design, build
from ..record import Record
from .adjusted_tests import AdjustedTests
from .calibration import Decomposed, Dependence, Iterated, Relationship, block_length, dependence_of
from .candidates import Candidates
from .null_model import NullModel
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
    block
        Under ``time=``, the length of a block, once `with_block` has chosen it.
    """

    design: Design
    present: Mask
    kept: Mask
    seed: int
    plan: Plan
    spread: SpreadModel | None = None
    block: int | None = None

    @cached_property
    def groups(self) -> Groups:
        """The columns of each penalty group."""
        return Groups.of(self.design.roles.group)

    @cached_property
    def dependence(self) -> Dependence:
        """How the rows depend on one another, with the shuffles that every test shares."""
        design = self.design
        return dependence_of(len(design.rows), design.clusters, self.seed, design.times, self.block)

    def with_block(self, coef: Floats | None = None) -> ScanSetup:
        """Choose any block, for (tau, column) coefficients or else for the unpenalized terms."""
        if (times := self.design.times) is None:
            return self
        problem = self.design.problem
        if coef is None:
            null = NullModel(self.candidates(range(len(problem.loss))))
            residual, columns = null.residual, null.columns
            problem = self.design.with_censoring(null.problem.censoring).problem
        else:
            residual, columns = problem.residual(coef), np.flatnonzero(coef.any(axis=0))
        return replace(self, block=block_length(problem, residual, columns, times))

    def with_time_noted(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Add to a result's attributes how it allows for any dependence in time."""
        if self.block is None:
            return attrs
        notes = [attrs.get("note", ""), self.dependence.note, *self.dependence.doubts]
        return {**attrs, "block": self.block, "note": " ".join(notes).strip()}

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
    return ScanSetup(design, present, record.path.kept, seed, audit.plan, spread, audit.block)
