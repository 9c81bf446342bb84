"""What a backend takes and gives back: a `Problem` and a `Cost` go in, a `Solution` comes out.

Columns and response arrive centred and scaled, so one set of tolerances serves all data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Ints, Mask, absolute_sum
from .censoring import Censoring
from .columns import Columns, DenseColumns
from .losses import Bounds, CheckLoss, Loss
from .smoothing import Smoothing

BEYOND = "beyond the data"  # the status of a fit that censored rows have pulled far away
_HUGE = 1e200  # stands for an infinite cost where that would meet a zero


@dataclass(frozen=True)
class Restriction:
    """A user's CVXPY constraints on a few named coefficients.

    Attributes
    ----------
    labels
        The taus of the whole model.
    rows
        Over (name, column): each named coefficient as a combination of the problem's.
    columns
        The column of each named coefficient.
    build
        Takes a CVXPY variable over (tau, name), and returns the constraints on it.
    feasible
        A value of that variable that satisfies them.
    couples_taus
        Whether a constraint involves two taus.
    """

    labels: list[Any]
    rows: Floats
    columns: Ints
    build: Callable[[Any], list[Any]]
    feasible: Floats
    couples_taus: bool


@dataclass(frozen=True)
class Problem:
    """Data, loss and constraints: all that stays fixed along a path of lambdas.

    Attributes
    ----------
    x
        The standardized (row, column) design.
    y
        The standardized response.
    w
        The rows' weights, which sum to one. A zero holds a row out.
    loss
        The loss, at each tau.
    y_scale
        What 1 of ``y`` is in the data's units.
    noncrossing
        Whether each row's fitted values must rise with tau.
    shape
        A (constraint, column) matrix such that ``shape @ b >= 0`` at every tau.
    restriction
        The user's own constraints.
    smoothing
        The penalty on the roughness of curves. It is part of every fit, beside any `Cost`.
    row_bounds
        Each (tau, row) slope of the check loss below the fit and above it, if these are not
        tau - 1 and tau. The first is at most the second. Read them as `slope_bounds`.
    censoring
        What gives those bounds at any tau, if some rows are censored. See `with_censoring`.
    """

    x: Columns
    y: Floats
    w: Floats
    loss: Loss
    y_scale: float = 1.0
    noncrossing: bool = False
    shape: Floats | None = None
    restriction: Restriction | None = None
    smoothing: Smoothing | None = None
    row_bounds: Bounds | None = None
    censoring: Censoring | None = None

    def __post_init__(self) -> None:
        if self.row_bounds is not None:  # `replace` must not part them from their taus and rows
            assert self.row_bounds[0].shape == (len(self.loss), len(self.y))

    @cached_property
    def slope_bounds(self) -> Bounds:
        """The least and the greatest slope of each (tau, row) loss, before its weight."""
        lower, upper = self.row_bounds or self.loss.slope_bounds()
        shape = len(self.loss), len(self.y)
        return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)

    @cached_property
    def dual_bounds(self) -> Bounds:
        """The least and the greatest slope of each (tau, row) weighted loss."""
        lower, upper = self.row_bounds or self.loss.slope_bounds()
        w = self.w if self.loss.is_piecewise_linear else np.ones(len(self.w))  # no 0 * inf
        return lower * w, upper * w

    @cached_property
    def n(self) -> int:
        """The number of rows that carry weight."""
        return int(np.count_nonzero(self.w))

    @cached_property
    def without_weight(self) -> Floats:
        """Infinity for each row that is held out, and zero for the others."""
        return np.where(self.w > 0, 0.0, np.inf)

    @cached_property
    def coef_shape(self) -> tuple[int, int]:
        """The numbers of taus and of columns."""
        return len(self.loss), self.x.shape[1]

    @property
    def loss_scale(self) -> float:
        """What 1 of the objective is in the data's units."""
        return float(self.y_scale**self.loss.power)

    @property
    def constrained(self) -> bool:
        """Whether any constraint is present."""
        return self.noncrossing or self.shape is not None or self.restriction is not None

    @property
    def couples_taus(self) -> bool:
        """Whether a constraint ties one tau's coefficients to another's."""
        return self.noncrossing or (self.restriction is not None and self.restriction.couples_taus)

    def separates(self, cost: Cost) -> bool:
        """Whether there are several taus, each of which can be solved alone under a cost."""
        return len(cost.l1) > 1 and not self.couples_taus and not cost.couples_taus

    def with_loss(self, loss: Loss) -> Problem:
        """Return the same data and constraints under another loss, or at other quantiles.

        Each takes the smoothing of the nearest quantile here, and its rows' bounds, which move by
        as much as the quantile does.
        """
        moves = np.subtract.outer(loss.as_check_loss().taus, self.loss.as_check_loss().taus)
        nearest, bounds = np.abs(moves).argmin(axis=1), None
        if self.censoring is not None:
            bounds = self.censoring.bounds(loss.quantiles("A censored response"))
        elif self.row_bounds is not None and loss.is_piecewise_linear:
            move = np.take_along_axis(moves, nearest[:, None], axis=1)
            bounds = self.row_bounds[0][nearest] + move, self.row_bounds[1][nearest] + move
        smoothing = self.smoothing and self.smoothing.part(nearest)
        ordered = self.noncrossing and len(loss) > 1
        return replace(self, loss=loss, noncrossing=ordered, smoothing=smoothing, row_bounds=bounds)

    def at_quantiles(self, *taus: float) -> Problem:
        """Return the problem under the check loss at some quantiles, as `with_loss` does."""
        return self.with_loss(CheckLoss(taus))

    def with_censoring(self, censoring: Censoring, *taus: float) -> Problem:
        """Return the problem with the bounds that ``censoring`` gives, at its taus or others."""
        problem = replace(self, censoring=censoring)
        return problem.at_quantiles(*taus) if taus else problem.with_loss(self.loss)

    @property
    def central_tau(self) -> float:
        """The quantile of pilot fits: the median, unless censoring may hide it."""
        return 0.5 if self.censoring is None else self.censoring.central

    @cached_property
    def hidden_loss(self) -> Floats:
        """What each tau's mean loss lacks: censored rows' `losses` are right up to a constant."""
        if self.censoring is None:
            return np.zeros(len(self.loss))
        residual, whole = self.censoring.pilot_at(self.loss.labels, self.w)
        return np.asarray(whole - self.losses(residual) @ self.w)

    def part(self, positions: Sequence[int]) -> Problem:
        """Return the problem at some positions along tau."""
        return self.with_loss(self.loss.part(positions))

    def unconstrained(self) -> Problem:
        """Return the problem without any of its constraints."""
        return replace(self, noncrossing=False, shape=None, restriction=None)

    def on_rows(self, rows: Ints) -> Problem:
        """Return the problem on a dense copy of some rows, whose weights again sum to one."""
        x, w = DenseColumns(self.x.take(rows=rows), self.x.moments), self.w[rows]
        bounds = self.row_bounds and (self.row_bounds[0][:, rows], self.row_bounds[1][:, rows])
        y, censoring = self.y[rows], self.censoring and self.censoring.on_rows(rows)
        return replace(self, x=x, y=y, w=w / w.sum(), row_bounds=bounds, censoring=censoring)

    def on_columns(self, columns: Ints) -> Problem:
        """Return the unconstrained problem on some of the columns."""
        smoothing = self.smoothing and self.smoothing.on_columns(columns)
        return replace(self.unconstrained(), x=self.x.subset(columns), smoothing=smoothing)

    def within(self, columns: Ints, at_hand: tuple[Columns, Ints] | None = None) -> Problem:
        """Return the problem on a dense copy of some columns, with all but a user's constraints.

        ``at_hand`` is as in `Columns.dense`.
        """
        shape = None if self.shape is None else self.shape[:, columns]
        smoothing = self.smoothing and self.smoothing.on_columns(columns)
        x = self.x.dense(columns, at_hand)
        return replace(self, x=x, shape=shape, smoothing=smoothing, restriction=None)

    def with_roughness(self, cost: Cost) -> Cost:
        """Return a cost with the penalty on the roughness of curves added."""
        if (smoothing := self.smoothing) is None:
            return cost
        l1, ridge = cost.l1.copy(), cost.ridge
        l1[:, smoothing.columns] += np.where(smoothing.is_held, np.inf, smoothing.l1)
        if smoothing.ridge.any():
            ridge = np.zeros(l1.shape) if ridge is None else ridge.copy()
            ridge[:, smoothing.columns] += smoothing.ridge
        return Cost(l1, ridge, cost.norms)

    def residual(self, coef: Floats) -> Floats:
        """Return the (tau, row) residuals of some (tau, column) coefficients."""
        fitted = self.x.combine(coef)
        return np.subtract(self.y, fitted, out=fitted)

    def losses(self, residual: Floats) -> Floats:
        """Return the loss of each (tau, row) residual, before its weight."""
        return self.loss.of(residual, self.row_bounds)

    def slopes(self, residual: Floats) -> Floats:
        """Return the slope of each of the `losses`. At a kink it is the one nearest to 0."""
        return self.loss.slopes(residual, self.row_bounds)

    def softened(self, residual: Floats, width: float) -> tuple[Floats, Floats]:
        """Return the slope and curvature of the `losses`, with kinks rounded off over ``width``."""
        return self.loss.softened(residual, width, self.row_bounds)

    def roughness(self, coef: Floats) -> Floats:
        """Return each tau's penalty on the roughness of the (tau, column) coefficients."""
        return np.zeros(len(coef)) if self.smoothing is None else self.smoothing.value(coef)

    def reweighted(self, w: Floats) -> Problem:
        """Return the problem under other row weights, as for a fold or a bootstrap draw.

        Any censoring is still as it was estimated under the old ones.
        """
        return replace(self, w=w / w.sum())

    def drawn(self, factors: Floats, chances: Floats | None = None) -> Problem:
        """Return a problem at one tau with draws along that axis, in place of quantiles.

        In a draw each row counts times its entry in the (draw, row) ``factors``, and any censoring
        has the like ``chances``. The loss must be piecewise linear. `part` cannot tell the draws
        apart, and gives the first.
        """
        lower, upper = self.slope_bounds
        if chances is not None and self.censoring is not None:
            lower, upper = replace(self.censoring, chances=chances).bounds(self.loss.labels)
        repeated = replace(self, row_bounds=None, censoring=None).part([0] * len(factors))
        return replace(repeated, row_bounds=(lower * factors, upper * factors))

    def best_constants(self) -> Floats:
        """Return the constant that minimizes the loss at each tau."""
        return self.loss.best_constants(self.y, self.w, self.row_bounds)


@dataclass(frozen=True)
class GroupNorms:
    """The sum over groups of ``weight * ||scale * b||_2``.

    Attributes
    ----------
    group
        Each (tau, column) coefficient's group, or -1 if it is in none.
    weight
        Each group's weight, and then a zero, which is what the index -1 finds.
    scale
        Each column's multiplier inside the norm.
    spans_taus
        Whether a group holds coefficients of several taus.
    """

    group: Ints
    weight: Floats
    scale: Floats
    spans_taus: bool

    def of(self, values: Floats) -> Floats:
        """Return the Euclidean norm of (tau, column) values within each group."""
        # bincount takes no negatives, so group -1 is counted first and then moved to the end.
        squares = np.bincount(self.group.ravel() + 1, values.ravel() ** 2, len(self.weight))
        return np.sqrt(np.append(squares[1:], squares[0]))


@dataclass(frozen=True)
class Cost:
    """One convex penalty: ``l1 * |b| + ridge * b**2 / 2``, plus any group norms.

    ``l1`` and ``ridge`` are over (tau, column). An infinite ``l1`` holds a coefficient at zero.
    """

    l1: Floats
    ridge: Floats | None = None
    norms: GroupNorms | None = None

    @property
    def couples_taus(self) -> bool:
        """Whether a norm ties one tau's coefficients to another's."""
        return self.norms is not None and self.norms.spans_taus

    def row(self, t: int) -> Cost:
        """Return one tau's part of a cost that does not couple the taus."""
        at, norms = slice(t, t + 1), self.norms
        return Cost(
            self.l1[at],
            None if self.ridge is None else self.ridge[at],
            None if norms is None else replace(norms, group=norms.group[at]),
        )

    def on_columns(self, columns: Ints) -> Cost:
        """Return the cost on some columns, while the others are zero."""
        ridge, norms = None if self.ridge is None else self.ridge[:, columns], self.norms
        if norms is not None:
            norms = replace(norms, group=norms.group[:, columns], scale=norms.scale[columns])
        return Cost(self.l1[:, columns], ridge, norms)

    def same_as(self, other: Cost) -> bool:
        """Whether two steps of one local linear approximation pose the same problem."""
        if self.norms and other.norms and (self.norms.weight != other.norms.weight).any():
            return False
        return not np.count_nonzero(self.l1 != other.l1)

    def free(self) -> Mask:
        """Mark the (tau, column) coefficients whose cost has no kink at zero."""
        if self.norms is None:
            return self.l1 == 0
        return (self.l1 == 0) & (self.norms.weight[self.norms.group] == 0)

    def net(self, gradient: Floats, coef: Floats) -> Floats:
        """Return what the ridge leaves of a (tau, column) gradient at some coefficients."""
        return gradient if self.ridge is None else gradient - self.ridge * coef

    def excess(self, gradient: Floats) -> Floats:
        """Return how far each (tau, column) gradient passes the bound that optimality sets.

        A coefficient at zero is optimal if and only if its excess is not positive.
        """
        over, norms = np.abs(gradient) - self.l1, self.norms
        if norms is None:
            return over
        # A group's norm has to answer only for what the L1 costs leave of the gradient.
        size = norms.of(np.maximum(over, 0.0) / norms.scale)
        grouped = (size - norms.weight)[norms.group] * norms.scale
        # A coefficient with slack of its own has its group's too, so that few of them tie.
        alone = np.minimum(grouped, np.maximum(over, 0.0)) + np.minimum(over, 0.0)
        grouped = np.where(self.l1 > 0, alone, grouped)
        return np.where(norms.group < 0, over, grouped)

    def kinked_value(self, coef: Floats) -> float:
        """Return the penalty on (tau, column) coefficients, without its ridge part."""
        value = absolute_sum(np.minimum(self.l1, _HUGE) * coef)
        if self.norms is not None:
            value += float(self.norms.weight @ self.norms.of(coef * self.norms.scale))
        return value


class ByRow(NamedTuple):
    """What a solution has for each row, and for each constraint.

    Attributes
    ----------
    residual, dual
        Over (tau, row). A row's dual is the slope of its weighted loss.
    crossing, shape
        The multipliers of any non-crossing constraints (pair of taus, row), and of any shape
        constraints (tau, constraint).
    """

    residual: Floats
    dual: Floats
    crossing: Floats | None = None
    shape: Floats | None = None


@dataclass(frozen=True)
class Solution:
    """A certified minimizer of one convex problem.

    Attributes
    ----------
    coef, gradient
        Over (tau, column): the coefficients, and the product of each column with the duals.
    loss, gap
        Over tau: the mean loss, and the relative duality gap.
    backend, status
        For each tau, the engine that solved it and what that engine reported.
    by_row
        Returns the arrays over the rows. Among many rows, most solves never need them.
    """

    coef: Floats
    gradient: Floats
    loss: Floats
    gap: Floats
    backend: tuple[str, ...]
    status: tuple[str, ...]
    by_row: Callable[[], ByRow]

    @cached_property
    def rows(self) -> ByRow:
        """The arrays over the rows."""
        return self.by_row()

    @property
    def residual(self) -> Floats:
        """The (tau, row) residuals."""
        return self.rows.residual

    @property
    def dual(self) -> Floats:
        """The (tau, row) duals."""
        return self.rows.dual

    @classmethod
    def stacked(cls, parts: Sequence[Solution]) -> Solution:
        """Join the solutions at several taus, or at several lambdas."""
        if len(parts) == 1:
            return parts[0]
        names = "coef", "gradient", "loss", "gap"
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(
            **arrays,
            backend=sum((part.backend for part in parts), ()),
            status=sum((part.status for part in parts), ()),
            by_row=partial(_stacked_rows, parts),
        )


def _stacked_rows(parts: Sequence[Solution]) -> ByRow:
    residuals, duals, _, shapes = zip(*(part.rows for part in parts), strict=True)
    shape = None if any(one is None for one in shapes) else np.concatenate(shapes)
    return ByRow(np.concatenate(residuals), np.concatenate(duals), None, shape)
