"""What the rest of the library sees of a curve: a block of columns, and how to make it again."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from ...core.aliasing import dependent_columns
from ...core.arrays import Floats, Ints
from ...core.tolerances import TINY
from ...limits import check_cells
from ..splines import Basis

# A curve's points, and any (row, level) multiplier: the dummies of a factor ``by``, or a number.
Values = tuple[Floats, Floats | None]


@dataclass(frozen=True)
class Roughness:
    """The penalty on one level of a curve, before its strength is known.

    Attributes
    ----------
    weights
        Over (smoothing parameter, column): what each parameter charges for each coefficient.
    is_absolute
        Whether the charge is for a coefficient's size, rather than for its square.
    edf, lam
        What the user has fixed, if anything: the effective degrees of freedom, or the parameter.
    """

    weights: Floats
    is_absolute: bool = False
    edf: float | None = None
    lam: float | None = None


@dataclass(frozen=True)
class Curve(ABC):
    """A function of some variables, or one for each level of a factor ``by``.

    Attributes
    ----------
    variable
        What it is a function of, as written in the formula.
    source
        Where those values are found; each kind says among what.
    roughness
        Its penalty, if it has one.
    is_adaptable
        Whether its size is a default, which may give way to the data.
    is_corrected
        Whether it has taken the place of a default spline that the data rejected.
    is_held
        Whether it turns level a little beyond the training data, in place of going on as a line.
    dates
        The time zone of each of its variables that is a date. Its points are then days since 1970.
    """

    variable: str
    source: int
    roughness: Roughness | None = field(default=None, kw_only=True)
    is_adaptable: bool = field(default=False, kw_only=True)
    is_corrected: bool = field(default=False, kw_only=True)
    is_held: bool = field(default=False, kw_only=True)
    dates: dict[str, str] = field(default_factory=dict, kw_only=True)

    kind: ClassVar[str]  # its name in a saved file
    takes_new_levels: ClassVar[bool] = False  # whether an unseen level of its input is allowed

    # Columns

    @property
    @abstractmethod
    def label(self) -> str:
        """The term's name."""

    @property
    @abstractmethod
    def description(self) -> str:
        """A few words on what its columns are."""

    @property
    @abstractmethod
    def df(self) -> int:
        """The number of columns for each level."""

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.level_names or [""]) * self.df

    @property
    def column_labels(self) -> list[str]:
        """A name for each column."""
        levels = [f"{level}, " for level in self.level_names or []] or [""]
        return [f"{self.label}[{level}{k + 1}]" for level in levels for k in range(self.df)]

    @property
    def variables(self) -> list[str]:
        """The names of its variables."""
        return [self.variable]

    @property
    def bases(self) -> dict[str, Basis]:
        """The B-splines of each of its variables, if it is made of any."""
        return {}

    @property
    def by_name(self) -> str | None:
        """The variable that multiplies the curve, or whose levels each have one."""
        return None

    @property
    def level_names(self) -> list[str] | None:
        """The levels that each have a curve."""
        return None

    @abstractmethod
    def columns(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the curve's (row, column) values, given the `Values` of those rows."""

    def within_levels(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return `columns`, with each level's centred on that level's own rows.

        These span the same fits, since each level has an effect of its own. But their size
        measures only how a curve varies, and not how far its level lies from the other rows.
        """
        columns = self.columns(z, multiplier)
        if self.level_names is None or multiplier is None:
            return columns
        for block, members in zip(np.hsplit(columns, len(multiplier.T)), multiplier.T, strict=True):
            if len(part := block[members > 0]):
                varies = np.ptp(part, axis=0) > 1e-14 * np.abs(part).max()
                block[members > 0] = (part - part.mean(axis=0)) * varies
        return columns

    def undetermined_levels(self, z: Floats, multiplier: Floats | None = None) -> Ints:
        """Return the levels whose own rows, among these `Values`, leave part of their curve open.

        Such a curve has no known mean over all rows, so neither has its level's effect.
        """
        if self.level_names is None or multiplier is None:
            return np.empty(0, dtype=np.int64)
        free = slice(None) if self.roughness is None else ~self.roughness.weights.any(axis=0)
        blocks = np.hsplit(self.within_levels(z, multiplier), len(multiplier.T))
        parts = (block[rows > 0][:, free] for block, rows in zip(blocks, multiplier.T, strict=True))
        scaled = (block / np.maximum(np.linalg.norm(block, axis=0), TINY) for block in parts)
        return np.flatnonzero([len(block) and len(dependent_columns(block)) for block in scaled])

    @property
    def is_centred_by_level(self) -> bool:
        """Whether each level's curve is centred on its own rows, as release 0.2 saved them."""
        return False

    def remote_levels(self, z: Floats, multiplier: Floats | None = None) -> Ints:
        """Return the levels whose curve is extrapolated to most other rows of these `Values`."""
        return np.empty(0, dtype=np.int64)

    # Replay

    @property
    def inputs(self) -> list[int]:
        """The positions of the blueprint's inputs that it reads."""
        return []

    @abstractmethod
    def read(self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]) -> Values:
        """Return the arguments of `columns`.

        ``features`` holds linear features' values, and ``inputs`` the (row, column) matrices of
        the blueprint's inputs, both by position.
        """

    def beyond(self, z: Floats, multiplier: Floats | None = None) -> list[str]:
        """Describe those of some `Values` that lie outside the training data, if there are any."""
        return []

    def held(self) -> Self:
        """Return the curve that turns level a little beyond the training data."""
        return replace(self, is_held=True)

    def reached(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the points at which some `Values` are read: for a held curve, near its range."""
        return z

    # Display

    @abstractmethod
    def grid(self, at: Any) -> tuple[dict[str, Any], Floats]:
        """Return the coordinates of a grid by name, and its points for `columns`.

        ``at`` is as in `Fit.smooth`.
        """

    def effect_design(self, span: slice, z: Floats) -> tuple[Ints, Floats]:
        """Return what is needed to draw the effect at the points ``z``.

        ``span`` gives the curve's own columns. The result is the positions of the design's columns
        that make up the effect, and their (level, point, column) values.
        """
        check_cells(len(z) * self.width // self.df, self.width, copies=2)
        dummies = np.eye(self.width // self.df)
        values = np.array([self.columns(z, np.tile(dummy, (len(z), 1))) for dummy in dummies])
        return np.arange(span.start, span.stop), values

    # Penalty

    @property
    def line(self) -> int | None:
        """The linear feature with which it is penalized, screened and reported, if any."""
        return None

    def refinements(self, values: Values) -> list[Floats]:
        """Return the (row, column) values of some richer bases, against which it can be tested."""
        return []

    def enlarged(self, values: Values, weights: Floats, curves: int) -> Curve:
        """Return a more flexible curve, as one among that many ``curves``.

        ``values`` and ``weights`` are those of the training rows.
        """
        return self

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
        return {**asdict(self), "kind": self.kind}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `to_stored`."""
        stored = {"is_held": False, "dates": {}, **stored}
        values = {part.name: stored[part.name] for part in fields(cls)}
        if stored["roughness"] is not None:
            values["roughness"] = Roughness(**stored["roughness"])
        return cls(**values)
