"""The law of a model's scores under the null: all that a test needs to know of the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ....core.arrays import Floats, Ints, Mask
from .dependence import Components, Dependence, Directions
from .random_effects import RandomEffects
from .relationship import WHOLE, Polygenic

_NEAR_NORMAL = 1.9  # nearer zero than this, the normal law is good enough


@dataclass(frozen=True)
class Calibration:
    """Turns sums of scores into statistics and p-values.

    Attributes
    ----------
    random_effects, dependence
        What is undone by whitening the rows, and how they depend after that.
    has_rank_scores
        Whether the scores are those of a quantile, and not residuals.
    polygenic, matrix_of
        Under kinship, the covariance of one model's scores, and the number of each candidate's K.
    variances
        Under censoring, each (tau, row) score's variance over their mean.
    """

    random_effects: RandomEffects
    dependence: Dependence
    has_rank_scores: bool
    polygenic: Polygenic | None = None
    matrix_of: Ints | None = None
    variances: Floats | None = None

    @property
    def whitens(self) -> bool:
        """Whether the rows are whitened at all."""
        return len(self.random_effects.columns) > 0 or self.polygenic is not None

    def whitened_columns(self, x: Floats) -> Floats:
        """Return (row, column) values without what the model's random effects would absorb."""
        return self.random_effects.of_columns(x)

    def by_matrix(self, candidates: Ints) -> list[tuple[int, Mask]]:
        """Return the number of each K under which some ``candidates`` are tested, with a mask."""
        if self.matrix_of is None:
            return [(WHOLE, np.ones(len(candidates), dtype=bool))]
        matrices = self.matrix_of[candidates]
        return [(matrix, matrices == matrix) for matrix in np.unique(matrices).tolist()]

    def unrelated(self, x: Floats, span: Floats, matrix: int = WHOLE) -> Floats:
        """Undo any kinship in (row, vector) values, and then take out a model's ``span``."""
        if self.polygenic is None:
            return x
        both = self.polygenic.whitened(np.hstack([span, x]), matrix)
        basis, x = np.linalg.qr(both[:, : span.shape[1]])[0], both[:, span.shape[1] :]
        return np.asarray(x - basis @ (basis.T @ x))

    def whitened_scores(self, scores: Floats, span: Floats, matrix: int = WHOLE) -> Floats:
        """Return (tau, row) scores as they are to be tested. The rest is as in `unrelated`."""
        return self.unrelated(self.random_effects.of_scores(scores).T, span, matrix).T

    @staticmethod
    def uncorrelated(scores: Floats) -> Floats:
        """Return uncorrelated combinations of (tau, row) scores, each with a mean square of one."""
        values, vectors = np.linalg.eigh(scores @ scores.T / scores.shape[1])
        if values[-1] < 1e-16:  # an exact fit
            return np.zeros((1, scores.shape[1]))
        if len(scores) == 1:
            return scores / np.sqrt(values)
        kept = values > 1e-8 * values[-1]
        return (vectors[:, kept] / np.sqrt(values[kept])).T @ scores

    def standardized(
        self, directions: Directions, scores: Floats, sums: Floats
    ) -> tuple[Floats, Floats]:
        """Return what `Dependence.standardized` does, for whitened scores."""
        z, variance = self.dependence.standardized(directions, scores, sums, self.has_rank_scores)
        if self.variances is not None:
            z = z / np.sqrt(self.excess(directions.vectors))
        return z, variance

    def excess(self, vectors: Floats) -> Floats:
        """Return the factor on the variance of sums along some (row, vector) weights of length one.

        It is over one where they rest on rows that are censored less than most. It is never under
        one, since a rare column's few rows would often seem to have no variance.
        """
        if self.variances is None:
            return np.ones(vectors.shape[1])
        return np.asarray((self.variances @ vectors**2).max(axis=0, initial=1.0))

    def p_values(
        self, directions: Directions, scores: Floats, z: Floats, variance: Floats
    ) -> Floats:
        """Return the p-value of each (tau, vector) statistic ``z``, as from `standardized`."""
        p = 2 * special.ndtr(-np.abs(z))
        for t, size in enumerate(np.abs(z)):
            if len(far := np.flatnonzero(size > _NEAR_NORMAL)):
                vectors = directions.vectors[:, far]
                p[t, far] = self.dependence.tail(size[far], vectors, variance[t, far], scores[t])
        return np.asarray(p)


@dataclass(frozen=True)
class NullDraws:
    """A batch of scores that no candidate has a bearing on.

    Attributes
    ----------
    scores, components
        The (tau x draw, row) scores, and the parts of their variance.
    taus, dependence
        The number of taus, and what made the draws.
    """

    scores: Floats
    components: Components
    taus: int
    dependence: Dependence

    @classmethod
    def of(cls, batch: Floats, span: Floats, dependence: Dependence) -> NullDraws:
        """Size a (tau, draw, row) batch as if, like true scores, it were orthogonal to ``span``."""
        scores = batch.reshape(-1, batch.shape[-1])
        components = dependence.components(scores - (scores @ span) @ span.T)
        return cls(scores, components, len(batch), dependence)

    def forms(self, directions: Directions) -> Floats:
        """Return each (draw, candidate) sum of squared statistics."""
        squares: Any = self.scores @ directions.vectors.astype(self.scores.dtype)
        np.square(squares, out=squares)
        squares /= self.dependence.variance(self.components, directions.exposure)
        if self.taus > 1:
            squares = squares.reshape(self.taus, -1, squares.shape[1]).sum(axis=0)
        if len(directions.starts) < squares.shape[1]:
            squares = np.add.reduceat(squares, directions.starts, axis=1)
        return np.asarray(squares)
