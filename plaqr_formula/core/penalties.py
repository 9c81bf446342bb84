"""The penalty functions, one entry of `PENALTIES` each, and a penalty on a design's columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Floats, Ints, Mask
from .columns import nonzero_columns
from .groups import Groups
from .problem import Cost, GroupNorms

_FEW = 3000  # coefficients

# Takes arrays of sizes t >= 0 and of lambdas, and the parameter a.
PenaltyFunction = Callable[[Floats, Floats, float], Floats]


def _linear(t: Floats, lam: Floats, a: float) -> Floats:
    return lam * t


def _scad(t: Floats, lam: Floats, a: float) -> Floats:
    """Return the penalty of Fan and Li (2001)."""
    t = np.minimum(t, a * lam)
    return np.where(t <= lam, lam * t, (a * lam * t - (t**2 + lam**2) / 2) / (a - 1))


def _scad_slope(t: Floats, lam: Floats, a: float) -> Floats:
    return np.minimum(np.maximum(a * lam - t, 0) / (a - 1), lam)


def _mcp(t: Floats, lam: Floats, a: float) -> Floats:
    """Return the penalty of Zhang (2010)."""
    t = np.minimum(t, a * lam)
    return lam * t - t**2 / (2 * a)


def _mcp_slope(t: Floats, lam: Floats, a: float) -> Floats:
    return np.maximum(lam - t / a, 0)


@dataclass(frozen=True)
class PenaltyKind:
    """A value of the ``penalty`` option.

    Attributes
    ----------
    value
        The penalty on a coefficient, or a group, of size t.
    slope
        Its derivative in t, which must be lambda at t = 0 and never rise. None if it is constant.
    default_a, least_a
        For a penalty with the parameter ``a``: its default, and the bound that it must exceed.
    default_l1_ratio
        For a penalty that takes the option ``l1_ratio``: its default. That is the lasso's share,
        and the rest goes to a ridge.
    is_sparse_group
        Whether the rest goes to the groups' Euclidean norms instead.
    selects
        False for a ridge alone, which sets nothing to zero.
    is_adaptive
        Whether each group's lambda is divided by its size in a pilot fit.
    is_scale_free
        Whether doubling all coefficients just doubles it. Under the check loss, the units of
        the response then do not matter.
    has_oracle_property
        Whether it can find the true model, which inference after selection assumes.
    default_rule
        The rule that chooses among several lambdas.
    is_absent
        Whether this stands for no penalty, with its one lambda of 0.
    is_blend
        Whether it stands for an average of fits under other penalties; see estimation/blend/.
    """

    value: PenaltyFunction = _linear
    slope: PenaltyFunction | None = None
    default_a: float | None = None
    least_a: float = 0.0
    default_l1_ratio: float | None = None
    is_sparse_group: bool = False
    selects: bool = True
    is_adaptive: bool = False
    is_scale_free: bool = False
    has_oracle_property: bool = True
    default_rule: str = "tqbic"
    is_absent: bool = False
    is_blend: bool = False


PENALTIES: dict[str, PenaltyKind] = {
    "scad": PenaltyKind(_scad, _scad_slope, default_a=3.7, least_a=2),
    "mcp": PenaltyKind(_mcp, _mcp_slope, default_a=3.0, least_a=1),
    "lasso": PenaltyKind(is_scale_free=True, has_oracle_property=False, default_rule="cv"),
    "alasso": PenaltyKind(is_adaptive=True),
    "enet": PenaltyKind(default_l1_ratio=0.5, has_oracle_property=False, default_rule="cv"),
    "ridge": PenaltyKind(selects=False, has_oracle_property=False, default_rule="cv"),
    "sgl": PenaltyKind(
        default_l1_ratio=0.5,
        is_sparse_group=True,
        is_scale_free=True,
        has_oracle_property=False,
        default_rule="cv",
    ),
    "blend": PenaltyKind(
        selects=False, has_oracle_property=False, default_rule="cv", is_blend=True
    ),
    "none": PenaltyKind(has_oracle_property=False, is_absent=True),
}


@dataclass(frozen=True)
class Penalty:
    """``factor * sum over groups G of p(||scale * b_G||; lam * weight_G)``.

    Attributes
    ----------
    kind, a, l1_ratio
        The function ``p``.
    group
        Each column's group, or -1 for an unpenalized column.
    owner
        For each column, the one without which it may not be in the model: a curved part's line.
        Other columns own themselves.
    weight
        Over (tau, group): the multipliers of lambda.
    scale, factor
        Turn the problem's coefficients into those that the penalty sees, and its value back.
    admitted
        Marks the (tau, column) coefficients that may be nonzero.
    pooled, euclidean
        Whether a group spans the taus, and whether it then has one L2 norm rather than an L1 norm.
    whole
        Marks the groups that have an L2 norm at each tau in any case, and whose lambda grows with
        the square root of their size. None if there are no such groups.
    """

    kind: PenaltyKind
    group: Ints
    owner: Ints
    weight: Floats
    scale: Floats
    factor: float
    admitted: Mask
    a: float = 0.0
    l1_ratio: float = 1.0
    pooled: bool = False
    euclidean: bool = False
    whole: Mask | None = None

    @property
    def convex(self) -> bool:
        """Whether one convex solve minimizes it."""
        return self.kind.slope is None

    @cached_property
    def penalized(self) -> Mask:
        """Mark the columns that are in a group."""
        return self.group >= 0

    @cached_property
    def candidates(self) -> int:
        """The number of penalized linear columns, before any screening."""
        return count_candidates(self.group, self.owner)

    @cached_property
    def has_curved_parts(self) -> bool:
        """Whether some column is owned by another."""
        return bool((self.owner != np.arange(len(self.owner))).any())

    @cached_property
    def _blocked(self) -> Floats:
        return np.where(self.admitted, 0.0, np.inf)

    @cached_property
    def groups(self) -> Groups:
        """The columns of each group."""
        return Groups.of(self.group)

    @cached_property
    def _shares(self) -> tuple[float, float, float]:
        """The shares of lambda for the groups' norms, for each coefficient, and for a ridge."""
        if self.kind.is_sparse_group:
            return 1 - self.l1_ratio, self.l1_ratio, 0.0
        return self.l1_ratio, 0.0, 1 - self.l1_ratio

    @cached_property
    def _unit(self) -> Floats:
        """The L1 cost of each (tau, column) coefficient under a plain lasso at lambda = 1."""
        padded = np.pad(self.weight, ((0, 0), (0, 1)))  # group -1 finds the added zero
        return padded[:, self.group] * (self.scale * self.factor)

    @cached_property
    def highest_cost(self) -> float:
        """The greatest slope at zero of a coefficient that may enter, at lambda = 1."""
        return float(self._unit[self.admitted].max(initial=0)) * sum(self._shares[:2])

    @cached_property
    def _levels(self) -> Floats:
        """The lambda of each (tau, group) norm, when the penalty's is 1."""
        roots = 1.0 if self.whole is None else np.sqrt(np.where(self.whole, self.groups.widths, 1))
        return self._shares[0] * self.weight * roots

    @cached_property
    def _column_levels(self) -> Floats | None:
        """Each (tau, column) coefficient's own lambda, if it has one and the columns are few.

        Treating them all alike is then faster than picking out the nonzero ones.
        """
        is_plain = self.groups.are_single and not self.pooled and self._norm_numbers is None
        if not is_plain or self.admitted.size > _FEW:
            return None
        levels = np.pad(self._levels, ((0, 0), (0, 1)))[:, self.group]
        return np.where(levels > 0, levels, 1.0)  # the others cost nothing in any case

    @cached_property
    def _is_l2(self) -> Mask:
        """Mark the groups that have a Euclidean norm. A last entry serves the group -1."""
        whole = np.zeros(self.weight.shape[1], dtype=bool) if self.whole is None else self.whole
        return np.append((whole | self.euclidean) & (self._shares[0] > 0), False)

    @cached_property
    def _norm_numbers(self) -> Ints | None:
        """The `GroupNorms` group of each (tau, column) coefficient, or None if none has one."""
        if not self._is_l2.any():
            return None
        taus, groups = self.weight.shape
        shifts = np.arange(taus)[:, None] * (0 if self.euclidean else groups)
        return np.where(self._is_l2[self.group], self.group + shifts, -1)

    @cached_property
    def _lasso(self) -> Floats:
        """The L1 cost of each (tau, column) coefficient at lambda = 1."""
        by_norm, by_coefficient, _ = self._shares
        return self._unit * (by_coefficient + np.where(self._is_l2[self.group], 0.0, by_norm))

    def part(self, positions: Sequence[int]) -> Penalty:
        """Return the penalty at some positions along tau."""
        taus = list(positions)
        return replace(self, weight=self.weight[taus], admitted=self.admitted[taus])

    def with_companions(self, columns: Mask) -> Mask:
        """Add to some columns their owners, and the other columns of their groups."""
        columns = columns.copy()
        columns[self.owner[columns]] = True
        groups = np.unique(self.group[columns])
        columns[self.groups.columns(groups[groups >= 0])] = True
        return columns

    def on_columns(self, columns: Ints) -> Penalty:
        """Return the penalty on some rising columns, which `with_companions` has completed."""
        groups, group = np.unique(np.append(-1, self.group[columns]), return_inverse=True)
        return replace(
            self,
            group=group[1:] - 1,
            owner=np.searchsorted(columns, self.owner[columns]),
            weight=self.weight[:, groups[1:]],
            scale=self.scale[columns],
            admitted=self.admitted[:, columns],
            whole=None if self.whole is None else self.whole[groups[1:]],
        )

    def freeing_owners(self, coef: Floats) -> Penalty | None:
        """Return the penalty without its charge on the lines whose curves are in without them.

        ``coef`` is over (tau, column). None says that no such line is left.
        """
        if not self.has_curved_parts:
            return None
        taus, columns = np.nonzero(coef)
        lines = self.owner[columns]
        missing = (coef[taus, lines] == 0) & self.penalized[lines]
        taus, groups = taus[missing], self.group[lines[missing]]
        if not self.weight[taus, groups].any():
            return None
        weight = self.weight.copy()
        weight[slice(None) if self.euclidean else taus, groups] = 0.0
        return replace(self, weight=weight)

    def sizes(self, coef: Floats) -> tuple[Ints, Floats]:
        """Return the groups that (tau, column) coefficients use, and their (tau, group) norms."""
        groups, sums = self._sums(coef)
        if self._norm_numbers is not None and not self.euclidean:
            sums = np.where(self._is_l2[groups], np.sqrt(sums), sums)
        if self.pooled:
            sums = sums.sum(axis=0, keepdims=True).repeat(len(sums), axis=0)
        return groups, np.sqrt(sums) if self.euclidean else sums

    def _sums(self, coef: Floats) -> tuple[Ints, Floats]:
        """Return the nonzero groups, and what each tau adds to their norms (squared, for L2)."""
        used = nonzero_columns(coef)
        used = used[self.penalized[used]]
        if self.whole is not None:  # only then can a group's columns lie apart
            used = used[np.argsort(self.group[used], kind="stable")]
        groups, sizes = self.group[used], np.abs(coef.take(used, axis=1) * self.scale[used])
        if self._norm_numbers is not None:
            sizes = np.where(self._is_l2[groups], sizes**2, sizes)
        if self.groups.are_single:
            return groups, sizes
        groups, starts = np.unique(groups, return_index=True)
        return groups, np.add.reduceat(sizes, starts, axis=1)

    def value(self, lam: float | Floats, coef: Floats) -> Floats:
        """Return each tau's penalty. A pooled group's is shared out by the coefficients' sizes.

        At one tau, and unless pooled, ``coef`` may instead have a row for each of several lambdas.
        """
        groups, size = self.sizes(coef)
        levels = np.reshape(lam, (-1, 1)) * self._levels.take(groups, axis=1)
        values = self.kind.value(size, levels, self.a)
        if self.pooled:
            sums = self._sums(coef)[1]
            values = values * sums / sums.sum(axis=0)
        total: Floats = self.factor * values.sum(axis=1)
        if by_coefficient := self._shares[1]:
            total += lam * by_coefficient * (self._unit * np.abs(coef)).sum(axis=1)
        ridge = self._ridge(1.0)
        return total if ridge is None else total + lam * 0.5 * (ridge * coef**2).sum(axis=1)

    def cost(self, lam: float, around: Floats | None = None) -> Cost:
        """Return the convex cost that touches the penalty at ``around``, and lies above it.

        This is the local linear approximation of Zou and Li (2008). ``around`` is over
        (tau, column), and zero by default, where the result is the lasso.
        """
        groups, ratio = self.group[:0], self.weight[:, :0]
        if around is not None and self.kind.slope is not None and lam > 0:
            if (levels := self._column_levels) is not None:
                level = lam * levels
                ratio = self.kind.slope(np.abs(around * self.scale), level, self.a) / level
                return Cost(lam * self._lasso * ratio + self._blocked, self._ridge(lam))
            # Only the nonzero groups differ from the lasso, each by this ratio of slopes.
            groups, size = self.sizes(around)
            level = lam * self._levels.take(groups, axis=1)
            level = np.where(level > 0, level, 1.0)  # a freed line costs nothing in any case
            ratio = self.kind.slope(size, level, self.a) / level
        norms = None
        if self._norm_numbers is not None:
            weight = (lam * self.factor) * self._levels
            weight[:, groups] *= ratio
            weight = np.append(weight[0] if self.euclidean else weight, 0.0)
            norms = GroupNorms(self._norm_numbers, weight, self.scale, self.euclidean)
        l1 = lam * self._lasso
        if len(groups):
            columns = self.groups.columns(groups)
            if len(columns) > len(groups):
                ratio = ratio.repeat(self.groups.widths[groups], axis=1)
            l1[:, columns] = l1.take(columns, axis=1) * ratio
        l1 += self._blocked
        return Cost(l1, self._ridge(lam), norms)

    def _ridge(self, lam: float) -> Floats | None:
        share = lam * self._shares[2]
        return self._unit * (self.scale * share) if share else None


def count_candidates(group: Ints, owner: Ints) -> int:
    """Count the penalized columns, leaving out the curved parts of auto() columns."""
    return int(((group >= 0) & (owner == np.arange(len(owner)))).sum())
