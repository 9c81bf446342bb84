"""Divide rows into those to train on and those to test, in the way that their dependence asks.

Independent rows are drawn at random, and clusters are drawn whole. Rows in time are tested from a
rolling origin (Tashman 2000): a split trains on all that came before its test rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.linalg import cluster_sums
from ..errors import PlaqrError, count

_FEWEST_TIMES = 2  # to train on, since a refit needs an order too


@dataclass(frozen=True)
class Split:
    """The positions of the rows to ``test``, and of the ``past`` ones if no others may train."""

    test: Ints
    past: Ints | None = None

    def train(self, n: int) -> Mask:
        """Mark, among n rows, those to train on."""
        marks = np.full(n, self.past is None)
        marks[self.test if self.past is None else self.past] = self.past is not None
        return marks


@dataclass(frozen=True)
class Splitter:
    """Splits n rows, given any ``clusters`` and ``times`` as in `Design`. Time comes first."""

    n: int
    clusters: Ints | None = None
    times: Ints | None = None

    def folds(self, number: int, seed: int) -> list[Split]:
        """Return folds that test each row once. In time, they test each of the later half once."""
        if self.times is not None:
            # Fits to less than half of the rows would say little about the fit to all.
            return self._rolling(list(pairwise(np.linspace(self.n / 2, self.n, number + 1))))
        units, what = (np.arange(self.n), "rows")
        if self.clusters is not None:
            units, what = self.clusters, "clusters"
        if number > (size := int(units.max()) + 1):
            raise PlaqrError(
                f"Cross-validation needs at least as many {what} as folds; got {size} {what} and "
                f"{number} folds. Lower folds, or use a penalty whose lambda a criterion chooses "
                "(select=tqbic)."
            )
        return self.given((np.random.default_rng(seed).permutation(size) % number)[units])

    def given(self, labels: Ints) -> list[Split]:
        """Return a fold for each of the rows' ``labels``, but in time none for the earliest."""
        sizes = np.bincount(labels)
        if self.times is not None:
            in_order = labels[np.argsort(self.times, kind="stable")]
            ends = np.append(np.flatnonzero(np.diff(in_order)) + 1, self.n)
            if len(ends) > len(sizes) or len(sizes) < 3 or _is_cut(self.times, labels):
                raise PlaqrError(
                    "Beside time=, the given folds must be three or more stretches of time, such "
                    "as years, so that each can be predicted from those before it. Label such "
                    "stretches, or give a number of folds."
                )
            return self._rolling(list(pairwise(ends)))
        if self.clusters is not None and _is_cut(self.clusters, labels):
            raise PlaqrError(
                "The given folds split a cluster, so the held-out rows would not be new. Give "
                "every row of a cluster the same fold, or give a number of folds."
            )
        return list(map(Split, np.split(np.argsort(labels, kind="stable"), sizes.cumsum()[:-1])))

    def repeated(self, number: int, size: int, seed: int) -> list[Split]:
        """Return splits that each test about ``size`` rows. In time, fewer may have room."""
        if self.times is not None:
            origins = np.linspace((self.n - size) / 2, self.n - size, number)
            return self._rolling([(origin, origin + size) for origin in origins])
        return [self.drawn(size, np.random.default_rng([seed, at])) for at in range(number)]

    def drawn(self, size: int, rng: np.random.Generator) -> Split:
        """Draw ``size`` rows to test, or the whole clusters that come nearest, but never all."""
        if self.clusters is None:
            return Split(np.sort(rng.choice(self.n, size, replace=False)))
        order = rng.permutation(self.clusters.max() + 1)
        totals = np.cumsum(np.bincount(self.clusters)[order])[:-1]
        held = order[: np.abs(totals - size).argmin() + 1]
        return Split(np.flatnonzero(np.isin(self.clusters, held)))

    def _rolling(self, windows: list[tuple[float, float]]) -> list[Split]:
        """Test some ``windows`` of the rows in order of time, widened or cut to whole times."""
        assert self.times is not None
        order, cuts = np.argsort(self.times, kind="stable"), np.bincount(self.times).cumsum()
        starts, stops = np.interp(windows, cuts, np.arange(len(cuts))).round().astype(int).T
        starts = np.clip(starts, _FEWEST_TIMES - 1, len(cuts) - 2)
        ends = dict(zip(starts.tolist(), np.maximum(stops, starts + 1).tolist(), strict=True))
        if len(ends) < 2 or len(cuts) < _FEWEST_TIMES + 2:
            raise PlaqrError(
                f"With {count(len(cuts), 'distinct time')}, there is no room for two splits that "
                "train on the past and test on what follows. Hold out fewer rows, or leave out "
                "time=; for a short panel, cluster= alone will do."
            )
        return [Split(order[cuts[a] : cuts[b]], order[: cuts[a]]) for a, b in ends.items()]

    def variance_of_sum(self, parts: Floats, rows: Ints) -> Floats:
        """Return the variances of the sums of centred (row, vector) ``parts``, for some ``rows``.

        It is the larger of those from the sums within clusters and within stretches of time, and
        zero for independent rows, whose variance the caller knows better.
        """
        groups = [] if self.clusters is None else [self.clusters[rows]]
        if self.times is not None:  # as many stretches as there are times in each
            places = np.unique(self.times[rows], return_inverse=True)[1]
            groups.append((places / np.sqrt(places.max() + 1)).astype(np.int64))
        variances = [(cluster_sums(parts, labels) ** 2).sum(axis=0) for labels in groups]
        return np.asarray(np.max([np.zeros(parts.shape[1]), *variances], axis=0))


def _is_cut(groups: Ints, labels: Ints) -> bool:
    """Whether the rows of one of some ``groups`` differ in their ``labels``."""
    return bool(np.unique([groups, labels], axis=1).shape[1] > groups.max() + 1)
