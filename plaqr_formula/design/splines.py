"""B-spline curves: their knots, their centring, and what keeps them monotone or convex."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy

from ..core.arrays import Floats
from ..core.linalg import truncated_svd
from ..core.scale import weighted_quantiles
from ..core.tolerances import ROUNDING
from ..errors import PlaqrError, listing
from ..limits import check_cells

# A polynomial piece lies within its control points. Splitting it this finely brings them so
# close to the curve that a shape constraint excludes almost no curve of that shape.
_SPLITS = 32


@dataclass(frozen=True)
class Basis:
    """All B-splines of a ``degree`` on some ``knots``, extended linearly beyond them.

    The knots are distinct and rising, and include the two ends. If it ``is_cyclic``, the ends are
    one period apart, and a value beyond them is brought back by whole periods.
    """

    knots: Floats
    degree: int
    is_cyclic: bool = False

    @property
    def size(self) -> int:
        """The number of B-splines. They sum to one, so a centred curve has one fewer column."""
        return len(self.knots) + self.degree - 1

    def on_unit_interval(self) -> scipy.interpolate.BSpline:
        """Return the B-splines as one vector-valued function, on knots scaled to [0, 1]."""
        scaled = (self.knots - self.knots[0]) / (self.knots[-1] - self.knots[0])
        knots = np.pad(scaled, self.degree, mode="edge")
        return scipy.interpolate.BSpline(knots, np.eye(self.size), self.degree)

    def __call__(self, z: Floats) -> Floats:
        """Return the (row, B-spline) values."""
        check_cells(len(z), self.size)
        if len(z) > 2000 and len(np.unique(z[:1000])) < 500:  # as with ages in whole years
            codes, repeated = pd.factorize(z, use_na_sentinel=False)
            return self._at(repeated).take(codes, axis=0)
        return self._at(z)

    def _at(self, z: Floats) -> Floats:
        spline = self.on_unit_interval()
        scaled = (z - self.knots[0]) / (self.knots[-1] - self.knots[0])
        if self.is_cyclic:
            scaled = scaled % 1
        inside = np.clip(scaled, 0, 1)
        values: Floats = spline(inside)
        beyond = np.flatnonzero(np.abs(scaled - inside) > 0)
        if len(beyond):  # these follow the tangent at the nearer end
            values[beyond] += (scaled - inside)[beyond, None] * spline(inside[beyond], nu=1)
        return values

    def refined(self, z: Floats, numbers: list[int]) -> Iterator[Basis]:
        """Yield bases with about these ``numbers`` of added knots, at quantiles of ``z``."""
        values = distinct(z)
        pieces = [values[(values > low) & (values < high)] for low, high in pairwise(self.knots)]
        for number in numbers:
            each, knots = max(round(number / len(pieces)), 1), [self.knots]
            for piece in (piece for piece in pieces if len(piece)):
                knots.append(np.quantile(piece, np.linspace(0, 1, min(each, len(piece)) + 2)[1:-1]))
            yield replace(self, knots=np.unique(np.concatenate(knots)))

    def shape_rows(self, shape: str) -> Floats:
        """Return a (constraint, B-spline) matrix A such that ``A @ c >= 0`` gives a shape.

        The shape holds everywhere, beyond the knots too. A curve rises if the control points of its
        slope are not negative, and is convex if they rise.
        """
        slope = self.on_unit_interval().derivative()
        # The control points are exact while the derivative that is bounded is piecewise linear.
        if slope.k > (1 if shape in ("increasing", "decreasing") else 2):
            edges = np.unique(slope.t)
            for knot in np.linspace(edges[:-1], edges[1:], _SPLITS + 1)[1:-1].ravel():
                slope = slope.insert_knot(knot)
        points = slope.c[: len(slope.t) - slope.k - 1]
        rows: Floats = points if shape in ("increasing", "decreasing") else np.diff(points, axis=0)
        return rows if shape in ("increasing", "convex") else -rows

    def curved_part(self, z: Floats) -> Floats:
        """Return the (B-spline, column) matrix W that gives a spline's departure from a line.

        The columns of ``self(z) @ W`` are orthogonal to each other and to every line in ``z``. Each
        has a mean square of one, and the smoothest comes first.
        """
        values = self(z)
        line, _ = np.linalg.qr(np.column_stack([np.ones(len(z)), (z - z.mean()) / z.std()]))
        _, singular, right = truncated_svd(values, relative=True)
        whiten = right.T / singular
        # In the orthonormal basis, the first two right singular vectors span the lines.
        curved = whiten @ np.linalg.svd(line.T @ values @ whiten)[2][2:].T
        # Rotating to the eigenvectors of the squared second derivative sorts by roughness.
        bend = self.on_unit_interval()(np.linspace(0, 1, 101), nu=2) @ curved
        curved = curved @ np.linalg.eigh(bend.T @ bend)[1]
        # An eigenvector's sign is arbitrary, so it is fixed by the last B-spline's coefficient.
        result: Floats = curved * np.where(curved[-1] < 0, -1, 1) * np.sqrt(len(z))
        return result


def distinct(z: Floats) -> Floats:
    """Return the distinct values in order, counting those that differ only by rounding as one."""
    values = np.unique(z)
    least = max(1e-12 * np.ptp(values), 4 * np.spacing(np.abs(values).max()))
    kept = values[np.append(True, np.diff(values) > least)]
    kept[-1] = values[-1]
    return kept


def default_df(n: int) -> int:
    """Return the columns of a spline when the user gives none."""
    # The size n ** (1/5) balances bias and variance for a twice differentiable curve.
    return max(3, round(float(n**0.2)))


def quantile_basis(z: Floats, weights: Floats, df: int, degree: int) -> Basis:
    """Return B-splines of ``degree`` with knots at quantiles of ``z``, as R's ``bs`` does.

    ``weights`` has one value for each row. The centred curve has ``df`` columns, or fewer if ``z``
    has too few distinct values or its ties merge knots.
    """
    df = min(df, len(np.unique(z)) - 1)
    degree = min(degree, df)
    # Weights that count rows move the knots as the rows would. Others leave them, as in R.
    are_counts = any(
        np.allclose(w, w.round(), rtol=0, atol=ROUNDING) for w in (weights, weights / weights.min())
    )
    levels = np.linspace(0, 1, df - degree + 2)[1:-1]
    inner = weighted_quantiles(z, weights, levels) if are_counts else np.quantile(z, levels)
    return Basis(np.unique([z.min(), *inner, z.max()]), degree)


def given_basis(z: Floats, knots: tuple[float, ...], degree: int, label: str) -> Basis:
    """Return B-splines of ``degree`` on the user's interior ``knots`` and the range of ``z``.

    ``label`` names the term in an error.
    """
    if outside := [knot for knot in knots if not z.min() < knot < z.max()]:
        raise PlaqrError(
            f"The knots of {label} must lie strictly between {z.min():g} and {z.max():g}, the "
            f"range of the data; got {listing(outside)}. For a number of knots, use df=."
        )
    return Basis(np.array([z.min(), *knots, z.max()]), degree)
