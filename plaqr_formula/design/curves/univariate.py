"""The kinds of curve: blocks of the design that are a spline basis times a matrix.

The rest of the library sees only the interface of `Curve`. To add a kind, subclass it and add
the class to `CURVES`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from ..core.arrays import Floats, Ints
from .splines import Basis, default_df, quantile_basis


@dataclass(frozen=True)
class Curve(ABC):
    """A function of one variable, or one for each level of a factor.

    Attributes
    ----------
    variable
        The variable, as written in the formula.
    source
        Where its values are found; each kind says among what.
    basis
        The B-splines.
    transform
        Over (level, B-spline, column): turns the B-splines into each level's columns.
    """

    variable: str
    source: int
    basis: Basis
    transform: Floats

    kind: ClassVar[str]  # the name of its function in a formula

    # Basis

    @property
    def label(self) -> str:
        """The term's name."""
        return f"{self.kind}({self.variable})"

    @property
    def df(self) -> int:
        """The number of columns for each level."""
        return int(self.transform.shape[2])

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.transform) * self.df

    @property
    def column_labels(self) -> list[str]:
        """A name for each column."""
        levels = [f"{level}, " for level in self.level_names or []] or [""]
        return [f"{self.label}[{level}{k + 1}]" for level in levels for k in range(self.df)]

    @property
    def by_name(self) -> str | None:
        """The variable that multiplies the curve, or whose levels each have one."""
        return None

    @property
    def level_names(self) -> list[str] | None:
        """The levels that each have a curve."""
        return None

    def columns(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the curve's (row, column) values at the points ``z``.

        ``multiplier`` is over (row, level): the dummies of a factor ``by``, or a numeric one.
        """
        values = self.basis(z)
        if multiplier is None:
            return values @ self.transform[0]
        return np.hstack(
            [multiplier[:, [at]] * (values @ own) for at, own in enumerate(self.transform)]
        )

    def effect_design(self, span: slice, z: Floats) -> tuple[Ints, Floats]:
        """Return what is needed to draw the effect at the points ``z``.

        ``span`` gives the curve's own columns. The result is the positions of the design's columns
        that make up the effect, and their (level, point, column) values.
        """
        dummies = np.eye(len(self.transform))
        values = np.array([self.columns(z, np.tile(dummy, (len(z), 1))) for dummy in dummies])
        return np.arange(span.start, span.stop), values

    # Replay

    @property
    def inputs(self) -> list[int]:
        """The positions of the blueprint's inputs that it reads."""
        return []

    @abstractmethod
    def read(
        self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]
    ) -> tuple[Floats, Floats | None]:
        """Return the arguments of `columns`.

        ``features`` holds linear features' values, and ``inputs`` the (row, column) matrices of
        the blueprint's inputs, both by position.
        """

    # Penalty

    @property
    def line(self) -> int | None:
        """The linear feature with which it is penalized, screened and reported, if any."""
        return None

    # Constraints

    def shape_rows(self) -> Floats:
        """Return a (constraint, column) matrix A such that ``A @ coefficients >= 0`` must hold."""
        return np.empty((0, self.width))

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of its constraints."""
        return ()

    # Storage

    def to_stored(self) -> dict[str, Any]:
        """Return the curve as plain values."""
        stored = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "basis"}
        return {**stored, "kind": self.kind, "knots": self.basis.knots, "degree": self.basis.degree}

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> Curve:
        """Invert `to_stored`."""
        kind = CURVES[stored["kind"]]
        values = {**stored, "basis": Basis(stored["knots"], stored["degree"])}
        return kind(**{field.name: values[field.name] for field in fields(kind)})


@dataclass(frozen=True)
class Spline(Curve):
    """An unpenalized ``s()``. Its ``source`` is a position among the blueprint's inputs.

    Attributes
    ----------
    by, by_source
        The name of a ``by`` variable, and its position among the inputs.
    levels
        That variable's levels, if it is a factor.
    shape
        Up to two of increasing, decreasing, convex and concave.
    """

    by: str | None = None
    by_source: int | None = None
    levels: list[str] | None = None
    shape: tuple[str, ...] = ()

    kind = "s"

    @property
    def label(self) -> str:
        """The term's name."""
        return f"s({self.variable})" if self.by is None else f"s({self.variable}, by={self.by})"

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

    def read(
        self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]
    ) -> tuple[Floats, Floats | None]:
        """Return its variable, and the values or the dummies of any ``by``."""
        return inputs[self.source][:, 0], None if self.by_source is None else inputs[self.by_source]

    def shape_rows(self) -> Floats:
        """Return the constraints that give every level's curve its shape."""
        if not self.shape:
            return super().shape_rows()
        rows = np.vstack([self.basis.shape_rows(shape) for shape in self.shape])
        return block_diag(*(rows @ transform for transform in self.transform))

    @property
    def traits(self) -> tuple[str, ...]:
        """Its shapes."""
        return self.shape


@dataclass(frozen=True)
class CurvedPart(Curve):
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
        return cls(name, feature, basis, basis.curved_part(z)[None], float(z.mean()))

    def effect_design(self, span: slice, z: Floats) -> tuple[Ints, Floats]:
        """Return the columns and values of the line and the curved part together."""
        columns, values = super().effect_design(span, z)
        return np.append(self.source, columns), np.dstack([(z - self.mean)[None], values])

    def read(
        self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]
    ) -> tuple[Floats, None]:
        """Return the values of its linear feature."""
        return features[self.source], None

    @property
    def line(self) -> int:
        """Its linear feature."""
        return self.source


CURVES: dict[str, type[Curve]] = {"s": Spline, "auto": CurvedPart}
