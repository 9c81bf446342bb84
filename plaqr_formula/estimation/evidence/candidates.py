"""The candidates that are tested together, and a pass over their columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ...backends import Backend, fit_freely
from ...core.arrays import Floats, Ints
from ...core.columns import DenseColumns
from ...core.groups import Groups
from ...core.problem import Problem
from ...core.scale import rough_densities
from ...parallel import Runner
from .calibration import Calibration, Dependence, RandomEffects, Relationship
from .scores import relative_variances

T = TypeVar("T")

_CELLS_PER_BATCH = 1_000_000
_MOST_PER_BATCH = 512  # the shuffled statistics of this many columns stay in the cache


@dataclass(frozen=True)
class Candidates:
    """The candidates whose tests are adjusted together.

    Attributes
    ----------
    problem
        Unconstrained, at one tau, or at several that are tested jointly.
    base
        The columns that every model holds.
    groups
        The columns of each candidate.
    dependence
        How the rows depend on one another.
    is_gaussian
        The switch `Plan.gaussian_tests`.
    density
        A number in proportion to each row's density at its quantile, if that is known to vary.
    relationship, takes_offset
        How the rows are related, if they are, and whether models then take a `polygenic_offset`.
    """

    problem: Problem
    base: Ints
    groups: Groups
    dependence: Dependence
    is_gaussian: bool = False
    density: Floats | None = None
    relationship: Relationship | None = None
    takes_offset: bool = True

    @classmethod
    def beside(
        cls, model: Problem, blocks: Sequence[Floats], dependence: Dependence, pilot: float | None
    ) -> Candidates:
        """Make each (row, column) block a candidate to be added to all the columns of a ``model``.

        The rows' densities come from that model's fit at the quantile ``pilot``, if one is given.
        """
        base, widths = np.arange(model.x.shape[1]), np.array([block.shape[1] for block in blocks])
        x = DenseColumns(np.asfortranarray(np.hstack([model.x.take(), *blocks])))
        problem, density = replace(model, x=x), None
        if pilot is not None and len(base):
            fit = fit_freely(problem.at_quantiles(pilot).on_columns(base), Backend())
            density = rough_densities(fit.residual[0])
        groups = Groups(len(base) + np.arange(widths.sum()), widths)
        return cls(problem, base, groups, dependence, density=density)

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def weights(self) -> Floats:
        """The rows' weights in a projection on a model."""
        weights = self.problem.w if self.density is None else self.problem.w * self.density
        return weights / weights.sum()

    @cached_property
    def calibration(self) -> Calibration:
        """The law of the scores of any model that holds the ``base`` columns, but for kinship."""
        effects = RandomEffects.of(self.problem, self.base, self.weights)
        return Calibration(effects, self.dependence, self.problem.loss.is_piecewise_linear)

    def calibration_of(self, scores: Floats, span: Floats) -> Calibration:
        """Return the law of one model's (tau, row) scores. ``span`` is as in `Directions`."""
        calibration = replace(self.calibration, variances=relative_variances(self.problem, scores))
        if (related := self.relationship) is None:
            return calibration
        scores = calibration.uncorrelated(calibration.random_effects.of_scores(scores))
        polygenic, matrix_of = related.fitted(scores.T, span), related.matrix_of[self.groups.first]
        return replace(calibration, polygenic=polygenic, matrix_of=matrix_of)

    def batches(self, which: Ints) -> list[Ints]:
        """Divide some candidates so that each batch makes a small block."""
        size = min(max(_CELLS_PER_BATCH // len(self.weights), 1), _MOST_PER_BATCH)
        cuts = np.flatnonzero(np.diff(np.cumsum(self.groups.widths[which]) // size)) + 1
        return [part for part in np.split(which, cuts) if len(part)]

    def block(self, which: Ints) -> tuple[Ints, Floats, Ints]:
        """Return some candidates, their columns, and the number that each has."""
        return which, self.problem.x.take(self.groups.columns(which)), self.groups.widths[which]

    def map(
        self, task: Callable[[Ints, Floats, Ints], T], which: Ints, runner: Runner
    ) -> tuple[list[T], Ints]:
        """Run a task, where the data are stored, on each `block` of the candidates ``which``.

        Returns the results, and the order that sorts their candidates once they are joined.
        """
        x, groups = self.problem.x, self.groups
        singles = which[groups.widths[which] == 1]
        owner = np.zeros(x.shape[1], dtype=np.int64)
        owner[groups.first[singles]] = singles
        found = x.map(partial(_on_singles, task, owner), groups.first[singles], runner)
        # A group's columns may lie far apart, so they are gathered here.
        wide = self.batches(which[groups.widths[which] > 1])
        found += [(part, task(*self.block(part))) for part in wide]
        order = np.argsort(np.concatenate([singles[:0], *(part for part, _ in found)]))
        return [result for _, result in found], order


def _on_singles(
    task: Callable[[Ints, Floats, Ints], T], owner: Ints, columns: Ints, x: Floats
) -> tuple[Ints, T]:
    return owner[columns], task(owner[columns], x, np.ones(len(columns), dtype=np.int64))
