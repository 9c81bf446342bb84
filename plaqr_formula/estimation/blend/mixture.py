"""Mix a blend's members into coefficients at any quantile."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...core.arrays import Floats, Mask
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...core.scale import FEWEST_BEYOND, rows_beyond
from ...core.tolerances import ROUNDING
from ...design.build import Design
from ..folds import splitter_of
from ..path.tuning import Path
from ..path.walk import sparse_vector
from .anchors import TauRange
from .members import Member, held_out_predictions
from .stacking import PRIOR_SD, Stack

_QUARTILES = (0.25, 0.5, 0.75)  # judge the centre: nearly as sharp as a mean, and robust
_LEVELS = 25


@dataclass(frozen=True)
class Blend:
    """What a blend is made of, in the data's units.

    Attributes
    ----------
    members, lams, coef
        Each member's name and chosen lambda, and the (member, column) coefficients.
    levels
        The fit's own taus among a grid that spans the distribution.
    weights, shifts
        Each (level, member) weight, and what each level adds to the intercept.
    """

    members: list[str]
    lams: Floats
    coef: Floats
    levels: Floats
    weights: Floats
    shifts: Floats

    def coef_by_level(self) -> Floats:
        """Return the (level, column) coefficients."""
        coef = self.weights @ self.coef
        coef[:, 0] += self.shifts
        return coef

    def weights_at(self, taus: list[float]) -> Floats:
        """Return the (tau, member) weights at some of the levels."""
        return self.weights[np.searchsorted(self.levels, taus)]


def mixed(
    design: Design, penalty: Penalty, paths: dict[Member, Path], present: Mask, span: TauRange
) -> tuple[Path, Blend, list[str]]:
    """Return the blend as a path of one fit at a ``design``'s taus, its make-up, and any warning.

    ``paths`` are the members', and ``penalty`` says which columns are penalized. The make-up is on
    the columns that are ``present``, and its levels lie in the ``span``.
    """
    problem, scaling, members = design.problem, design.scaling, list(paths)
    predictions = held_out_predictions(problem, paths)
    stack = Stack.of(problem.y, problem.w, predictions, splitter_of(design), problem.censoring)
    loss = problem.loss.as_check_loss()
    levels = _levels(loss.taus, stack.effective_rows, span)
    weights, shifts = _placed(stack, members, levels, span, keeps_shapes=problem.shape is not None)
    by_member = np.vstack([path.best(len(present)) for path in paths.values()])
    at = np.searchsorted(levels, loss.taus)
    coef = weights[at] @ by_member
    coef[:, 0] += shifts[at]

    stats = _statistics(problem, penalty, coef, weights[at], list(paths.values()))
    stats["criterion"] = stack.loss(weights[at], shifts[at], loss) * problem.loss_scale
    path = Path(
        lams=np.array([np.nan]),
        coefs=[[sparse_vector(row)] for row in coef],
        stats={name: np.array(values)[:, None] for name, values in stats.items()},
        chosen=np.zeros(len(loss), dtype=np.int64),
        at_dense_end=np.zeros(len(loss), dtype=bool),
    )
    columns = np.arange(len(present))
    blend = Blend(
        members=[member.name for member in members],
        lams=np.array([path.lams[path.chosen[0]] for path in paths.values()]),
        coef=np.array([scaling.restore(columns, row)[1][present] for row in by_member]),
        levels=levels,
        weights=weights,
        shifts=scaling.y_scale * shifts + scaling.y_centre * (1 - weights.sum(axis=1)),
    )
    return path, blend, _too_few_rows(loss.taus, design, stack.effective_rows)


def _too_few_rows(taus: tuple[float, ...], design: Design, effective: float) -> list[str]:
    """Warn of the ``taus`` that a design's rows would be enough for, were they worth more."""
    n, cause, remedy = design.problem.n, "With their weights or clusters", "Cap the weights"
    if design.times is not None:
        cause, remedy = "As a test of forecasts", "Give a longer series"
    thin = [
        t for t in taus if rows_beyond(t, effective) < FEWEST_BEYOND / 2 <= rows_beyond(t, n) / 2
    ]
    if not thin:
        return []
    return [
        f"{cause}, the {n:,} rows are worth about {effective:,.0f} "
        f"independent ones. That is too few to place tau={', '.join(map(str, thin))}, which may "
        f"lie too far out. {remedy}, or use quantiles nearer 0.5."
    ]


def _levels(taus: tuple[float, ...], n: float, span: TauRange) -> Floats:
    """Return some ``taus`` among levels that are even in the logit, within a span and n rows."""
    end = np.clip(2 / n, 0.001, 0.1 * (span.high - span.low))
    ends = special.logit(np.clip(span, end, 1 - end))
    grid = special.expit(np.linspace(ends[0], ends[1], _LEVELS)).round(5)  # so that 0.5 is exact
    is_apart = np.abs(special.logit(grid)[:, None] - special.logit(taus)).min(axis=1) > 0.05
    return np.union1d(grid[is_apart], taus)


def _placed(
    stack: Stack, members: list[Member], levels: Floats, span: TauRange, *, keeps_shapes: bool
) -> tuple[Floats, Floats]:
    """Return the (level, member) weights, and each level's shift.

    A level is a multiple of the centre, plus some of the tail on its side. With ``keeps_shapes``
    no weight is negative, so that the blend has any shape that all its members have.
    """
    alone, taus = np.eye(len(members)), np.array([member.tau for member in members])
    low, middle, high = special.ndtri(span.taus())
    central = alone[special.ndtri(taus) == middle]
    equal, sd = np.full(len(central), 1 / len(central)), np.full(len(central), PRIOR_SD)
    centre = stack.of_parts(central).weights(span.taus(_QUARTILES), equal, sd) @ central
    weights, shifts = [], []
    for level in levels.tolist():
        away = special.ndtri(level) - middle
        reach = away / (high - middle if away > 0 else middle - low)  # 1 at the upper anchor
        parts = np.vstack([centre, alone[(special.ndtri(taus) - middle) * reach > 0]])
        is_centre = np.arange(len(parts)) == 0
        # The tail comes in by degrees, until at its anchor it is expected to equal the centre.
        share = min(abs(reach), 1) / 2 / max(len(parts) - 1, 1)
        mean = np.where(is_centre, 1 - share * (len(parts) - 1), share)
        sd = PRIOR_SD * np.where(is_centre, 1.0, abs(reach))
        # Past an anchor the quantiles go on spreading, as they do if the centre is subtracted.
        least = np.where(is_centre & (abs(reach) > 1 + ROUNDING) & (not keeps_shapes), -np.inf, 0.0)
        of_parts = stack.of_parts(parts).weights((level,), mean, sd, least)
        weights.append(of_parts @ parts)
        shifts.append(stack.shift(weights[-1], level, int(np.count_nonzero(of_parts))))
    return np.array(weights), np.array(shifts)


def _statistics(
    problem: Problem, penalty: Penalty, coef: Floats, weights: Floats, paths: list[Path]
) -> dict[str, Any]:
    """Return the statistics of (tau, column) ``coef``, which are ``weights`` on some ``paths``."""

    def of_members(name: str) -> list[Any]:
        return [path.stats[name][0, path.chosen[0]] for path in paths]

    def joined(name: str) -> list[str]:
        return ["+".join(dict.fromkeys("+".join(of_members(name)).split("+")))] * len(coef)

    used = (coef != 0) & penalty.penalized
    loss = problem.losses(problem.residual(coef)) @ problem.w + problem.hidden_loss
    return {
        "loss": loss * problem.loss_scale,
        "objective": np.full(len(coef), np.nan),  # only its members minimize anything
        "df": weights @ of_members("df"),
        "n_selected": [float(len(np.unique(penalty.owner[row]))) for row in used],
        "gap": [max(of_members("gap"))] * len(coef),
        "converged": [all(of_members("converged"))] * len(coef),
        "backend": joined("backend"),
        "status": joined("status"),
    }
