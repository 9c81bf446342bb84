"""The candidates that are tested together, and the vectors by which each is tested."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.groups import Groups
from ...core.problem import Problem
from .shrinkage import Shrinkage
from .shuffles import Shuffles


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

    def directions(self, candidates: Ints, rest: Floats, widths: Ints) -> Directions:
        """Weight the rows of what a model leaves of some candidates, and make each orthonormal.

        ``rest`` is over (row, column), and ``widths`` says how many columns each candidate has.
        """
        w, starts = self.problem.w, np.cumsum(widths) - widths
        vectors = rest * (w / np.linalg.norm(w))[:, None]
        lengths = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        lengths[lengths < 1e-7] = np.inf  # the columns had length one, so this is rounding
        vectors /= lengths
        for start, width in zip(starts[widths > 1], widths[widths > 1], strict=True):
            block = vectors[:, start : start + width]
            left, singular, _ = np.linalg.svd(block, full_matrices=False)
            left = left[:, singular > 1e-6]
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
