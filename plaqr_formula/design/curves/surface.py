"""``s(x, z)``: a smooth function of two variables, from the products of two bases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...core.arrays import Floats
from ...formula.literals import refuse
from ...tables.times import shown
from ..splines import Basis
from .interface import Values
from .univariate import Spline, near_knots

_POINTS = 40  # along each side of the default grid


@dataclass(frozen=True)
class Surface(Spline):
    """Its ``variable``, ``source`` and ``basis`` are those of the first variable.

    The B-splines of ``transform`` are the products of both bases, and its points are over (row, 2).

    Attributes
    ----------
    second, second_source, second_basis
        The same for the second variable.
    """

    second: str = field(kw_only=True)
    second_source: int = field(kw_only=True)
    second_basis: Basis = field(kw_only=True)

    kind = "surface"

    @property
    def variables(self) -> list[str]:
        """The names of both variables."""
        return [self.variable, self.second]

    @property
    def bases(self) -> dict[str, Basis]:
        """The B-splines of both variables."""
        return {self.variable: self.basis, self.second: self.second_basis}

    @property
    def description(self) -> str:
        """A few words on what its columns are."""
        return "penalized surface"

    def splines(self, z: Floats) -> Floats:
        """Return the (row, product of two B-splines) values."""
        products = self.basis(z[:, 0])[:, :, None] * self.second_basis(z[:, 1])[:, None]
        return products.reshape(len(z), self.basis.size * self.second_basis.size)

    @property
    def inputs(self) -> list[int]:
        """The positions of its variables, and of any ``by``."""
        return [*super().inputs, self.second_source]

    def read(self, features: Mapping[int, Floats], inputs: Mapping[int, Floats]) -> Values:
        """Return both variables, and the values or the dummies of any ``by``."""
        first, by = super().read(features, inputs)
        return np.column_stack([first, inputs[self.second_source]]), by

    def reached(self, z: Floats, multiplier: Floats | None = None) -> Floats:
        """Return the points, which if the surface is held stay near both variables' ranges."""
        if not self.is_held:
            return z
        return np.column_stack(
            [near_knots(self.basis, z[:, 0]), near_knots(self.second_basis, z[:, 1])]
        )

    def beyond(self, z: Floats, multiplier: Floats | None = None) -> list[str]:
        """Describe the points that lie outside the range of either variable."""
        return self.outside(self.variable, z[:, 0]) + self.outside(self.second, z[:, 1])

    def grid(self, at: Any) -> tuple[dict[str, Any], Floats]:
        """Return every pair of the points that the dict ``at`` gives for each variable."""
        at = {} if at is None else at
        if not isinstance(at, Mapping) or not set(at) <= set(self.variables):
            raise refuse("at", f"a dict of the points of {' and '.join(self.variables)}", at)
        sides = {name: self.points(name, at.get(name), _POINTS) for name in self.variables}
        coords = {name: shown(z, self.dates.get(name)) for name, z in sides.items()}
        return coords, np.stack(np.meshgrid(*sides.values(), indexing="ij"), -1).reshape(-1, 2)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `to_stored`."""
        return super().from_stored({**stored, "second_basis": Basis(**stored["second_basis"])})
