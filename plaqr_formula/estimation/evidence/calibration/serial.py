"""Rows that depend on those near them in time, in one series or in a panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....core.arrays import Floats, Ints, squared_lengths
from ....core.tolerances import TINY
from ....errors import count
from .block_length import FEWEST_BLOCKS, lagged_products
from .dependence import Clusters, Components, Dependence, Directions
from .tails import as_normal

_FEWEST_PERIODS = 10  # a panel with fewer has only its clusters


@dataclass(frozen=True)
class Serial(Dependence):
    """Rows that depend on those within ``block`` periods. ``times`` gives each row's, from 0.

    The units are all windows of that length. They overlap, so a pair of rows counts for less the
    further apart they are, by Bartlett's kernel (Newey and West 1987; Driscoll and Kraay 1998).
    """

    times: Ints
    block: int

    @property
    def is_independent(self) -> bool:
        """Whether the rows share no variance."""
        return False

    @property
    def serial(self) -> Serial:
        """The part of the dependence that is due to time."""
        return self

    @cached_property
    def periods(self) -> Clusters:
        """The rows that share a time."""
        return Clusters(self.n, self.seed, self.times)

    @property
    def units(self) -> int:
        """The number of whole blocks."""
        return self.periods.units // self.block

    @cached_property
    def groups(self) -> Ints:
        """Each row's block, if the series is cut into `units` of them."""
        return self.times * self.units // self.periods.units

    @property
    def note(self) -> str:
        """What a result says of these rows."""
        return f"Rows near in time may be dependent, in blocks of {count(self.block, 'period')}."

    @property
    def doubts(self) -> list[str]:
        """A warning if the series is too short."""
        if self.units >= FEWEST_BLOCKS:
            return []
        return [
            f"The series of {count(self.periods.units, 'period')} is too short for its dependence, "
            "as under a trend, a season or a random walk that the model lacks. So errors and "
            "p-values may be far too small. Add the lagged response or any such term, or fit "
            "differences."
        ]

    def sums(self, values: Floats) -> Floats:
        """Sum a (row, vector) array within windows, over the root of their length."""
        return self.pooled(self.periods.sums(values))

    @property
    def cells(self) -> Ints:
        """Each row's period."""
        return self.times

    def pooled(self, sums: Floats) -> Floats:
        """Turn (period, vector) sums into those of `sums`."""
        padded = np.pad(sums, ((self.block - 1, self.block - 1), (0, 0)))
        return _moving_sums(padded, self.block) / self.block**0.5

    def weights(self, draw: int) -> Floats:
        """Add up gamma variables of a row's windows, which makes each weight exponential."""
        rng, windows = np.random.default_rng([self.seed, draw]), self.periods.units + self.block - 1
        sums = _moving_sums(rng.standard_gamma(1 / self.block, windows), self.block)
        return np.maximum(sums, 1e-9)[self.times]

    # Under the null the scores are unrelated to a candidate. The variance of their sum of products
    # then follows from the two autocovariances (Bartlett 1935), and is steadier than a sandwich.

    def _pairs(self, values: Floats) -> Floats:
        """Return the (lag, vector) sums of products of distinct rows, of (row, vector) values."""
        products = lagged_products(self.periods.sums(values), self.block)
        products[0] = (products[0] - squared_lengths(values)) * (self.periods.units < self.n)
        return products

    @cached_property
    def _pair_counts(self) -> Floats:
        return np.maximum(self._pairs(np.ones((self.n, 1))), 1)

    def components(self, scores: Floats) -> Components:
        """Return the variance of (vector, row) scores, and their (vector, lag) covariances."""
        shared = (self._pairs(scores.T) / self._pair_counts).T.astype(scores.dtype)
        return np.maximum(squared_lengths(scores.T) / self.n, 1e-12), shared

    def exposure(self, vectors: Floats) -> Floats:
        """Return what multiplies each lag's covariance, over (lag, vector)."""
        kernel = np.append(1, 2 - 2 * np.arange(1, self.block) / self.block)
        # Centring the scores has taken one block's worth from their covariances.
        return self._pairs(vectors) * kernel[:, None] * self.correction

    def variance(self, components: Components, exposure: Floats) -> Floats:
        """Add the lags' part to the rows', unless it is negative."""
        total, shared = components
        return np.asarray(total[:, None] + np.maximum(shared @ exposure.astype(shared.dtype), 0))

    def correlation(self, scores: Floats) -> float:
        """Return the mean correlation of (vector, row) scores within a window."""
        total, shared = self.components(scores)
        pairs = self.exposure(np.ones((self.n, 1)))[:, 0]
        return float(np.clip(np.mean(shared @ pairs / total) / max(pairs.sum(), 1), 0, 0.999))

    def standardized(
        self, directions: Directions, scores: Floats, sums: Floats, has_rank_scores: bool
    ) -> tuple[Floats, Floats]:
        """Take the windows' own variance where it is larger, unless ranks of one series are tested.

        Residuals may have unequal spread, and of several series each may have its own dependence.
        """
        assumed = self.variance(self.components(scores), directions.exposure)
        if has_rank_scores and self.periods.units == self.n:
            return sums / np.sqrt(assumed), assumed
        vectors, seen = directions.vectors, np.empty_like(assumed)
        for t, score in enumerate(scores):
            seen[t] = self.variances(vectors * (score[:, None] - vectors * sums[t]))
        z = sums / np.sqrt(np.maximum(seen * self.correction, assumed))
        return as_normal(z, np.full(z.shape, self.units - 1.0)), assumed

    def tail(self, z: Floats, vectors: Floats, variance: Floats, scores: Floats) -> Floats:
        """Allow for the skew of single rows' scores, and for that of whole blocks."""
        kinds = Dependence(self.n, self.seed), Clusters(self.n, self.seed, self.groups)
        return np.maximum(*(kind.tail(z, vectors, variance, scores) for kind in kinds))

    def _shuffles(self, rng: np.random.Generator, number: int) -> Ints:
        # The periods, as a circle, are turned and cut into pieces, which change places. A piece is
        # about two blocks long, so that the draws keep most of the dependence that a block spans.
        total, length = self.periods.units, 2 * self.block - 1
        pieces = rng.permuted(np.tile(np.arange(0, total, length), (number, 1)), axis=1)
        places = (pieces[:, :, None] + np.arange(length)).reshape(number, -1)
        places = places[places < total].reshape(number, total)
        donors = (places + rng.integers(total, size=(number, 1))) % total
        return self.periods.taken_from(donors, rng, in_step=True)


@dataclass(frozen=True)
class Panel(Clusters):
    """Rows that depend within clusters, and between near times (Thompson 2011).

    A variance is that of the clusters, plus any that the ``time`` adds between them.
    """

    time: Serial

    @property
    def serial(self) -> Serial | None:
        """The part of the dependence that is due to time, if there are periods enough."""
        return self.time if self.time.periods.units >= _FEWEST_PERIODS else None

    @cached_property
    def _kinds(self) -> tuple[Dependence, Dependence, Dependence]:
        """The clusters, the time, and the pairs of rows that both of these count."""
        both = np.unique(self.labels * self.time.units + self.time.groups, return_inverse=True)[1]
        return (
            Clusters(self.n, self.seed, self.labels),
            self.time,
            Clusters(self.n, self.seed, both),
        )

    @property
    def units(self) -> int:
        """The number of clusters or of blocks, whichever is less."""
        return min(len(self.sizes), self.time.units) if self.serial else len(self.sizes)

    @property
    def note(self) -> str:
        """What a result says of these rows."""
        if self.serial:
            return f"{self.time.note} So may the rows of a cluster, at any distance."
        return (
            f"With only {count(self.time.periods.units, 'period')}, this allows for the clusters "
            "alone, and not for what they share at one time. Add the time as a factor for that."
        )

    @property
    def doubts(self) -> list[str]:
        """A warning if the series is too short."""
        return self.time.doubts if self.serial else []

    def weights(self, draw: int) -> Floats:
        """Multiply the weights of both kinds. That overstates a variance: see `covariance`."""
        by_time = replace(self.time, seed=self.seed + 1).weights(draw) if self.serial else 1.0
        return super().weights(draw) * by_time

    def covariance(self, estimate: Callable[[Dependence], Floats]) -> Floats:
        """Estimate it under each kind, and add to the clusters' the positive part of the rest."""
        if not self.serial:
            return estimate(self._kinds[0])
        within, near, both = map(estimate, self._kinds)
        # In these coordinates the result does not depend on how the coefficients are coded.
        scale = np.sqrt(np.maximum(np.nan_to_num(np.diag(within + near + both)), TINY))
        within, near, both = (a / scale / scale[:, None] for a in (within, near, both))
        values, vectors = np.linalg.eigh(np.nan_to_num(within + near + both))
        root, vectors = np.sqrt(values[values > 1e-12]), vectors[:, values > 1e-12]
        added, turns = np.linalg.eigh(
            (vectors / root).T @ np.nan_to_num(near - both) @ (vectors / root)
        )
        factor = (vectors * root) @ turns * np.sqrt(np.maximum(added, 0))
        return np.asarray((within + factor @ factor.T) * scale * scale[:, None])

    def variances(self, parts: Floats) -> Floats:
        """Do as `covariance` does, for single variances."""
        within, near, both = (kind.variances(parts) for kind in self._kinds)
        return np.asarray(within + np.maximum(near - both, 0)) if self.serial else within

    def design_effects(self, scores: Floats, x: Floats) -> Floats:
        """Add what time does to what the clusters do."""
        by_time = self.time.design_effects(scores, x) - 1 if self.serial else 0.0
        return super().design_effects(scores, x) + by_time

    def standardized(
        self, directions: Directions, scores: Floats, sums: Floats, has_rank_scores: bool
    ) -> tuple[Floats, Floats]:
        """Combine the variances that the statistics of each kind imply."""
        z, assumed = super().standardized(directions, scores, sums, has_rank_scores)
        if not self.serial:
            return z, assumed
        implied = []
        for kind in self._kinds[1:]:
            exposed = replace(directions, exposure=kind.exposure(directions.vectors))
            other = kind.standardized(exposed, scores, sums, has_rank_scores)[0]
            implied.append(z**2 / np.maximum(other**2, 1e-24))
        return z / np.sqrt(1 + np.maximum(implied[0] - implied[1], 0)), assumed


def _moving_sums(values: Floats, length: int) -> Floats:
    """Sum each run of this ``length`` along the first axis."""
    totals = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
    return np.asarray(totals[length:] - totals[:-length])


def dependence_of(
    n: int, clusters: Ints | None, seed: int, times: Ints | None = None, block: int | None = None
) -> Dependence:
    """Return the kind of dependence among n rows, given any ``clusters`` and ``times`` of theirs.

    ``block`` is from `block_length`, and ``seed`` chooses the draws.
    """
    if times is None:
        return Dependence(n, seed) if clusters is None else Clusters(n, seed, clusters)
    periods, times = np.unique(times, return_inverse=True)
    time = Serial(n, seed, times, max(min(block or 1, len(periods) // 2), 1))
    return time if clusters is None else Panel(n, seed, clusters, time)
