"""B-spline curves: their knots, their centring, and what keeps them monotone or convex."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ..core.arrays import Floats
from ..errors import PlaqrError, listing

# A polynomial piece lies within its control points. Splitting it this finely brings them so
# close to the curve that a shape constraint excludes almost no curve of that shape.
_SPLITS = 32


@dataclass(frozen=True)
class Basis:
    """All B-splines on some knots (the two ends included), extended linearly beyond them."""

    knots: Floats
    degree: int

    @property
    def size(self) -> int:
        """The number of B-splines. They sum to one, so a centred curve has one fewer column."""
        return len(self.knots) + self.degree - 1

    def _spline(self) -> BSpline:
        unit = (self.knots - self.knots[0]) / (self.knots[-1] - self.knots[0])
        return BSpline(np.pad(unit, self.degree, mode="edge"), np.eye(self.size), self.degree)

    def __call__(self, z: Floats) -> Floats:
        """Return the (row, B-spline) values."""
        spline = self._spline()
        unit = (z - self.knots[0]) / (self.knots[-1] - self.knots[0])
        inside = np.clip(unit, 0, 1)
        values: Floats = spline(inside)
        if len(out := np.flatnonzero(np.abs(unit - inside) > 0)):
            values[out] += (unit - inside)[out, None] * spline(inside[out], nu=1)
        return values

    def shape_rows(self, shape: str) -> Floats:
        """Return A such that ``A @ c >= 0`` gives the shape everywhere, beyond the knots too."""
        slope = self._spline().derivative()
        if slope.k > (1 if shape in ("increasing", "decreasing") else 2):
            edges = np.unique(slope.t)
            for knot in np.linspace(edges[:-1], edges[1:], _SPLITS + 1)[1:-1].ravel():
                slope = slope.insert_knot(knot)
        points = slope.c[: len(slope.t) - slope.k - 1]
        rows: Floats = points if shape in ("increasing", "decreasing") else np.diff(points, axis=0)
        return rows if shape in ("increasing", "convex") else -rows

    def curved_part(self, z: Floats) -> Floats:
        """Return W making ``self(z) @ W`` orthonormal, free of any line, and smoothest first."""
        values = self(z)
        line, _ = np.linalg.qr(np.column_stack([np.ones(len(z)), (z - z.mean()) / z.std()]))
        _, singular, right = np.linalg.svd(values, full_matrices=False)
        rank = int((singular > 1e-7 * singular[0]).sum())
        whiten = right[:rank].T / singular[:rank]
        curved = whiten @ np.linalg.svd(line.T @ values @ whiten)[2][2:].T
        bend = self._spline()(np.linspace(0, 1, 101), nu=2) @ curved
        curved = curved @ np.linalg.eigh(bend.T @ bend)[1]
        result: Floats = curved * np.where(curved[-1] < 0, -1, 1) * np.sqrt(len(z))
        return result


def default_df(n: int) -> int:
    """Return the columns of a spline when the user gives none."""
    return max(3, round(float(n**0.2)))


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return R's default quantiles, as if each row stood ``weight / least weight`` times."""
    if (weights == weights[0]).all():
        return np.quantile(values, levels)
    order = np.argsort(values, kind="stable")
    copies = np.minimum(weights[order] / weights.min(), 1e12)
    last = np.cumsum(copies) - 1
    positions = np.column_stack([last - copies + 1, last]).ravel()
    return np.interp(levels * last[-1], positions, np.repeat(values[order], 2))


def quantile_basis(z: Floats, weights: Floats, df: int, degree: int) -> Basis:
    """Put knots at quantiles, as R's ``bs`` does, merging those that ties make equal."""
    df = min(df, len(np.unique(z)) - 1)
    degree = min(degree, df)
    # Weights that count rows move the knots as the rows would. Others leave them, as in R.
    counts = any(
        np.allclose(w, w.round(), rtol=0, atol=1e-9) for w in (weights, weights / weights.min())
    )
    levels = np.linspace(0, 1, df - degree + 2)[1:-1]
    inner = weighted_quantiles(z, weights, levels) if counts else np.quantile(z, levels)
    return Basis(np.unique([z.min(), *inner, z.max()]), degree)


def given_basis(z: Floats, knots: tuple[float, ...], degree: int, label: str) -> Basis:
    """Use the user's interior knots."""
    if outside := [knot for knot in knots if not z.min() < knot < z.max()]:
        raise PlaqrError(
            f"The knots of {label} must lie strictly between {z.min():g} and {z.max():g}, the "
            f"range of the data; got {listing(outside)}. For a number of knots, use df=."
        )
    return Basis(np.array([z.min(), *knots, z.max()]), degree)
