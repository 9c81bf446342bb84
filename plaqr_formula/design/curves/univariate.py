"""Curves of one variable, whose columns are B-splines times a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Floats, Ints, Mask
from ...errors import count
from ...formula.literals import refuse
from ...limits import check_cells
from ...tables.times import shown, to_days
from ..splines import Basis, default_df, quantile_basis
from .interface import Curve, Values
from .rough_bases import penalized_columns, rich_basis, rich_size, spline_roughness

_POINTS = 100
# A default spline is tested against bases with about this many more knots. Few have the most power
# against a broad misfit, and many against a narrow one.
_ADDED_KNOTS = (2, 5, 12)
_MOST_COLUMNS = 160


def _text(values: list[float], zone: str | None) -> list[str]:
    """Write out some values of a variable. With a ``zone`` they are days, and become dates."""
    if zone is None:
        return [f"{value:g}" for value in values]
    return np.datetime_as_string(shown(np.array(values), zone), "auto").tolist()


def _near(z: Floats, low: Any, high: Any) -> Floats:
    """Move finite values to within a tenth of a range's length from it."""
    room = (high - low) / 10
    return np.where(np.isinf(z), z, np.clip(z, low - room, high + room))


def near_knots(basis: Basis, z: Floats) -> Floats:
    """Move values that lie well beyond the knots towards them. A cycle has no ends."""
    return z if basis.is_cyclic else _near(z, *basis.knots[[0, -1]])


def _well_beyond(z: Floats, low: Any, high: Any) -> Mask:
    """Mark the values that lie outside a range by over a tenth of its length."""
    return np.asarray(np.abs(z - _near(z, low, high)) > 0)


@dataclass(frozen=True)
class BasisCurve(Curve):
    """What all splines share.

    Attributes
    ----------
    basis
        The B-splines.
    transform
        Over (level, B-spline, column): turns the B-splines into each level's columns.
    """

    basis: Basis
    transform: Floats

    @property
    def description(self) -> str:
        """A few words on what its columns are."""
        if self.roughness is None:
            return f"B-spline of degree {self.basis.degree}"
        return "penalized bends" if self.roughness.is_absolute else "penalized spline"

    @property
    def df(self) -> int:
        """The number of columns for each level."""
        return int(self.transform.shape[2])

    @property
    def bases(self) -> dict[str, Basis]:
        """The B-splines of its variable."""
        return {self.variable: self.basis}

    def splines(self, z: Floats) -> Floats:
        """Return the (row, B-spline) values."""
        return self.basis(z)

    def reached(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the points, which stay near the knots if the curve is held."""
        return near_knots(self.basis, z) if self.is_held else z

    def columns(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the curve's (row, column) values, given the `Values` of those rows."""
        values = self.splines(self.reached(z, multiplier))
        if multiplier is None:
            return values @ self.transform[0]
        return np.hstack(
            [
                multiplier[:, [at]] * (values @ transform)
                for at, transform in enumerate(self.transform)
            ]
        )

    def centred(self, columns: Floats, z: Floats, weights: Floats) -> Self:
        """Return the curve with these (B-spline, column) columns, centred over the points ``z``.

        Every level's curve is centred over all rows, as they count by their ``weights``. The
        factor's own effect then compares its levels at the same points. Centred on its own rows, a
        curve would leave to that effect whatever comes of the level's lying elsewhere.
        """
        levels = len(self.level_names or [""])
        check_cells(len(z), levels * columns.shape[1], copies=2)  # raw and standardized
        shares = weights / weights.max() if self.level_names else np.ones(len(z))
        centred = columns - shares @ self.splines(z) / shares.sum() @ columns  # they sum to one
        return replace(self, transform=np.tile(centred, (levels, 1, 1)))

    def beyond(self, z: Floats, multiplier: Floats | None = None) -> list[str]:
        """Describe the points that lie beyond the knots, if there are any."""
        return self.outside(self.variable, z)

    def outside(self, name: str, z: Floats) -> list[str]:
        """Describe the values of the variable ``name`` that lie beyond its knots."""
        basis, zone = self.bases[name], self.dates.get(name)
        low, high = basis.knots[[0, -1]]
        if not basis.is_cyclic:
            number = int(((z < low) | (z > high)).sum())
            where = "outside [{}, {}]".format(*_text([low, high], zone))
            return [f"{count(number, 'value')} of {name} {where}"] if number else []
        # A cycle has no ends, but a long stretch of it may have had no rows.
        lengths, z = np.diff(basis.knots), low + (z - low) % (high - low)
        start, length = basis.knots[lengths.argmax()], lengths.max()
        number = int((np.abs(z - start - length / 2) < 0.4 * length).sum())
        if not number or length < max((high - low) / 4, 3 * np.median(lengths)):
            return []
        where = "in the gap from {} to {}".format(*_text([start, start + length], zone))
        return [f"{count(number, 'value')} of {name} {where}"]

    def points(self, name: str, at: Any, number: int) -> Floats:
        """Return the points of a variable that a user asked for, or a ``number`` over its range."""
        if at is None:
            knots = self.bases[name].knots
            return np.linspace(knots[0], knots[-1], number)
        if name in self.dates and np.ndim(at) <= 1:
            at = to_days(np.atleast_1d(at), name, self.dates[name], is_typed=True)
        try:
            z = np.atleast_1d(np.asarray(at, dtype=float))
        except (TypeError, ValueError):
            z = np.array([np.inf])
        if z.ndim != 1 or np.isinf(z).any():
            raise refuse("at", "a list of finite numbers", at)
        return z

    def grid(self, at: Any) -> tuple[dict[str, Any], Floats]:
        """Return the points ``at``, or by default an even grid over the training range."""
        z = self.points(self.variable, at, _POINTS)
        return {self.variable: shown(z, self.dates.get(self.variable))}, z

    def refinements(self, values: Values) -> list[Floats]:
        """Return the (row, column) values of what some more knots would add to the spline."""
        z, most, blocks = values[0], len(values[0]) // (8 * len(self.transform)), {}
        for basis in self.basis.refined(z, [k for k in _ADDED_KNOTS if k <= max(most, 2)]):
            # These are the B-splines that peak at the new knots.
            new = np.flatnonzero(~np.isin(basis.knots, self.basis.knots)) + basis.degree // 2
            if len(new):
                columns, equal = np.eye(basis.size)[:, new], np.ones(len(z))
                richer = replace(self, basis=basis).centred(columns, z, equal)
                blocks[len(new)] = richer.within_levels(*values)
        return list(blocks.values())

    def enlarged(self, values: Values, weights: Floats, curves: int) -> Curve:
        """Return a penalized curve in place of a plain one, or else one with twice the columns."""
        z, old = values[0], self.basis
        most = min(_MOST_COLUMNS, len(z) // (4 * len(self.transform)))
        size = max(rich_size(len(z), curves, old.degree), min(2 * self.df, most))
        period = float(np.ptp(old.knots)) if old.is_cyclic else None
        basis = rich_basis(z, size, old.degree, period)
        columns, charges = penalized_columns(basis, z)
        if self.line is not None:  # the first column is the line, which is a feature already
            columns, charges = columns[:, 1:], charges[1:]
        if len(charges) <= self.df:
            return self
        return replace(
            self,
            basis=basis,
            roughness=spline_roughness(basis, charges),
            is_corrected=self.is_corrected or self.roughness is None,
        ).centred(columns, z, weights)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `to_stored`."""
        return super().from_stored({**stored, "basis": Basis(**stored["basis"])})


@dataclass(frozen=True)
class Spline(BasisCurve):
    """An ``s()``. Its ``source`` is a position among the blueprint's inputs.

    Attributes
    ----------
    by, by_source
        The name of a ``by`` variable, and its position among the inputs.
    levels, ranges
        If that is a factor: its levels, and the (level, 2) range of each one's training data.
    shape
        Up to two of increasing, decreasing, convex and concave.
    """

    by: str | None = None
    by_source: int | None = None
    levels: list[str] | None = None
    ranges: Floats | None = None
    shape: tuple[str, ...] = ()

    kind = "s"

    @property
    def label(self) -> str:
        """The term's name."""
        period = [f"period={np.ptp(self.basis.knots):g}"] if self.basis.is_cyclic else []
        by = [] if self.by is None else [f"by={self.by}"]
        return f"s({', '.join([*self.variables, *by, *period])})"

    @property
    def by_name(self) -> str | None:
        """The ``by`` variable."""
        return self.by

    @property
    def level_names(self) -> list[str] | None:
        """The levels of a factor ``by``."""
        return self.levels

    @property
    def inputs(self) -> list[int]:
        """The positions of its variable, and of any ``by``."""
        return [self.source] if self.by_source is None else [self.source, self.by_source]

    def read(self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]) -> Values:
        """Return its variable, and the values or the dummies of any ``by``."""
        return inputs[self.source][:, 0], None if self.by_source is None else inputs[self.by_source]

    def reached(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the points, which if the curve is held stay near their level's own range."""
        if not self.is_held or multiplier is None or self.ranges is None or self.basis.is_cyclic:
            return super().reached(z)
        return _near(z, *(multiplier @ self.ranges).T)

    def beyond(self, z: Floats, multiplier: Floats | None = None) -> list[str]:
        """Describe the points beyond the knots, or else those well beyond their level's rows."""
        cases = super().beyond(z)
        if cases or multiplier is None or self.ranges is None or self.basis.is_cyclic:
            return cases
        for level, (low, high), members in zip(
            self.levels or [], self.ranges, multiplier.T, strict=True
        ):
            if number := int(_well_beyond(z[members > 0], low, high).sum()):
                ends = ", ".join(_text([low, high], self.dates.get(self.variable)))
                where = f"outside [{ends}] at {self.by}={level}"
                cases.append(f"{count(number, 'value')} of {self.variable} {where}")
        return cases

    @property
    def is_centred_by_level(self) -> bool:
        """Whether the levels differ in their columns."""
        return not np.allclose(self.transform, self.transform[0])

    def remote_levels(self, z: Floats, multiplier: Floats | None = None) -> Ints:
        """Return the levels that most other rows lie well beyond, in some variable."""
        if self.levels is None or multiplier is None or self.basis.is_cyclic:
            return super().remote_levels(z)
        z, remote = z.reshape(len(z), -1), []
        for level, members in enumerate(multiplier.T):
            inside, others = z[members > 0], z[members == 0]
            if len(inside) and len(others):
                beyond = _well_beyond(others, inside.min(axis=0), inside.max(axis=0))
                remote += [level] if beyond.any(axis=1).mean() > 0.5 else []
        return np.array(remote, dtype=np.int64)

    def shape_rows(self) -> Floats:
        """Return the constraints that give every level's curve its shape."""
        if not self.shape:
            return super().shape_rows()
        rows = np.vstack([self.basis.shape_rows(shape) for shape in self.shape])
        # A natural spline is straight at its ends in any case, which leaves only rounding there.
        sizes = np.abs(rows) @ np.abs(self.transform[0]).max(axis=1)
        rows = rows[np.abs(rows @ self.transform[0]).max(axis=1) > 1e-11 * sizes]
        check_cells(len(rows) * len(self.transform), self.width)
        return block_diag(*(rows @ transform for transform in self.transform))

    @property
    def traits(self) -> tuple[str, ...]:
        """Its shapes."""
        return self.shape


@dataclass(frozen=True)
class CurvedPart(BasisCurve):
    """What an ``auto()`` column adds to its line. Its ``source`` is that linear feature.

    Attributes
    ----------
    mean
        The feature's mean, about which the line is centred when the two are shown together.
    """

    mean: float

    kind = "auto"

    @classmethod
    def of(
        cls, name: str, feature: int, z: Floats, weights: Floats, df: int | None
    ) -> CurvedPart | None:
        """Return the curved part of a feature, or None if it has under three values.

        Parameters
        ----------
        name, feature
            The feature's name and position.
        z, weights
            Its value and the weight in each row.
        df
            The size of its spline, line included, or None for the default.
        """
        if len(np.unique(z)) < 3:
            return None
        basis = quantile_basis(z, weights, df or default_df(len(z)) + 2, 3)
        transform = basis.curved_part(z)[None]
        return cls(name, feature, basis, transform, float(z.mean()), is_adaptable=df is None)

    @property
    def label(self) -> str:
        """The term's name."""
        return f"auto({self.variable})"

    def effect_design(self, span: slice, z: Floats) -> tuple[Ints, Floats]:
        """Return the columns and values of the line and the curved part together."""
        columns, values = super().effect_design(span, z)
        return np.append(self.source, columns), np.dstack(
            [(self.reached(z) - self.mean)[None], values]
        )

    def read(self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]) -> Values:
        """Return the values of its linear feature."""
        return features[self.source], None

    @property
    def line(self) -> int:
        """Its linear feature."""
        return self.source
