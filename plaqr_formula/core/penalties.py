"""Penalties on groups of (tau, column) cells, and their convex approximations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .problem import Cost, Floats, GroupNorms, Ints, Mask, nonzero_columns

Curve = Callable[[Floats, Floats, float], Floats]

_NO_GROUPS = np.empty(0, dtype=np.int64)


def _scad(t: Floats, lam: Floats, a: float) -> Floats:
    t = np.minimum(t, a * lam)
    return np.where(t <= lam, lam * t, (a * lam * t - (t**2 + lam**2) / 2) / (a - 1))


def _scad_slope(t: Floats, lam: Floats, a: float) -> Floats:
    return np.minimum(np.maximum(a * lam - t, 0) / (a - 1), lam)


def _mcp(t: Floats, lam: Floats, a: float) -> Floats:
    t = np.minimum(t, a * lam)
    return lam * t - t**2 / (2 * a)


def _mcp_slope(t: Floats, lam: Floats, a: float) -> Floats:
    return np.maximum(lam - t / a, 0)


# Value and derivative of each concave penalty. Every other penalty is linear in the norm.
CONCAVE: dict[str, tuple[Curve, Curve]] = {"scad": (_scad, _scad_slope), "mcp": (_mcp, _mcp_slope)}


@dataclass(frozen=True)
class Penalty:
    """``factor * sum over groups G of p(||unit * b_G||; lam * weight_G)``.

    Parameters
    ----------
    kind, a, l1_ratio
        The function ``p``.
    group
        Each column's group, or -1 for an unpenalized column. A group's columns are neighbours,
        and the groups are numbered from left to right.
    weight
        (tau, group) multipliers of lambda.
    unit, factor
        Turn the problem's coefficients into those the penalty sees, and its value back.
    admitted
        (tau, column) cells that may be nonzero.
    pooled, euclidean
        Whether a group spans the taus, and whether its norm is L2 rather than L1.
    owner
        For each column, the one without which it may not be in the model: a curved part's line.
        Most columns own themselves, and None says that all do.
    """

    kind: str
    group: Ints
    weight: Floats
    unit: Floats
    factor: float
    admitted: Mask
    a: float = 0.0
    l1_ratio: float = 1.0
    pooled: bool = False
    euclidean: bool = False
    owner: Ints | None = None

    @property
    def convex(self) -> bool:
        """Whether one convex solve minimizes it."""
        return self.kind not in CONCAVE

    @cached_property
    def _blocked(self) -> Floats:
        return np.where(self.admitted, 0.0, np.inf)

    @cached_property
    def _lasso(self) -> Floats:
        """The L1 cost of each cell at lambda = 1."""
        padded = np.pad(self.weight, ((0, 0), (0, 1)))
        return padded[:, self.group] * (self.unit * self.factor * self.l1_ratio)

    @cached_property
    def _spans(self) -> tuple[Ints, Ints]:
        """Each group's first column and its number of columns."""
        columns = np.flatnonzero(self.group >= 0)
        _, first, width = np.unique(self.group[columns], return_index=True, return_counts=True)
        return columns[first], width

    def rows(self, taus: list[int]) -> Penalty:
        """Return the penalty on some of the taus."""
        return replace(self, weight=self.weight[taus], admitted=self.admitted[taus])

    def freeing_owners(self, coef: Floats) -> Penalty | None:
        """Return the penalty without its charge on the lines whose curves are in without them.

        ``coef`` is over (tau, column). None says that no such line is left.
        """
        if self.owner is None:
            return None
        taus, columns = np.nonzero(coef)
        lines = self.owner[columns]
        missing = (coef[taus, lines] == 0) & (self.group[lines] >= 0)
        taus, groups = taus[missing], self.group[lines[missing]]
        if not self.weight[taus, groups].any():
            return None
        weight = self.weight.copy()
        weight[slice(None) if self.euclidean else taus, groups] = 0.0
        return replace(self, weight=weight)

    def sizes(self, coef: Floats) -> tuple[Ints, Floats]:
        """Return the nonzero groups and their (tau, group) norms."""
        groups, own = self._parts(coef)
        total = own.sum(axis=0, keepdims=True).repeat(len(own), axis=0) if self.pooled else own
        return groups, np.sqrt(total) if self.euclidean else total

    def _parts(self, coef: Floats) -> tuple[Ints, Floats]:
        """Return the nonzero groups and what each tau adds to their norms (squared, for L2)."""
        used = nonzero_columns(coef)
        used = used[self.group[used] >= 0]
        groups, cells = self.group[used], np.abs(coef.take(used, axis=1) * self.unit[used])
        cells = cells**2 if self.euclidean else cells
        if not (groups[1:] == groups[:-1]).any():
            return groups, cells
        groups, starts = np.unique(groups, return_index=True)
        return groups, np.add.reduceat(cells, starts, axis=1)

    def value(self, lam: float, coef: Floats) -> Floats:
        """Return each tau's penalty. A pooled group is shared out by coefficient size."""
        groups, size = self.sizes(coef)
        level = lam * self.weight[:, groups]
        if self.convex:
            values = self.l1_ratio * level * size
        else:
            values = CONCAVE[self.kind][0](size, level, self.a)
        if self.pooled:
            own = self._parts(coef)[1]
            values = values * own / own.sum(axis=0)
        total: Floats = self.factor * values.sum(axis=1)
        ridge = self._ridge(lam)
        return total if ridge is None else total + 0.5 * (ridge * coef**2).sum(axis=1)

    def cost(self, lam: float, around: Floats | None = None) -> Cost:
        """Return the convex majorizer that touches the penalty at ``around`` (default: zero)."""
        groups, ratio = _NO_GROUPS, self.weight[:, :0]
        if around is not None and not self.convex and lam > 0:
            groups, size = self.sizes(around)
            level = lam * self.weight.take(groups, axis=1)
            ratio = CONCAVE[self.kind][1](size, level, self.a) / np.where(level > 0, level, 1.0)
        if self.euclidean:
            weight = np.append(lam * self.l1_ratio * self.weight[0], 0.0)
            weight[groups] *= ratio[0]
            norms = GroupNorms(self.group, self.factor * weight, self.unit)
            return Cost(self._blocked, self._ridge(lam), norms)
        l1 = lam * self._lasso
        if len(groups):
            columns, width = (part[groups] for part in self._spans)
            if width.max() > 1:
                columns = np.repeat(columns - np.cumsum(width) + width, width)
                columns, ratio = columns + np.arange(len(columns)), ratio.repeat(width, axis=1)
            l1[:, columns] *= ratio
        l1 += self._blocked
        return Cost(l1, self._ridge(lam))

    def _ridge(self, lam: float) -> Floats | None:
        if self.l1_ratio == 1 or lam == 0:
            return None
        return self._lasso * self.unit * (lam * (1 - self.l1_ratio) / self.l1_ratio)
