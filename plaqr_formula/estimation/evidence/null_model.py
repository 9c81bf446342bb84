"""A model fitted without a penalty: its scores, and what it leaves of each candidate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...backends import Backend, Solver
from ...core.aliasing import dependent_columns
from ...core.arrays import Floats, Ints, Mask
from ...core.problem import Cost
from ..chances import redistributed
from .calibration import Directions, NullDraws
from .calibration.tails import by_kurtosis
from .candidates import Candidates
from .effect_sizes import EffectSizes, sparsity_of
from .polygenic_offset import polygenic_offset
from .score_test import ScoreTest
from .scores import rank_scores

_PROHIBITIVE = 1e6  # a cost that drives a coefficient to zero, and keeps the solver's warm start


class Without(NamedTuple):
    """A chosen candidate's directions, and the (tau, row) fit of the model without it."""

    directions: Directions
    residual: Floats
    scores: Floats


class NullModel:
    """The model given which every candidate is tested.

    It estimates any censoring from its own columns. A candidate's sum of scores is then a weighted
    log-rank statistic, whose mean is zero even if the censoring depends on that candidate.

    Parameters
    ----------
    candidates
        The data, and the columns that every model holds.
    chosen
        The candidates that are in this one. Each is tested given the rest of it.
    scores
        The (tau, row) scores, if they are not to be those of the model's own fit.
    """

    def __init__(
        self, candidates: Candidates, chosen: Iterable[int] = (), scores: Floats | None = None
    ) -> None:
        self.candidates, self.chosen = candidates, np.array(sorted(chosen), dtype=np.int64)
        problem, calibration = candidates.problem, candidates.calibration
        shrunken, root = calibration.random_effects.columns, np.sqrt(candidates.weights)[:, None]
        free = candidates.base[~np.isin(candidates.base, shrunken)]
        columns = np.append(free, candidates.groups.columns(self.chosen))
        rooted = calibration.whitened_columns(problem.x.take(columns)) * root
        kept = np.delete(np.arange(len(columns)), dependent_columns(rooted))
        # The scores are orthogonal to the first columns. The shrunken ones follow them.
        self.columns = np.append(columns[kept], shrunken)
        basis, self._triangle = np.linalg.qr(rooted[:, kept])
        self.test = ScoreTest(
            basis / root, candidates.weights, problem.w, calibration, candidates.is_gaussian
        )
        self.problem = redistributed(problem.on_columns(self.columns))
        self._added = np.zeros(len(root))
        # The user's backend does not apply, since the many small refits need the warm simplex.
        self._solver = Solver(self.problem, Backend())
        self.residual, self.scores = self._fit(self._solver, np.ones(len(self.columns), bool))
        if scores is not None:
            self.scores = scores
        elif candidates.takes_offset:
            self._take_offset()
        calibration = candidates.calibration_of(self.scores, self.test.span)
        self.test = replace(self.test, calibration=calibration)

    def _take_offset(self) -> None:
        """Among related rows, fit again with their `polygenic_offset`, if that sharpens the fit.

        It may not in a long tail, or where relatives are alike only at other quantiles.
        """
        related, problem, test = self.candidates.relationship, self.problem, self.test
        if related is None or not test.calibration.has_rank_scores:
            return
        if np.isnan(before := sparsity_of(problem, test, self.residual)):
            return
        if (offset := polygenic_offset(related, problem, test, self.residual[0])) is None:
            return
        problem = replace(problem, y=problem.y - offset)
        solver = Solver(problem, Backend())
        residual, scores = self._fit(solver, np.ones(len(self.columns), bool))
        if (after := sparsity_of(problem, test, residual)) < before:
            # The model's random effects take their part of the offset, as they do of any score.
            shrink = test.calibration.whitened_columns
            self._added = shrink(shrink(offset[:, None]))[:, 0] * test.densities / after
            self.problem, self._solver = problem, solver
            self.residual, self.scores = residual, scores + self._added

    def effect_sizes(self, residual: Floats) -> EffectSizes:
        """Return what gives the effects, for the (tau, row) residuals of this model or a part."""
        found = sparsity_of(self.problem, self.test, residual)
        return EffectSizes(residual[0], self.problem.slope_bounds, self._added, found)

    @property
    def heritability(self) -> float:
        """The share of the scores' variance that kinship explains."""
        polygenic = self.test.calibration.polygenic
        return polygenic.heritability if polygenic else 0.0

    def _fit(self, solver: Solver, in_model: Mask) -> tuple[Floats, Floats]:
        """Return the (tau, row) residuals and scores of a fit on some of the model's columns."""
        problem = solver.problem
        if not len(in_model):
            residual = np.tile(problem.y, (len(problem.loss), 1))
            return residual, problem.slopes(residual) + self._added
        costs = np.where(in_model, 0.0, _PROHIBITIVE)
        solution = solver.solve(Cost(np.tile(costs, (len(problem.loss), 1))))
        return solution.residual, rank_scores(problem, solution, in_model) + self._added

    @cached_property
    def inside(self) -> list[Without]:
        """What the test of each chosen candidate needs."""
        found, basis = [], self.test.basis
        n, rank = basis.shape
        for candidate in self.chosen.tolist():
            dropped = np.isin(self.columns, self.candidates.groups.columns([candidate]))
            rest, span = np.zeros((n, 1)), self.test.span
            if dropped.any():
                # With Z = QR, the columns of Q R^-T are what the others leave of each column.
                units = np.eye(rank)[:, dropped[:rank]]
                inverse = linalg.solve_triangular(self._triangle, units, trans="T")
                rest = basis @ (inverse / np.linalg.norm(inverse, axis=0))
                span = span @ linalg.null_space(inverse.T)
            widths = np.array([rest.shape[1]])
            directions = self.test.directions(np.array([candidate]), rest, widths, span)
            found.append(Without(directions, *self._fit(self._solver_for(~dropped), ~dropped)))
        return found

    def _solver_for(self, in_model: Mask) -> Solver:
        """Return a solver for some of the model's columns, with any censoring as they see it."""
        if self.problem.censoring is None:
            return self._solver.fork()
        return Solver(redistributed(self.problem, np.flatnonzero(in_model)), Backend())

    @cached_property
    def others(self) -> Ints:
        """The candidates that are not in the model."""
        return np.delete(np.arange(len(self.candidates)), self.chosen)

    def outside(self, others: Ints) -> Iterator[Directions]:
        """Yield the directions of some of the `others`, a batch at a time."""
        for part in self.candidates.batches(others):
            yield self.test.outside(*self.candidates.block(part))

    def p_values(self, scores: Floats) -> Floats:
        """Test the `others` against each row of (vector, row) scores by itself, without draws."""
        parts = []
        for directions in self.outside(self.others):
            leverages = np.add.reduceat(directions.vectors**2, directions.starts, axis=1)
            forms = np.array([self.test(directions, row[None], False).forms for row in scores])
            parts.append(by_kurtosis(forms * self.test.residual_share, leverages, scores))
        return np.hstack(parts)

    def variance_of(self, vectors: Floats) -> Floats:
        """Return the variance of each (row, vector) weighted sum of the first tau's scores."""
        rows, scores = self.candidates.dependence, self.scores[:1]
        squares = (vectors**2).sum(axis=0)
        sizes = squares * self.test.calibration.excess(vectors / np.sqrt(squares))
        if rows.serial:
            return np.asarray(np.mean(scores**2) * rows.design_effects(scores, vectors) * sizes)
        variance = rows.variance(rows.components(scores), rows.exposure(vectors) / squares)
        return np.asarray(variance[0] * sizes)

    @cached_property
    def whitened_scores(self) -> Any:
        """The scores to draw from. Single precision is twice as fast, and ample for ranking."""
        calibration = self.test.calibration
        white = calibration.whitened_scores(self.scores, self.test.span)
        return calibration.uncorrelated(white).astype(np.float32)

    def sized(self, batch: Floats) -> NullDraws:
        """Return a batch of draws from `whitened_scores`, with their variances given the model."""
        return NullDraws.of(batch, self._span, self.candidates.dependence)

    @cached_property
    def _span(self) -> Any:
        """An orthonormal basis of what the scores are orthogonal to."""
        basis, weights, w = self.test.basis, self.candidates.weights, self.problem.w
        if np.ptp(weights) or np.ptp(w):
            return np.linalg.qr(basis * w[:, None])[0].astype(np.float32)
        return (basis * np.sqrt(weights)[:, None]).astype(np.float32)
