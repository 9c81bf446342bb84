"""The rank-score statistic of a candidate given a model, and its own p-value.

A column x has the statistic ``x'd / sqrt(mean(d^2) |x~|^2)``, where d holds the scores and x~ is
what the model's columns leave of x. Its law does not involve the density of the errors. Several
columns, or several taus, take the sum of the squares of such statistics, made uncorrelated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...core.arrays import Floats, Ints
from .shrinkage import Shrinkage
from .shuffles import Shuffles
from .tails import as_normal, saddlepoint

_NEAR_NORMAL = 1.9  # nearer zero than this, the normal law is good enough
_WIDE = 100  # columns of one candidate


@dataclass(frozen=True)
class Directions:
    """What a model leaves of some candidates, as orthonormal vectors for each.

    Attributes
    ----------
    candidates, starts
        Which candidates these are, and where the vectors of each begin.
    vectors
        Over (row, vector). A vector is zero where nothing is left.
    clustering
        For each vector, the sum of the squares of its sums within clusters.
    """

    candidates: Ints
    starts: Ints
    vectors: Floats
    clustering: Floats

    @cached_property
    def rank(self) -> Ints:
        """The number of each candidate's vectors that are not zero."""
        return np.add.reduceat(self.vectors.any(axis=0).astype(np.int64), self.starts)


@dataclass(frozen=True)
class Tests:
    """The tests of some candidates. Each array runs over them.

    Attributes
    ----------
    statistic
        Signed and of variance one if ``df`` is 1, and otherwise a chi-squared form.
    df
        Its degrees of freedom; 0 if the model spans the candidate.
    strength
        The statistic on one scale for every ``df``, that of a one-sided normal test.
    p_value
        Not adjusted. It is NaN if it was not asked for, or needs the shuffles.
    """

    statistic: Floats
    df: Ints
    strength: Floats
    p_value: Floats


@dataclass(frozen=True)
class Tester:
    """All that a test needs of a model. It holds no candidate, and so can be sent to them.

    Attributes
    ----------
    basis, shrinkage
        The model's free columns, orthonormal under ``shrinkage.weights``, and its shrunken ones.
    w, shuffles
        The rows' weights in the loss, and their clusters.
    has_rank_scores
        Whether the scores are those of a quantile, and not residuals.
    is_large
        Whether the data are too large to shuffle. Every test then has a p-value, and ranks by it.
    """

    basis: Floats
    shrinkage: Shrinkage
    w: Floats
    shuffles: Shuffles
    has_rank_scores: bool
    is_large: bool

    def leaves_the_same(self, other: Tester) -> bool:
        """Whether both leave the same directions of every candidate."""
        is_plain = not len(self.shrinkage.columns) and not len(other.shrinkage.columns)
        return is_plain and np.array_equal(self.basis, other.basis) and self.w is other.w

    def outside(self, candidates: Ints, x: Floats, widths: Ints) -> Directions:
        """Return the directions of ``candidates``, from their columns ``x`` and ``widths``."""
        x = self.shrinkage.of_columns(x)
        # The transposes keep each column's cells together, as the steps that follow prefer.
        rest = ((x.T @ (self.basis * -self.shrinkage.weights[:, None])) @ self.basis.T).T
        rest += x
        return self.directions(candidates, rest, widths)

    def directions(self, candidates: Ints, rest: Floats, widths: Ints) -> Directions:
        """Weight the rows of what a model leaves of some candidates, and make each orthonormal.

        ``rest`` is over (row, column), and is overwritten. ``widths`` counts each one's columns.
        """
        w, starts = self.w, np.cumsum(widths) - widths
        vectors = np.multiply(rest, (w / np.linalg.norm(w))[:, None], out=rest)
        lengths = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        lengths[lengths < 1e-7] = np.inf  # the columns had length one, so this is rounding
        vectors *= 1 / lengths
        for start, width in zip(starts[widths > 1], widths[widths > 1], strict=True):
            block = vectors[:, start : start + width]
            left = _orthonormal(block)
            if self.shuffles.clusters is not None:
                # This rotation leaves them uncorrelated under dependence within clusters too.
                sums = self.shuffles.cluster_sums(left)
                left = left @ np.linalg.eigh(sums.T @ sums)[1]
            block[:] = 0.0
            block[:, : left.shape[1]] = left
        clustering = np.zeros(vectors.shape[1])
        if self.shuffles.clusters is not None:
            clustering = (self.shuffles.cluster_sums(vectors) ** 2).sum(axis=0)
        return Directions(candidates, starts, vectors, clustering)

    def _standardized(self, directions: Directions, scores: Floats) -> tuple[Floats, Floats]:
        """Return the (tau, vector) statistics, and the variances that the shuffles assume."""
        vectors, shuffles = directions.vectors, self.shuffles
        own, shared = self.shuffles.variances(scores)
        sums, assumed = scores @ vectors, own[:, None] + shared[:, None] * directions.clustering
        if self.has_rank_scores:
            if shuffles.clusters is None:
                return sums / np.sqrt(assumed), assumed
            # Shuffling whole clusters allows for their levels, but not for slopes of their own.
            means = shuffles.cluster_sums(vectors) / shuffles.sizes[:, None]
            vectors = vectors - means[shuffles.clusters]
        # Slopes, or the unequal spread of least-squares residuals, show in the clusters' sums.
        # These only ever add to the variance: a rare column that misses every row beyond the
        # quantile would seem to have none.
        share = shuffles.cluster_sums(vectors**2)
        z, df = np.empty_like(sums), np.inf
        if shuffles.clusters is not None:
            # The number of equal clusters that a vector is worth, less one.
            df = np.maximum(share.sum(axis=0) ** 2 / ((share**2).sum(axis=0) + 1e-300) - 1, 1)
        for t, score in enumerate(scores):
            parts = shuffles.cluster_sums(vectors * score[:, None])
            parts -= share * parts.sum(axis=0) / np.maximum(share.sum(axis=0), 1e-12)
            expected = own[t] * share.sum(axis=0)
            expected += shared[t] * (shuffles.cluster_sums(vectors) ** 2).sum(axis=0)
            estimated = np.maximum((parts**2).sum(axis=0), expected)
            variance = assumed[t] + estimated - expected
            # Only the estimated part of the variance is uncertain (Satterthwaite 1946).
            uncertain = np.clip(estimated / variance, 1e-6, 1)
            z[t] = as_normal(sums[t] / np.sqrt(variance), df / uncertain**2)
        return z, assumed

    def test(self, directions: Directions, scores: Floats, p_values: bool) -> Tests:
        """Test some candidates against (tau, row) scores."""
        scores, (n, rank) = whitened(self.shrinkage.of_scores(scores)), self.basis.shape
        z, variance = self._standardized(directions, scores)
        if n - rank < 3:  # the model all but passes through every row
            z = np.zeros_like(z)
        df, starts = directions.rank * len(scores), directions.starts
        square, first = np.add.reduceat((z**2).sum(axis=0), starts), np.add.reduceat(z[0], starts)
        strength, p = as_strength(square, df), np.where(df == 0, 1.0, np.nan)
        if p_values or self.is_large:
            wanted = np.full(z.shape[1], self.is_large)
            wanted[starts[df == 1]] = True
            each = self._p_values(directions, scores, z * wanted, variance)
            p[df == 1] = each[0, starts[df == 1]]
        if self.is_large:
            # Each part of a form counts as the normal statistic that has the same p-value.
            normal = np.minimum(-special.ndtri(each / 2), np.where(each > 0, np.inf, np.abs(z)))
            calibrated = np.add.reduceat((normal**2).sum(axis=0), starts)
            p[df > 1] = special.chdtrc(df[df > 1], calibrated[df > 1])
            strength = as_strength(calibrated, df)
        return Tests(np.where(df == 1, first, square), df, strength, p)

    def _p_values(
        self, directions: Directions, scores: Floats, z: Floats, variance: Floats
    ) -> Floats:
        """Return the p-value of each (tau, vector) statistic ``z``.

        ``z`` and ``variance`` are what `_standardized` gives for ``directions`` and ``scores``.
        """
        # The scores are orthogonal to the model, so they vary in fewer than n directions.
        shrunk = np.abs(z) * np.sqrt(max(1 - self.basis.shape[1] / len(self.basis), 0))
        p, sums = 2 * special.ndtr(-shrunk), self.shuffles.cluster_sums
        for t, means in enumerate(sums(scores.T).T / self.shuffles.sizes):
            if len(far := np.flatnonzero(shrunk[t] > _NEAR_NORMAL)):
                weights = sums(directions.vectors[:, far]) / np.sqrt(variance[t, far])
                p[t, far] = saddlepoint(shrunk[t, far], weights, means)
        return np.asarray(p)


def whitened(scores: Floats) -> Floats:
    """Return uncorrelated combinations of (tau, row) scores, each with a mean square of one."""
    values, vectors = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    if values[-1] < 1e-16:  # an exact fit
        return np.zeros((1, scores.shape[1]))
    if len(scores) == 1:
        return scores / np.sqrt(values)
    kept = values > 1e-8 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ scores


def as_strength(square: Floats, df: Ints) -> Floats:
    """Turn chi-squared statistics into normal ones, by the cube root of Wilson and Hilferty."""
    spread = 2 / (9 * np.maximum(df, 1))
    normal = (np.cbrt(square / np.maximum(df, 1)) - 1 + spread) / np.sqrt(spread)
    return np.where(df > 0, normal, -np.inf)


def joined(parts: Sequence[Tests], order: Ints | slice = slice(None)) -> Tests:
    """Join the tests of several sets of candidates, and put them in some order."""

    def join(name: str) -> Floats:
        return np.concatenate([np.empty(0), *(getattr(part, name) for part in parts)])[order]

    return Tests(join("statistic"), join("df").astype(np.int64), join("strength"), join("p_value"))


def _orthonormal(block: Floats) -> Floats:
    """Return the left singular vectors of columns of length one or zero, less any of rounding."""
    if not block.any():
        return block[:, :0].copy()
    if block.shape[1] > _WIDE:  # the short way is exact enough, unless some are nearly dependent
        squares, turns = np.linalg.eigh(block.T @ block)
        if squares[0] > 1e-6:
            return block @ (turns / np.sqrt(squares))[:, ::-1]
    left, singular, _ = np.linalg.svd(block, full_matrices=False)
    return left[:, singular > 1e-6]
