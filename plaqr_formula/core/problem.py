"""The array-only description of a fit that every backend takes.

Columns and response arrive centred and scaled, so one set of tolerances serves all data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def check_loss(residual: Floats, tau: float | Floats) -> Floats:
    """Return the check loss of each residual."""
    return residual * (tau - (residual < 0))


def nonzero_columns(coef: Floats) -> Ints:
    """Return the columns that are nonzero at some tau."""
    nonzero = coef != 0
    return (nonzero[0] if len(coef) == 1 else nonzero.any(axis=0)).nonzero()[0]


@dataclass(frozen=True)
class Restriction:
    """A user's CVXPY constraints on a few coefficients.

    They are written over ``u``, a (tau, named coefficient) variable tied to ``rows @ b``.
    """

    taus: tuple[float, ...]
    rows: Floats
    columns: Ints
    build: Callable[[Any], list[Any]]
    feasible: Floats
    couples_taus: bool


@dataclass(frozen=True)
class Problem:
    """Data, loss and constraints: all that stays fixed along a path.

    ``x`` is column-major. ``w`` sums to one; a zero holds a row out. ``shape @ b >= 0`` must
    hold at every tau. Under squared loss ``taus`` is a single placeholder.
    """

    x: Floats
    y: Floats
    w: Floats
    taus: tuple[float, ...]
    squared: bool = False
    noncrossing: bool = False
    shape: Floats | None = None
    restriction: Restriction | None = None

    @cached_property
    def dual_bounds(self) -> tuple[Floats, Floats]:
        """Each (tau, row) weighted check loss's slope below zero and above it."""
        upper = np.array(self.taus)[:, None] * self.w
        return upper - self.w, upper

    @cached_property
    def n(self) -> int:
        """The number of rows that carry weight."""
        return int(np.count_nonzero(self.w))

    @property
    def constrained(self) -> bool:
        """Whether any constraint is present."""
        return self.noncrossing or self.shape is not None or self.restriction is not None

    @property
    def couples_taus(self) -> bool:
        """Whether a constraint ties one tau's coefficients to another's."""
        return self.noncrossing or (self.restriction is not None and self.restriction.couples_taus)

    def at(self, *taus: float) -> Problem:
        """Return the same problem at other quantiles."""
        return replace(self, taus=taus, noncrossing=self.noncrossing and len(taus) > 1)

    def plain(self, tau: float) -> Problem:
        """Return unconstrained quantile regression on the same data."""
        return Problem(self.x, self.y, self.w, (tau,))

    def reweighted(self, w: Floats) -> Problem:
        """Return the same problem under other row weights, as for a fold or a bootstrap draw."""
        return replace(self, w=w / w.sum())

    def fitted(self, coef: Floats) -> Floats:
        """Return (tau, row) fitted values of sparse (tau, column) coefficients."""
        used = nonzero_columns(coef)
        if 2 * len(used) > self.x.shape[1]:  # cheaper than copying them out
            return coef @ self.x.T
        return coef.take(used, axis=1) @ self.x.T.take(used, axis=0)

    def row_loss(self, residual: Floats) -> Floats:
        """Return the loss of each (tau, row) residual."""
        if self.squared:
            return 0.5 * residual**2
        return check_loss(residual, np.array(self.taus)[:, None])


@dataclass(frozen=True)
class GroupNorms:
    """The sum over groups of ``weight * ||unit * b||_2``, each group spanning all taus.

    Unpenalized columns have group -1, and the last weight, which is theirs, is zero.
    """

    group: Ints
    weight: Floats
    unit: Floats

    def of(self, values: Floats) -> Floats:
        """Return the Euclidean norm of (tau, column) values within each group."""
        size = len(self.weight)
        return np.sqrt(np.bincount(self.group % size, (values**2).sum(axis=0), size))


@dataclass(frozen=True)
class Cost:
    """One convex penalty: ``l1 * |b| + ridge * b**2 / 2``, plus any group norms.

    Arrays are (tau, column). An infinite ``l1`` holds a coefficient at zero.
    """

    l1: Floats
    ridge: Floats | None = None
    norms: GroupNorms | None = None

    def row(self, t: int) -> Cost:
        """Return one tau's part of a cost that separates by tau."""
        return Cost(self.l1[t : t + 1], None if self.ridge is None else self.ridge[t : t + 1])

    def same_as(self, other: Cost) -> bool:
        """Whether two steps of one local linear approximation pose the same problem."""
        if self.norms is not None and other.norms is not None:
            return np.array_equal(self.norms.weight, other.norms.weight)
        return bool((self.l1 == other.l1).all())

    def free(self) -> Mask:
        """Mark the cells whose cost has no kink at zero."""
        if self.norms is None:
            return self.l1 == 0
        return (self.l1 == 0) & (self.norms.weight[self.norms.group] == 0)

    def excess(self, gradient: Floats) -> Floats:
        """Return how far each cell's gradient passes the bound that optimality puts on it."""
        if self.norms is None:
            return np.abs(gradient) - self.l1
        norms = self.norms
        size = norms.of(np.where(self.l1 == 0, gradient, 0.0) / norms.unit)
        grouped = (size - norms.weight)[norms.group] * norms.unit
        return np.where(norms.group < 0, np.abs(gradient), grouped) - self.l1

    def kinked_value(self, coef: Floats) -> float:
        """Return the penalty without its ridge part."""
        used = (coef != 0).ravel().nonzero()[0]
        value = self.l1.take(used) @ np.abs(coef.take(used))
        if self.norms is not None:
            value += self.norms.weight @ self.norms.of(coef * self.norms.unit)
        return float(value)


@dataclass(frozen=True)
class Solution:
    """A certified minimizer of one convex problem. Arrays lead with tau."""

    coef: Floats
    residual: Floats
    dual: Floats
    gradient: Floats
    loss: Floats
    gap: Floats
    backend: tuple[str, ...]
    status: tuple[str, ...]
