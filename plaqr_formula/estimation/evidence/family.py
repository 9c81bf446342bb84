"""The candidates that are tested together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ...core.arrays import Floats, Ints
from ...core.groups import Groups
from ...core.problem import Problem
from .shrinkage import Shrinkage
from .shuffles import Shuffles


@dataclass(frozen=True)
class Family:
    """The candidates whose tests are adjusted together.

    Attributes
    ----------
    problem
        Unconstrained, at one tau, or at several that are tested jointly.
    base
        The columns that every model holds.
    candidates
        The columns of each.
    shuffles
        How the rows may be rearranged.
    density
        A number in proportion to each row's density at its quantile, if that is known to vary.
    """

    problem: Problem
    base: Ints
    candidates: Groups
    shuffles: Shuffles
    density: Floats | None = None

    @cached_property
    def weights(self) -> Floats:
        """The rows' weights in a projection on a model."""
        weights = self.problem.w if self.density is None else self.problem.w * self.density
        return weights / weights.sum()

    @cached_property
    def shrinkage(self) -> Shrinkage:
        """What the penalized curves among the ``base`` columns absorb."""
        return Shrinkage.of(self.problem, self.base, self.weights)
