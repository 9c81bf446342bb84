"""How the rows' scores depend on one another: not at all, or within clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....core.arrays import Floats, Ints, Mask, squared_lengths
from ....core.tolerances import TINY
from .tails import as_normal, saddlepoint

DRAWS = 1999
_CELLS_PER_BATCH = 5_000_000
_CLUSTERS_PER_STRATUM = 15

# For each vector of scores, the variance that a row has to itself, and that which it shares.
Components = tuple[Floats, Floats]


@dataclass(frozen=True)
class Directions:
    """What a model leaves of some candidates, as orthonormal vectors for each.

    Attributes
    ----------
    candidates, starts
        Which candidates these are, and where the vectors of each begin.
    vectors
        Over (row, vector). A vector is zero where nothing is left.
    exposure
        How much of the rows' shared variance each vector picks up; see `Dependence.exposure`.
    slope
        How fast each vector's sum of scores moves with its column's effect, at a density of one.
    rest, sizes
        Their (row, vector) product is what the model leaves of a single column, before any weights.
    span
        Over (row, column): the directions in which fitting that model has moved its scores.
    """

    candidates: Ints
    starts: Ints
    vectors: Floats
    exposure: Floats
    slope: Floats
    rest: Floats
    sizes: Floats
    span: Floats

    @cached_property
    def widths(self) -> Ints:
        """The number of each candidate's vectors."""
        return np.diff(self.starts, append=self.vectors.shape[1])

    def part(self, marked: Mask) -> Directions:
        """Return those of the ``marked`` candidates."""
        if marked.all():
            return self
        widths, kept = self.widths[marked], np.repeat(marked, self.widths)
        by_vector = self.vectors, self.exposure, self.slope, self.rest, self.sizes
        vectors, exposure, slope, rest, sizes = (a[..., kept] for a in by_vector)
        starts = np.cumsum(widths) - widths
        return Directions(
            self.candidates[marked], starts, vectors, exposure, slope, rest, sizes, self.span
        )

    @cached_property
    def rank(self) -> Ints:
        """The number of each candidate's vectors that are not zero."""
        return np.add.reduceat((squared_lengths(self.vectors) > 0).astype(np.int64), self.starts)


@dataclass(frozen=True)
class Dependence:
    """Independent rows, and the base of every other kind. A unit is an independent set of rows.

    Attributes
    ----------
    n
        The number of rows.
    seed
        Chooses the draws, which are the same each time that they are asked for.
    """

    n: int
    seed: int

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached shuffles are large, and repeatable.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def is_independent(self) -> bool:
        """Whether the rows share no variance."""
        return True

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each unit."""
        return np.ones(self.n, np.int64)

    def sums(self, values: Floats) -> Floats:
        """Sum a (row, vector) array within units."""
        return values

    @property
    def serial(self) -> Dependence | None:
        """The part of the dependence that is due to time, if any."""
        return None

    @property
    def note(self) -> str:
        """What a result must say of these rows, if anything."""
        return ""

    @property
    def doubts(self) -> list[str]:
        """Warnings that the data are too few to show the dependence."""
        return []

    # Estimates

    @property
    def cells(self) -> Ints:
        """Each row's label, from 0, among the sets of rows that no unit divides."""
        return np.arange(self.n)

    def pooled(self, sums: Floats) -> Floats:
        """Turn (cell, vector) sums into those of the units."""
        return sums

    @property
    def groups(self) -> Ints:
        """Each row's label, from 0, among sets of rows that are about independent."""
        return self.cells

    @property
    def correction(self) -> float:
        """The factor for a sum of squares of centred units, which have lost one of their number."""
        return 1.0 if self.is_independent else self.units / max(self.units - 1, 1)

    @property
    def units(self) -> int:
        """The number of independent units that the rows are worth."""
        return len(self.sizes)

    def weights(self, draw: int) -> Floats:
        """Return each row's weight in one draw of the bootstrap. They depend as the rows do."""
        return np.random.default_rng([self.seed, draw]).standard_exponential(len(self.sizes))

    def covariance(self, estimate: Callable[[Dependence], Floats]) -> Floats:
        """Return a covariance matrix, given how to ``estimate`` it under one kind of dependence."""
        return estimate(self)

    def variances(self, parts: Floats) -> Floats:
        """Return the variance of the sum of each (row, vector) column, as the units show it."""
        return squared_lengths(self.sums(parts))

    # Variances

    def components(self, scores: Floats) -> Components:
        """Split the variance of (vector, row) scores into a row's part and a shared part."""
        squares = np.einsum("ij,ij->i", scores, scores)
        total, sizes = squares / scores.shape[1], self.sizes
        shared = np.zeros_like(total)
        if pairs := int(sizes @ (sizes - 1)):
            shared = ((self.sums(scores.T) ** 2).sum(axis=0) - squares) / pairs
            shared = np.clip(shared, 0, 0.999 * total)
        return np.maximum(total - shared, 1e-12), shared

    def correlation(self, scores: Floats) -> float:
        """Return the share of the variance of (vector, row) scores that is shared, on average."""
        single, shared = self.components(scores)
        return float(np.mean(shared / (single + shared)))

    def exposure(self, vectors: Floats) -> Floats:
        """Return what multiplies the shared variance in each (row, vector) weighted sum."""
        return np.zeros(vectors.shape[1])

    def variance(self, components: Components, exposure: Floats) -> Floats:
        """Return the variance of some scores' sums along some vectors of length one.

        It broadcasts to (vector of scores, vector).
        """
        return components[0][:, None]

    def covariance_root(self, vectors: Floats, correlation: float) -> Floats:
        """Return a matrix whose Gram matrix is the covariance of (row, vector) weighted sums."""
        if self.is_independent:
            return vectors
        return np.vstack(
            [vectors * (1 - correlation) ** 0.5, self.sums(vectors) * correlation**0.5]
        )

    def design_effects(self, scores: Floats, x: Floats) -> Floats:
        """Return how much dependence inflates the sum of (1, row) scores along each column."""
        unit = x / np.sqrt(np.maximum(squared_lengths(x), TINY))
        variance = self.variance(self.components(scores), self.exposure(unit))[0]
        return np.asarray(
            np.maximum(variance / max(np.mean(scores**2), 1e-12), np.ones(x.shape[1]))
        )

    def uncorrelated(self, block: Floats) -> Floats:
        """Rotate orthonormal (row, vector) weights so that their sums are uncorrelated."""
        if self.is_independent:
            return block
        sums = self.sums(block)
        return np.asarray(block @ np.linalg.eigh(sums.T @ sums)[1])

    # Single statistics

    def standardized(
        self, directions: Directions, scores: Floats, sums: Floats, has_rank_scores: bool
    ) -> tuple[Floats, Floats]:
        """Return the statistics of (tau, vector) ``sums``, and the variances that draws assume."""
        if not has_rank_scores:  # residuals may have unequal spread
            return self._robust(directions, directions.vectors, scores, sums)
        assumed = self.variance(self.components(scores), directions.exposure)
        return sums / np.sqrt(assumed), np.broadcast_to(assumed, sums.shape)

    def _robust(
        self, directions: Directions, vectors: Floats, scores: Floats, sums: Floats
    ) -> tuple[Floats, Floats]:
        """Standardize by a variance that is estimated from the units, for the part ``vectors``.

        The estimate only ever adds to the variance: a rare column that misses every row beyond
        the quantile would seem to have none.
        """
        single, shared = components = self.components(scores)
        assumed = np.broadcast_to(self.variance(components, directions.exposure), sums.shape)
        share, exposure = self.sums(vectors**2), self.exposure(vectors)
        z, df, length = np.empty_like(sums), self._df(share), share.sum(axis=0)
        for t, score in enumerate(scores):
            parts = self.sums(vectors * score[:, None])
            parts -= share * parts.sum(axis=0) / np.maximum(length, 1e-12)
            expected = single[t] * length + shared[t] * exposure
            estimated = np.maximum((parts**2).sum(axis=0), expected)
            variance = assumed[t] + estimated - expected
            # Only the estimated part of the variance is uncertain (Satterthwaite 1946).
            uncertain = np.clip(estimated / variance, 1e-6, 1)
            z[t] = as_normal(sums[t] / np.sqrt(variance), df / uncertain**2)
        return z, assumed

    def _df(self, share: Floats) -> Floats:
        """Return the degrees of freedom of variances, given each (unit, vector) share in them."""
        return np.full(share.shape[1], np.inf)

    def tail(self, z: Floats, vectors: Floats, variance: Floats, scores: Floats) -> Floats:
        """Return the p-values of statistics that are far out, for one tau's ``scores``."""
        means = self.sums(scores[:, None])[:, 0] / self.sizes
        return saddlepoint(z, self.sums(vectors) / np.sqrt(variance), means)

    # Draws under the null

    def draws(self, scores: Floats) -> Iterator[Floats]:
        """Yield `DRAWS` draws like some (tau, row) scores, in batches over (tau, draw, row)."""
        size = max(_CELLS_PER_BATCH // self.n, 1)
        if size >= DRAWS:
            yield scores[:, self._every_shuffle]
            return
        rng = np.random.default_rng(self.seed)
        for start in range(0, DRAWS, size):
            yield scores[:, self._shuffles(rng, min(size, DRAWS - start))]

    def few_draws(self, scores: Floats, most: int, least: int) -> Floats:
        """Return one batch: ``most`` draws, or of long data fewer, down to ``least``."""
        number = min(max(_CELLS_PER_BATCH // self.n, least), most)
        if number not in self._few_shuffles:
            self._few_shuffles[number] = self._shuffles(np.random.default_rng(self.seed), number)
        return scores[:, self._few_shuffles[number]]

    @cached_property
    def _few_shuffles(self) -> dict[int, Ints]:
        return {}

    @cached_property
    def _every_shuffle(self) -> Ints:
        return self._shuffles(np.random.default_rng(self.seed), DRAWS)

    def _shuffles(self, rng: np.random.Generator, number: int) -> Ints:
        """Return, over (draw, row), the row from which each row takes its score."""
        return rng.permuted(np.tile(np.arange(self.n), (number, 1)), axis=1)


@dataclass(frozen=True)
class Clusters(Dependence):
    """Rows that are equally correlated within clusters. ``labels`` gives each row's, from 0."""

    labels: Ints

    @property
    def is_independent(self) -> bool:
        """Whether the rows share no variance."""
        return False

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each cluster."""
        return np.bincount(self.labels)

    @cached_property
    def _members(self) -> Any:
        return sparse.csr_array((np.ones(self.n, np.float32), (self.labels, np.arange(self.n))))

    def sums(self, values: Floats) -> Floats:
        """Sum a (row, vector) array within clusters."""
        return np.asarray(self._members @ values)

    @property
    def cells(self) -> Ints:
        """Each row's cluster."""
        return self.labels

    def weights(self, draw: int) -> Floats:
        """Give the rows of a cluster one weight."""
        return super().weights(draw)[self.labels]

    def exposure(self, vectors: Floats) -> Floats:
        """Return the sum of the squares of each vector's sums within clusters."""
        return np.asarray((self.sums(vectors) ** 2).sum(axis=0))

    def variance(self, components: Components, exposure: Floats) -> Floats:
        """Add the clusters' part to the rows'."""
        single, shared = components
        return single[:, None] + shared[:, None] * exposure.astype(shared.dtype)

    def standardized(
        self, directions: Directions, scores: Floats, sums: Floats, has_rank_scores: bool
    ) -> tuple[Floats, Floats]:
        """Allow for slopes that differ between clusters, as shuffling does for their levels."""
        vectors = directions.vectors
        if has_rank_scores:
            vectors = vectors - (self.sums(vectors) / self.sizes[:, None])[self.labels]
        return self._robust(directions, vectors, scores, sums)

    def _df(self, share: Floats) -> Floats:
        # This is the number of equal clusters that a vector is worth, less one.
        return np.maximum(share.sum(axis=0) ** 2 / ((share**2).sum(axis=0) + TINY) - 1, 1)

    def _shuffles(self, rng: np.random.Generator, number: int) -> Ints:
        # Each cluster takes the scores of a donor of about its own size.
        strata, donors = self._strata(), np.empty((number, len(self.sizes)), dtype=np.int64)
        donors[:, np.argsort(strata)] = np.argsort(strata + rng.random(donors.shape), axis=1)
        return self.taken_from(donors, rng)

    def taken_from(self, donors: Ints, rng: np.random.Generator, *, in_step: bool = False) -> Ints:
        """Return the shuffles in which the clusters take the scores of (draw, cluster) ``donors``.

        Each reads them in their order, and goes round again if the donor is the smaller. It starts
        at random: ``in_step`` with all the others, or by itself.
        """
        sizes, labels = self.sizes, self.labels
        by_cluster, first = np.argsort(labels, kind="stable"), np.cumsum(sizes) - sizes
        place = np.argsort(by_cluster) - first[labels]
        if in_step:
            start = rng.integers(sizes.max(), size=(len(donors), 1))
        else:
            start = rng.integers(0, sizes[donors])[:, labels]
        donors = donors[:, labels]
        return by_cluster[first[donors] + (place + start) % sizes[donors]]

    def _strata(self) -> Ints:
        """Group the clusters by size, with those of one size always together."""
        smaller = np.searchsorted(np.sort(self.sizes), self.sizes)
        last = max(len(self.sizes) // _CLUSTERS_PER_STRATUM - 1, 0)
        return np.minimum(smaller // _CLUSTERS_PER_STRATUM, last)
