"""The rank-score statistic of a candidate given a model, and its own p-value.

A column x has the statistic ``x'd / sqrt(mean(d^2) |x~|^2)``, where d holds the scores and x~ is
what the model's columns leave of x. Its law does not involve the density of the errors. Several
columns, or several taus, take the sum of the squares of such statistics, made uncorrelated.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...core.arrays import Floats, Ints, product, squared_lengths, unbuffered
from ...core.linalg import truncated_svd
from ...core.tolerances import RANK_TOLERANCE
from .calibration import Calibration, Directions

_WIDE = 100  # columns of one candidate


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
    estimate, se
        The effect of a single column at one tau, by one Newton step, and its standard error. They
        are on the scale of the scores until `EffectSizes` converts them, and NaN for the others.
    """

    statistic: Floats
    df: Ints
    strength: Floats
    p_value: Floats
    estimate: Floats
    se: Floats

    @property
    def forms(self) -> Floats:
        """Each statistic as a chi-squared form."""
        return np.where(self.df == 1, self.statistic**2, self.statistic)


@dataclass(frozen=True)
class ScoreTest:
    """All that a test needs of a null model. It holds no candidate, and so can be sent to them.

    Attributes
    ----------
    basis, projecting
        The model's free columns, and the rows' weights under which they are orthonormal.
    w
        The rows' weights in the loss.
    calibration
        The law of the scores.
    is_gaussian
        Whether there are to be no shuffles. Every test then has a p-value, and ranks by it.
    """

    basis: Floats
    projecting: Floats
    w: Floats
    calibration: Calibration
    is_gaussian: bool

    @property
    def residual_share(self) -> float:
        """The share of the n directions in which scores vary, being orthogonal to the model."""
        return max(1 - self.basis.shape[1] / len(self.basis), 0.0)

    @cached_property
    def densities(self) -> Floats:
        """Each row's density at the fit, as far as it is known, over the mean of them."""
        return np.asarray(self.projecting / self.w)

    @cached_property
    def span(self) -> Floats:
        """The (row, column) directions in which fitting the model has moved its scores."""
        return np.asarray(self.basis * self.densities[:, None])

    def leaves_the_same(self, other: ScoreTest) -> bool:
        """Whether both leave the same directions of every candidate."""
        is_plain = not self.calibration.whitens and not other.calibration.whitens
        return is_plain and np.array_equal(self.basis, other.basis) and self.w is other.w

    def outside(self, candidates: Ints, x: Floats, widths: Ints) -> Directions:
        """Return the directions of ``candidates``, from their columns ``x`` and ``widths``."""
        x = self.calibration.whitened_columns(x)
        # The transposes keep each column's cells together, as the steps that follow prefer.
        rest = product(product(x.T, self.basis * -self.projecting[:, None]), self.basis.T).T
        rest += x
        return self.directions(candidates, rest, widths, self.span)

    def directions(self, candidates: Ints, rest: Floats, widths: Ints, span: Floats) -> Directions:
        """Weight the rows of what a model leaves of some candidates, and make each orthonormal.

        ``widths`` counts each one's columns. ``rest`` and ``span`` are as in `Directions`, and
        ``rest`` may be overwritten.
        """
        calibration, starts = self.calibration, np.cumsum(widths) - widths
        w, dependence = self.w / np.linalg.norm(self.w), calibration.dependence
        if np.ptp(w) or calibration.polygenic is not None:
            slope = _normalize(vectors := rest * w[:, None])
            sizes = np.ones(len(slope))
        else:  # one array serves as both, and a scan's time is mostly that of filling such arrays
            slope = _normalize(vectors := rest, w[0])
            sizes = slope / w[0]
        if calibration.polygenic is not None:
            for matrix, marked in calibration.by_matrix(candidates):
                kept = np.repeat(marked, widths)
                vectors[:, kept] = calibration.unrelated(vectors[:, kept], span, matrix)
            slope *= _normalize(vectors)
        by_row = self.densities / w
        slope *= by_row @ vectors**2 if np.ptp(by_row) else by_row[0]
        for start, width in zip(starts[widths > 1], widths[widths > 1], strict=True):
            block = vectors[:, start : start + width]
            left = dependence.uncorrelated(orthonormal(block))
            block[:] = 0.0
            block[:, : left.shape[1]] = left
        exposure = dependence.exposure(vectors)
        return Directions(candidates, starts, vectors, exposure, slope, rest, sizes, span)

    def on_raw_rows(self, directions: Directions) -> tuple[Floats, Floats]:
        """Return the weights of the raw scores in some sums, and how each column moves residuals.

        Both are over (row, vector). Each candidate must be one column.
        """
        calibration, weights = self.calibration, directions.vectors.copy()
        if (polygenic := calibration.polygenic) is not None:
            for matrix, marked in calibration.by_matrix(directions.candidates):
                weights[:, marked] = polygenic.whitened(weights[:, marked], matrix)
        effects = calibration.random_effects
        return effects.of_scores(weights.T).T, effects.of_columns(
            directions.rest * directions.sizes
        )

    def __call__(self, directions: Directions, scores: Floats, p_values: bool) -> Tests:
        """Test some candidates against (tau, row) scores."""
        found, places = [], []
        for matrix, marked in self.calibration.by_matrix(directions.candidates):
            white = self.calibration.whitened_scores(scores, directions.span, matrix)
            found.append(self._against(directions.part(marked), white, p_values))
            places.append(np.flatnonzero(marked))
        return found[0] if len(found) == 1 else joined(found, np.argsort(np.concatenate(places)))

    def _against(self, directions: Directions, white: Floats, p_values: bool) -> Tests:
        scores, (n, rank) = self.calibration.uncorrelated(white), self.basis.shape
        sums = product(scores, directions.vectors)
        z, variance = self.calibration.standardized(directions, scores, sums)
        if n - rank < 3:  # the model all but passes through every row
            z = np.zeros_like(z)
        df, starts = directions.rank * len(scores), directions.starts
        square, first = np.add.reduceat((z**2).sum(axis=0), starts), np.add.reduceat(z[0], starts)
        strength, p = as_strength(square, df), np.where(df == 0, 1.0, np.nan)
        if p_values or self.is_gaussian:
            wanted = np.full(z.shape[1], self.is_gaussian)
            wanted[starts[df == 1]] = True
            shrunk = z * wanted * np.sqrt(self.residual_share)
            each = self.calibration.p_values(directions, scores, shrunk, variance)
            p[df == 1] = each[0, starts[df == 1]]
        if self.is_gaussian:
            # Each part of a form counts as the normal statistic that has the same p-value.
            normal = np.minimum(-special.ndtri(each / 2), np.where(each > 0, np.inf, np.abs(z)))
            calibrated = np.add.reduceat((normal**2).sum(axis=0), starts)
            p[df > 1] = special.chdtrc(df[df > 1], calibrated[df > 1])
            strength = as_strength(calibrated, df)
        is_single = (df == 1) & (directions.widths == 1) & (len(white) == 1)
        per_sum = np.sqrt(np.mean(white**2)) / np.where(is_single, directions.slope[starts], np.nan)
        sums = sums[0, starts]
        # A variance that is estimated from clusters is known here only through the statistic.
        sd = np.maximum(np.sqrt(variance[0, starts]), np.abs(sums) / np.maximum(abs(first), 1e-6))
        se = per_sum * sd / np.sqrt(max(self.residual_share, 1 / n))
        return Tests(np.where(df == 1, first, square), df, strength, p, per_sum * sums, se)


def directions_of(
    tests: Sequence[ScoreTest], which: Ints, x: Floats, widths: Ints
) -> Iterator[Directions]:
    """Yield the directions of a `Candidates.block` under each test. Neighbours often share them."""
    last = None
    for test in tests:
        if last is None or not test.leaves_the_same(last):
            last, directions = test, test.outside(which, x, widths)
        yield directions


def _normalize(vectors: Floats, factor: float = 1.0) -> Floats:
    """Scale (row, vector) values to length one, or zero if mere rounding.

    Return the lengths that they had, times ``factor``.
    """
    lengths = factor * np.sqrt(squared_lengths(vectors))
    with unbuffered():
        vectors *= factor / np.where(lengths < RANK_TOLERANCE, np.inf, lengths)
    return np.asarray(lengths)


def as_strength(square: Floats, df: Ints) -> Floats:
    """Turn chi-squared statistics into normal ones, by the cube root of Wilson and Hilferty."""
    variance = 2 / (9 * np.maximum(df, 1))
    normal = (np.cbrt(square / np.maximum(df, 1)) - 1 + variance) / np.sqrt(variance)
    return np.where(df > 0, normal, -np.inf)


def joined(parts: Sequence[Tests], order: Ints | slice = slice(None)) -> Tests:
    """Join the tests of several sets of candidates, and put them in some order."""

    def join(name: str) -> Any:
        empty = np.empty(0, dtype=np.int64 if name == "df" else float)
        return np.concatenate([empty, *(getattr(part, name) for part in parts)])[order]

    return Tests(*(join(field.name) for field in fields(Tests)))


def orthonormal(block: Floats) -> Floats:
    """Return the left singular vectors of columns of length one or zero, less any of rounding."""
    if not block.any():
        return block[:, :0].copy()
    if block.shape[1] > _WIDE:  # the short way is exact enough, unless some are nearly dependent
        squares, turns = np.linalg.eigh(block.T @ block)
        if squares[0] > 1e-6:
            return block @ (turns / np.sqrt(squares))[:, ::-1]
    return truncated_svd(block, 1e-6)[0]
