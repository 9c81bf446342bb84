"""All that looks at the response before the path does. Each fold repeats it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from ..backends import Backend, Solver, fit_freely
from ..core.aliasing import dependent_among
from ..core.arrays import Floats, Ints, Mask
from ..core.censoring import Censoring
from ..core.penalties import Penalty
from ..core.problem import Cost, Problem
from ..core.rules import RULES
from ..core.scale import mad_scale
from ..core.smoothing import Smoothing, smoothed_columns
from ..core.tolerances import ZERO_RESIDUAL
from ..design.build import Design
from ..design.curves import Curve
from ..design.roles import Roles
from ..design.splines import default_df
from ..formula.options import Options
from ..parallel import Runner
from .chances import redistributed
from .curves.adequacy import adequate_curves
from .curves.smoothness import tune
from .path.scoring import log_loss
from .screening import screen

_MOST_ENLARGEMENTS = 3


@dataclass(frozen=True)
class Preparation:
    """How flexible the curves are, which columns are held at zero, and the scale of the others.

    Attributes
    ----------
    curves, smoothing
        The curves that are to be fitted, and their roughness penalty. The arrays below are over
        the columns of the design with these curves.
    present
        Over column: false for the bases of a ``df=auto`` term that were not chosen.
    aliased, kept
        Over (tau, column): whether other columns span it, and whether screening kept it.
    utility
        Over (tau, column): screening's score, or NaN.
    noise_scale
        In the data's units, or None if the penalty does not use one.
    censoring
        As it was estimated beside the pilot's columns, if there is any.
    """

    curves: list[Curve]
    smoothing: Smoothing | None
    present: Mask
    aliased: Mask
    kept: Mask
    utility: Floats
    noise_scale: float | None
    censoring: Censoring | None

    def applied_to(self, design: Design) -> Design:
        """Return the design that was prepared, with these curves and their penalty."""
        design = design.with_curves(self.curves)
        design = replace(design, problem=replace(design.problem, smoothing=self.smoothing))
        return design.with_censoring(self.censoring)

    def pooled(self, positions: list[int]) -> Preparation:
        """Return it at some positions along tau, for fits that may use any tau's columns."""
        kept, is_usable = self.kept.any(axis=0), (self.kept & ~self.aliased).any(axis=0)
        return replace(
            self,
            smoothing=self.smoothing and self.smoothing.part(positions),
            aliased=np.tile(kept & ~is_usable, (len(positions), 1)),
            kept=np.tile(kept, (len(positions), 1)),
            utility=self.utility[positions],
        )


def prepare(
    design: Design,
    w: Floats | None,
    runner: Runner,
    options: Options,
    screens: list[tuple[int | bool, Ints]] | None = None,
) -> tuple[Penalty, Preparation]:
    """Settle the curves, find aliased columns, screen, and scale the penalty.

    Parameters
    ----------
    design, w
        The full data, and for a fold its rows' weights.
    runner
        Runs the screening.
    options
        These give the penalty and the backend of the pilot fits.
    screens
        The terms to screen, as in `Roles`, if not all that ask for it.
    """
    asked, backend = options.penalizing, options.engine_choice
    kind = asked.kind
    penalizing = not kind.is_absent and bool(design.roles.penalized.any())
    # Loss and penalty then grow alike with the response, so its scale cancels.
    is_unitless = kind.is_scale_free and design.problem.loss.power == 1
    needs_noise = asked.standardize and penalizing and not is_unitless

    needs_pilot = needs_noise or (penalizing and design.problem.censoring is not None)
    design, problem, present, in_pilot = _settle(design, w, options, needs_pilot)
    roles, moments = design.roles, problem.x.moments
    roles = roles if screens is None else replace(roles, screens=screens)
    usable = present & moments.varies
    noise = _noise_scale(problem, usable & in_pilot, backend) if needs_noise else 1.0

    utility, kept = screen(problem, roles, runner)
    free = kept & present if kind.is_absent else kept & present & ~roles.penalized
    free &= ~smoothed_columns(problem.smoothing, len(present))  # the penalty tells these apart
    # Without screening, every tau has the same unpenalized columns.
    aliased = [_aliased(problem, roles, row) for row in (free if roles.screens else free[:1])]
    prepared = Preparation(
        curves=design.blueprint.curves,
        smoothing=problem.smoothing,
        present=present,
        aliased=np.broadcast_to(aliased, kept.shape),
        kept=kept,
        utility=utility,
        noise_scale=noise * problem.y_scale if needs_noise else None,
        censoring=problem.censoring,
    )
    column_scale = np.ones(len(usable))
    if not asked.standardize:  # the penalty is to see the coefficients in the data's units
        noise, column_scale = 1 / problem.y_scale, moments.scale
    penalty = Penalty(
        kind=kind,
        group=roles.group,
        owner=roles.owner,
        weight=np.tile(roles.weight, (len(problem.loss), 1)),
        scale=1 / (noise * column_scale),
        factor=noise**problem.loss.power,
        admitted=usable & kept & ~prepared.aliased,
        a=asked.a,
        l1_ratio=asked.l1_ratio,
        pooled=asked.pooled,
        euclidean=asked.euclidean,
        whole=roles.whole,
    )
    if kind.is_adaptive and penalizing:
        penalty = _adaptive(problem, roles, penalty, backend)
    return penalty, prepared


def _settle(
    built: Design, w: Floats | None, options: Options, needs_pilot: bool
) -> tuple[Design, Problem, Mask, Mask]:
    """Do as `_settle_curves` does, in turn with estimating any censoring beside its model."""
    censoring = built.problem.censoring
    if w is not None and censoring is not None:
        censoring = redistributed(built.problem.reweighted(w), censoring.columns).censoring
    for _ in range(2):
        settled = _settle_curves(built.with_censoring(censoring), w, options, needs_pilot)
        design, problem, present, in_pilot = settled
        columns = np.flatnonzero(present & in_pilot & problem.x.moments.varies)
        # A curve that has just been tuned is another model too, and inference must find this one.
        if censoring is None or (
            np.array_equal(columns, censoring.columns) and not problem.smoothing
        ):
            break
        problem = redistributed(problem, columns)
        censoring = problem.censoring
    return design, problem, present, in_pilot


def _settle_curves(
    built: Design, w: Floats | None, options: Options, needs_pilot: bool
) -> tuple[Design, Problem, Mask, Mask]:
    """Choose the size and the smoothness of each curve, beside the columns that a pilot finds.

    ``built`` is the design with its default curves, and ``w`` and ``options`` are as in `prepare`.
    ``needs_pilot`` asks for those columns even if no curve does.

    Returns
    -------
    design, problem
        The design with its final curves, and its problem under the weights and the smoothing.
    present, in_pilot
        Masks of the columns that ``df=auto`` has left, and of the pilot's model.
    """
    backend, is_absent, design = options.engine_choice, options.penalty_kind.is_absent, built
    for turn in range(_MOST_ENLARGEMENTS + 1):
        roles, spans = design.roles, design.blueprint.rough_spans
        problem = design.for_tuning if w is None else design.for_tuning.reweighted(w)
        present, varies = default_bases(roles, problem.n), problem.x.moments.varies
        in_pilot = ~roles.penalized | (is_absent and not roles.screens)
        is_open = (
            spans or roles.alternatives or any(c.is_adaptable for c in design.blueprint.curves)
        )
        has_pilot = needs_pilot or (is_open and not is_absent and roles.penalized.any())
        if has_pilot or roles.alternatives:
            # A first guess at the smoothness, for the median, serves the fits that follow.
            median = problem.unconstrained().at_quantiles(problem.central_tau)
            median = replace(median, smoothing=tune(median, spans, present & in_pilot, design))
            problem = replace(problem, smoothing=median.with_loss(problem.loss).smoothing)
        if has_pilot:
            in_pilot = in_pilot | (_pilot(median, roles, present & varies, backend)[0] != 0)
        for alternatives in roles.alternatives:
            present = _best_basis(problem, present, alternatives, in_pilot, backend)
        for span, _ in spans:  # a flexible auto() column is tuned beside its line
            in_pilot[span] = in_pilot[roles.owner[span]] = True
        problem = replace(problem, smoothing=tune(problem, spans, present & in_pilot, design))
        if not is_open or turn == _MOST_ENLARGEMENTS:
            break
        curves = adequate_curves(design, problem, present & in_pilot)
        if all(new is old for new, old in zip(curves, design.blueprint.curves, strict=True)):
            break
        design = built.with_curves(curves)
    ratio = problem.x.moments.scale / design.problem.x.moments.scale
    smoothing = problem.smoothing and problem.smoothing.rescaled(ratio, 1.0, problem.loss.power)
    return design, replace(design.problem, w=problem.w, smoothing=smoothing), present, in_pilot


def default_bases(roles: Roles, n: int) -> Mask:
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
    if problem.censoring is not None:  # its pilot has those columns
        return min(max(problem.censoring.noise_scale(problem.w), 1e-3), 1e3)
    residual = _residuals(problem.at_quantiles(problem.central_tau), columns, backend)[0]
    # A quantile fit passes through some rows.
    counted = (np.abs(residual) > ZERO_RESIDUAL) & (problem.w > 0)
    if not counted.any():  # an exact fit: any small scale leaves its coefficients unshrunk
        return 1e-3
    return min(mad_scale(residual[counted], problem.w[counted]), 1e3)


def _best_basis(
    problem: Problem, present: Mask, spans: list[slice], in_pilot: Mask, backend: Backend
) -> Mask:
    """Return ``present`` with the one of ``spans`` that has the least BIC, summed over the taus.

    Each trial fits that basis with the other present columns that are marked in ``in_pilot``.
    """
    price = RULES["bic"].price_of_df(problem.loss, problem.n, 0)
    trials: list[Mask] = []
    scores = []
    for span in spans:
        trial = present.copy()
        trial[spans[0].start : spans[-1].stop] = False
        trial[span] = True
        columns = trial & in_pilot & problem.x.moments.varies
        size = (columns & ~smoothed_columns(problem.smoothing, len(columns))).sum()
        if trials and size > problem.n / 2:
            break
        loss = problem.losses(_residuals(problem, columns, backend)) @ problem.w
        trials.append(trial)
        scores.append((log_loss(problem, loss) + price * size).sum())
    return trials[int(np.argmin(np.round(scores, 9)))]  # of equal scores, the smallest basis


def _aliased(problem: Problem, roles: Roles, free: Mask) -> Mask:
    """Mark the ``free`` columns that are combinations of those before them in precedence."""
    order = roles.precedence[free[roles.precedence]]
    aliased = np.zeros(len(free), dtype=bool)
    aliased[order[dependent_among(problem.x, order, problem.w)]] = True
    if problem.shape is not None:  # holding one at zero would tighten the shape constraint
        aliased &= ~(problem.shape.any(axis=0) & problem.x.moments.varies)
    return aliased


def _adaptive(problem: Problem, roles: Roles, penalty: Penalty, backend: Backend) -> Penalty:
    """Divide each group's weight by its size in a generous pilot lasso (Zou 2006)."""
    quantile = problem.unconstrained().at_quantiles(*problem.loss.as_check_loss().taus)
    groups, sizes = penalty.sizes(_pilot(quantile, roles, penalty.admitted, backend, share=0.5))
    size = np.zeros(penalty.weight.shape)
    size[:, groups] = sizes
    return replace(penalty, weight=penalty.weight / (size + 1 / problem.n))
