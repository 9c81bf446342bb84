"""The centres and scales of columns, from all their rows at once or from parts of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Moments:
    """How columns were standardized: ``raw = centre + scale * standardized``.

    Each array has one value per column. A column that does not vary is standardized to zero.
    """

    centre: Floats
    scale: Floats
    varies: Mask

    @classmethod
    def unchanged(cls, width: int) -> Moments:
        """Return the moments of columns that are taken as they are."""
        return cls(np.zeros(width), np.ones(width), np.ones(width, dtype=bool))

    def __getitem__(self, columns: Ints | slice) -> Moments:
        return Moments(self.centre[columns], self.scale[columns], self.varies[columns])

    def put(self, columns: Ints | slice, other: Moments) -> None:
        """Overwrite those of some columns."""
        for name, values in vars(other).items():
            getattr(self, name)[columns] = values

    @property
    def factor(self) -> Floats:
        """What standardizing multiplies each centred column by."""
        return np.where(self.varies, 1 / self.scale, 0.0)


class Extent(NamedTuple):
    """Each column's least and greatest value, weighted mean, and SD, on rows of some ``weight``."""

    weight: float
    low: Floats
    high: Floats
    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, block: Floats, w: Floats, weight: float = 1.0) -> Extent:
        """Measure a (row, column) ``block``, whose rows' weights ``w`` sum to ``weight``."""
        low, high, mean = block.min(axis=0), block.max(axis=0), w @ block / weight
        squares = block - mean
        squares /= (span := _span(low, high))
        return cls(
            weight, low, high, mean, span * np.sqrt(w @ np.square(squares, out=squares) / weight)
        )

    @classmethod
    def merged(cls, parts: Sequence[Extent | None]) -> Extent | None:
        """Join the extents of the same columns on different rows. None stands for no rows."""
        if not (found := [part for part in parts if part is not None]):
            return None
        weights, lows, highs, means, sds = map(np.array, zip(*found, strict=True))
        shares, low, high = weights / weights.sum(), lows.min(axis=0), highs.max(axis=0)
        mean, span = shares @ means, _span(low, high)
        sd = span * np.sqrt(shares @ ((sds / span) ** 2 + ((means - mean) / span) ** 2))
        return cls(float(weights.sum()), low, high, mean, sd)

    @classmethod
    def side_by_side(cls, parts: Sequence[Extent]) -> Extent:
        """Join the extents of different columns on the same rows."""
        return cls(parts[0].weight, *map(np.concatenate, list(zip(*parts, strict=True))[1:]))

    def moments(self, *, centred: bool) -> Moments:
        """Return how to standardize these columns, which may be ``centred`` or only scaled."""
        size = np.maximum(np.abs(self.high), np.abs(self.low))
        flat = self.high - self.low <= 8 * np.finfo(float).eps * size
        scale = np.where(flat, np.where(size > 0, size, 1.0), self.sd)
        # Without an intercept, a constant column other than zero does an intercept's work.
        varies = ~flat if centred else size > 0
        return Moments(self.mean if centred else np.zeros(len(size)), scale, varies)


def _span(low: Floats, high: Floats) -> Floats:
    """Return a divisor that keeps the squares of each column in range."""
    return np.where(high > low, high - low, 1.0)
