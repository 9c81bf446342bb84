"""All that looks at the response before the path does. Each fold repeats it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from ..backends import Backend, Solver, fit_freely
from ..core.arrays import Floats, Mask
from ..core.columns import dependent_columns
from ..core.losses import CheckLoss
from ..core.penalties import Penalty
from ..core.problem import Cost, Problem
from ..core.rules import RULES
from ..design.roles import Roles
from ..design.splines import default_df, weighted_quantiles
from ..formula.options import PenaltyOptions
from ..parallel import Runner
from .path.scoring import log_loss
from .screening import screen

_MEDIAN = CheckLoss((0.5,))


@dataclass(frozen=True)
class Findings:
    """Why the penalty holds some columns at zero, and on what scale it measures the others.

    Attributes
    ----------
    present
        Over column: false for the bases of a ``df=auto`` term that were not chosen.
    aliased, kept
        Over (tau, column): whether other columns span it, and whether screening kept it.
    utility
        Over (tau, column): screening's score, or NaN.
    noise_scale
        In the data's units, or None if the penalty does not use one.
    """

    present: Mask
    aliased: Mask
    kept: Mask
    utility: Floats
    noise_scale: float | None


def prepare(
    problem: Problem, runner: Runner, roles: Roles, options: PenaltyOptions, backend: Backend
) -> tuple[Penalty, Findings]:
    """Choose spline sizes, find aliased columns, screen, and scale the penalty.

    Parameters
    ----------
    problem
        The full data's, or a fold's.
    runner
        Spreads the screening.
    roles
        The groups of the columns.
    options
        The penalty that was asked for.
    backend
        Solves the pilot fits.
    """
    kind, moments = options.kind, problem.x.moments
    penalizing = not kind.is_absent and roles.penalized.any()
    # Loss and penalty then grow alike with the response, so its scale cancels.
    is_unitless = kind.is_scale_free and problem.loss.power == 1
    needs_noise = options.standardize and penalizing and not is_unitless

    # Spline sizes and the noise scale are judged beside the penalized columns that a pilot finds.
    present = _default_bases(roles, problem.n)
    beside = ~roles.penalized
    if needs_noise or (roles.alternatives and penalizing):
        median = problem.unconstrained().with_loss(_MEDIAN)
        beside = beside | (_pilot(median, roles, present & moments.varies, backend)[0] != 0)
    elif kind.is_absent and not roles.screens:
        beside = np.ones(len(beside), dtype=bool)
    for spans in roles.alternatives:
        present = _best_basis(problem, present, spans, beside, backend)
    usable = present & moments.varies
    noise = _noise_scale(problem, usable & beside, backend) if needs_noise else 1.0

    utility, kept = screen(problem, roles, runner)
    free = kept & present if kind.is_absent else kept & present & ~roles.penalized
    # Without screening, every tau has the same unpenalized columns.
    aliased = [_aliased(problem, roles, row) for row in (free if roles.screens else free[:1])]
    findings = Findings(
        present=present,
        aliased=np.broadcast_to(aliased, kept.shape),
        kept=kept,
        utility=utility,
        noise_scale=noise * problem.y_scale if needs_noise else None,
    )
    spread = np.ones(len(usable))
    if not options.standardize:  # the penalty is to see the coefficients in the data's units
        noise, spread = 1 / problem.y_scale, moments.scale
    penalty = Penalty(
        kind=kind,
        group=roles.group,
        owner=roles.owner,
        weight=np.tile(roles.weight, (len(problem.loss), 1)),
        scale=1 / (noise * spread),
        factor=noise**problem.loss.power,
        admitted=usable & kept & ~findings.aliased,
        a=options.a,
        l1_ratio=options.l1_ratio,
        pooled=options.pooled,
        euclidean=options.euclidean,
        whole=roles.whole,
    )
    if kind.is_adaptive and penalizing:
        penalty = _adaptive(problem, roles, penalty, backend)
    return penalty, findings


def _default_bases(roles: Roles, n: int) -> Mask:
    """Mark all columns, but for each ``df=auto`` term only the basis of the default size."""
    present = np.ones(len(roles.group), dtype=bool)
    for spans in roles.alternatives:
        present[spans[0].start : spans[-1].stop] = False
        present[spans[min(default_df(n) - 3, len(spans) - 1)]] = True  # the first has df=3
    return present


def _pilot(
    problem: Problem, roles: Roles, admitted: Mask, backend: Backend, share: float = 1.0
) -> Floats:
    """Return the (tau, column) coefficients of a quantile lasso on the admitted columns.

    Its lambda is a ``share`` of the level that the largest useless column's gradient stays under
    about nine times in ten (Belloni and Chernozhukov 2011).
    """
    taus = np.array(problem.loss.as_check_loss().taus)[:, None]
    bound = NormalDist().inv_cdf(1 - 0.05 / max(roles.candidates, 1)) / math.sqrt(problem.n)
    level = np.where(roles.penalized, share * bound * np.sqrt(taus * (1 - taus)), 0.0)
    return Solver(problem, backend).solve(Cost(np.where(admitted, level, np.inf))).coef


def _residuals(problem: Problem, columns: Mask, backend: Backend) -> Floats:
    """Return the (tau, row) residuals of an unpenalized, unconstrained fit on marked columns."""
    if not columns.any():
        return np.tile(problem.y, (len(problem.loss), 1))
    return fit_freely(problem.on_columns(np.flatnonzero(columns)), backend).residual


def _noise_scale(problem: Problem, columns: Mask, backend: Backend) -> float:
    """Estimate the SD of the noise from the median residual of a median fit on marked columns."""
    size = np.abs(_residuals(problem.with_loss(_MEDIAN), columns, backend)[0])
    counted = (size > 1e-9) & (problem.w > 0)  # a quantile fit passes through some rows
    if not counted.any():  # an exact fit: any small scale leaves its coefficients unshrunk
        return 1e-3
    median = weighted_quantiles(size[counted], problem.w[counted], np.array([0.5]))[0]
    return min(1.4826 * float(median), 1e3)  # for normal noise, SD = 1.4826 * median size


def _best_basis(
    problem: Problem, present: Mask, spans: list[slice], beside: Mask, backend: Backend
) -> Mask:
    """Return ``present`` with the one of ``spans`` that has the least BIC, summed over the taus.

    Each trial fits that basis with the other present columns that are marked in ``beside``.
    """
    price = RULES["bic"].price_of_df(problem.loss, problem.n, 0)
    trials: list[Mask] = []
    scores = []
    for span in spans:
        trial = present.copy()
        trial[spans[0].start : spans[-1].stop] = False
        trial[span] = True
        columns = trial & beside & problem.x.moments.varies
        if trials and columns.sum() > problem.n / 2:
            break
        loss = problem.loss.of(_residuals(problem, columns, backend)) @ problem.w
        trials.append(trial)
        scores.append((log_loss(problem, loss) + price * columns.sum()).sum())
    return trials[int(np.argmin(np.round(scores, 9)))]  # of equal scores, the smallest basis


def _aliased(problem: Problem, roles: Roles, free: Mask) -> Mask:
    """Mark the ``free`` columns that are combinations of those before them in precedence."""
    order = roles.precedence[free[roles.precedence]]
    aliased = np.zeros(len(free), dtype=bool)
    aliased[order[dependent_columns(problem.x.take(order) * np.sqrt(problem.w)[:, None])]] = True
    if problem.shape is not None:  # holding one at zero would tighten the shape constraint
        aliased &= ~(problem.shape.any(axis=0) & problem.x.moments.varies)
    return aliased


def _adaptive(problem: Problem, roles: Roles, penalty: Penalty, backend: Backend) -> Penalty:
    """Divide each group's weight by its size in a generous pilot lasso (Zou 2006)."""
    quantile = problem.unconstrained().with_loss(problem.loss.as_check_loss())
    groups, sizes = penalty.sizes(_pilot(quantile, roles, penalty.admitted, backend, share=0.5))
    size = np.zeros(penalty.weight.shape)
    size[:, groups] = sizes
    return replace(penalty, weight=penalty.weight / (size + 1 / problem.n))
