"""Penalties on groups of (tau, column) cells, and their convex approximations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .problem import Cost, Floats, GroupNorms, Ints, Mask

Curve = Callable[[Floats, Floats, float], Floats]


def _scad(t: Floats, lam: Floats, a: float) -> Floats:
    t = np.minimum(t, a * lam)
    return np.where(t <= lam, lam * t, (a * lam * t - (t**2 + lam**2) / 2) / (a - 1))


def _scad_slope(t: Floats, lam: Floats, a: float) -> Floats:
    return np.clip((a * lam - t) / (a - 1), 0, lam)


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
        Each column's group, or -1 for an unpenalized column.
    weight
        (tau, group) multipliers of lambda.
    unit, factor
        Turn the problem's coefficients into those the penalty sees, and its value back.
    admitted
        (tau, column) cells that may be nonzero.
    pooled, euclidean
        Whether a group spans the taus, and whether its norm is L2 rather than L1.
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
    def _members(self) -> tuple[Ints, Ints]:
        """Columns sorted by group, and where each group starts among them."""
        order = np.argsort(self.group, kind="stable")
        return order, np.searchsorted(self.group[order], np.arange(self.weight.shape[1] + 1))

    def rows(self, taus: list[int]) -> Penalty:
        """Return the penalty on some of the taus."""
        return replace(self, weight=self.weight[taus], admitted=self.admitted[taus])

    def sizes(self, coef: Floats) -> tuple[Ints, Floats, Floats]:
        """Return the nonzero groups, their (tau, group) norms, and each tau's part of them."""
        used = np.flatnonzero(coef.any(axis=0))
        used = used[self.group[used] >= 0]
        groups, position = np.unique(self.group[used], return_inverse=True)
        cells = np.abs(coef[:, used] * self.unit[used]) ** (2 if self.euclidean else 1)
        own = np.array([np.bincount(position, row, len(groups)) for row in cells], dtype=float)
        total = np.broadcast_to(own.sum(axis=0), own.shape) if self.pooled else own
        share = own / np.where(total > 0, total, 1.0)
        return groups, np.sqrt(total) if self.euclidean else total, share

    def value(self, lam: float, coef: Floats) -> Floats:
        """Return each tau's penalty. A pooled group is shared out by coefficient size."""
        groups, size, share = self.sizes(coef)
        level = lam * self.weight[:, groups]
        if self.convex:
            values = self.l1_ratio * level * size
        else:
            values = CONCAVE[self.kind][0](size, level, self.a)
        total: Floats = self.factor * (values * share).sum(axis=1)
        ridge = self._ridge(lam)
        return total if ridge is None else total + 0.5 * (ridge * coef**2).sum(axis=1)

    def cost(self, lam: float, around: Floats | None = None) -> Cost:
        """Return the convex majorizer that touches the penalty at ``around`` (default: zero)."""
        groups, slope = np.empty(0, dtype=np.int64), np.empty((len(self.weight), 0))
        if around is not None and not self.convex:
            groups, size, _ = self.sizes(around)
            slope = CONCAVE[self.kind][1](size, lam * self.weight[:, groups], self.a)
        if self.euclidean:
            weight = np.append(lam * self.l1_ratio * self.weight[0], 0.0)
            weight[groups] = slope[0]
            norms = GroupNorms(self.group, self.factor * weight, self.unit)
            return Cost(self._blocked, self._ridge(lam), norms)
        l1 = lam * self._lasso
        if len(groups):
            order, starts = self._members
            width = starts[groups + 1] - starts[groups]
            shift = np.repeat(starts[groups] - np.cumsum(width) + width, width)
            columns = order[shift + np.arange(len(shift))]
            ratio = slope / (lam * self.weight[:, groups]) if lam > 0 else slope
            l1[:, columns] *= np.repeat(ratio, width, axis=1)
        l1 += self._blocked
        return Cost(l1, self._ridge(lam))

    def _ridge(self, lam: float) -> Floats | None:
        if self.l1_ratio == 1 or lam == 0:
            return None
        return self._lasso * self.unit * (lam * (1 - self.l1_ratio) / self.l1_ratio)
