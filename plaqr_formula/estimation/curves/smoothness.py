"""Tune the strength of each curve's roughness penalty, at each tau.

Fits of a softened loss alternate with updates of the parameters. Only the tuning softens the loss:
the fit itself then minimizes the exact one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Floats, Mask
from ...core.censoring import kaplan_meier
from ...core.problem import Problem
from ...core.smoothing import Smoothing
from ...core.tolerances import TINY
from ...design.build import Design
from ...design.curves import Roughness
from ...limits import check_memory
from ..evidence.calibration import block_length, dependence_of
from ..evidence.scores import hidden_variances
from .parameters import SmoothingParameters
from .softened import fit_softened, residual_scale
from .variation import with_tuned_variation

# The noise is taken as this much larger than it seems. On real data that predicts a little better.
_NOISE_INFLATION = 1.2
_MOST_ROUNDS, _UPDATES = 60, 3
# Lighter or heavier ridges than these would cost the solvers their precision. So the first is a
# floor, and a column past the second, a multiple of the curvature, is held at zero.
_LIGHTEST, _HEAVIEST = 1e-7, 1e3
_SETTLED = 0.02  # a change in a curve's effective degrees of freedom


def tune(
    problem: Problem, spans: list[tuple[slice, Roughness]], model: Mask, design: Design
) -> Smoothing | None:
    """Return the roughness penalty of a design, or None if it has no penalized curve.

    Parameters
    ----------
    problem
        The data. Its constraints, and any smoothing that it has, play no part.
    spans
        The columns of each level of each penalized curve, with their penalty.
    model
        Marks the other columns that the curves are fitted beside.
    design
        It gives the rows' clusters and times.
    """
    if not spans:
        return None
    model = model.copy()
    for span, _ in spans:
        model[span] = True
    columns = np.flatnonzero(model)
    remedy = "Use fewer levels, or a lower df."
    check_memory("The tuning of the curves", len(columns), len(columns), remedy, copies=5)
    problem = replace(problem, smoothing=None).on_columns(columns)
    starts = np.searchsorted(columns, [span.start for span, _ in spans]).tolist()
    terms = [
        (slice(start, start + span.stop - span.start), roughness)
        for start, (span, roughness) in zip(starts, spans, strict=True)
    ]
    gram, scale = problem.x.gram(problem.w), problem.x.moments.scale
    centre = problem.with_loss(problem.loss.from_taus((problem.central_tau,)))
    central = SmoothingParameters(terms, scale, None)
    at_centre, coef = _settle(centre, central, gram, design, np.zeros(len(columns)))
    parts = []
    for at_tau in (problem.part([t]) for t in range(len(problem.loss))):
        smoothing = at_centre
        if at_tau.loss != centre.loss:
            parameters = SmoothingParameters(terms, scale, central)
            smoothing = _settle(at_tau, parameters, gram, design, coef)[0]
        parts.append(with_tuned_variation(replace(at_tau, smoothing=smoothing), terms))
    names = [name for name in vars(parts[0]) if name != "columns"]
    arrays = {name: np.vstack([getattr(part, name) for part in parts]) for name in names}
    return Smoothing(columns[parts[0].columns], **arrays)


def _settle(
    problem: Problem,
    parameters: SmoothingParameters,
    gram: Floats,
    design: Design,
    coef: Floats,
) -> tuple[Smoothing, Floats]:
    """Fit and update in turn, and return the penalty, as ridges, and the last softened fit.

    Parameters
    ----------
    problem, parameters
        The columns that are fitted, at one tau, and their parameters, which are changed in place.
    gram, design
        Those columns' weighted sums of products, and what gives the rows' clusters and times.
    coef
        The coefficients to start from.
    """
    x, w, before = problem.x, problem.w, np.full(len(parameters.lam), np.inf)
    for turn in range(_MOST_ROUNDS):
        if turn < 2:  # until the residuals mean something, each curve gets half of its columns
            residual = problem.residual(coef[None])[0]
            parameters.lam[:] = 0.3 * residual_scale(problem, residual) ** (problem.loss.power - 2)
        used = min(parameters.share.sum() / problem.n, 0.9)
        fit = fit_softened(problem, parameters.ridge, coef, used)
        coef, problem = fit.coef, _following(problem, fit.coef)
        if not turn:
            continue
        variance = max(float(w @ fit.slopes**2) / (1 - used), 1e-24)
        effects = _design_effects(problem, parameters, design, coef, fit.slopes)
        per_variance = effects * (_NOISE_INFLATION * float(w @ w) / fit.curvature)
        # Least squares on this information and score would reproduce the softened fit.
        information = fit.curvature * gram
        score = information @ coef + x.products((w * fit.slopes)[None])[0]
        for _ in range(_UPDATES):
            parameters.update(information, score, variance * per_variance, fit.curvature)
        edf = parameters.members @ parameters.share
        if np.abs(edf - before).max() < _SETTLED:
            break
        before = edf
    # The exact loss is noisier than the softened one, and needs a penalty to match.
    exact = problem.loss.slope_variances(np.array([variance]))[0]
    if hidden := float(hidden_variances(problem, fit.slopes[None])[0] @ w):
        exact = max(exact - hidden, variance)
    parameters.finish(information, exact * per_variance)
    is_kept, members = parameters.ridge < _HEAVIEST * fit.curvature, parameters.members
    ridge, share = np.maximum(parameters.ridge, _LIGHTEST) * is_kept, parameters.share * is_kept
    dispersion = exact * per_variance @ members / members.sum(axis=0).clip(1)
    arrays = ridge, 0 * ridge, share, np.full(len(ridge), fit.curvature), dispersion
    columns = np.flatnonzero(parameters.ridge)
    return Smoothing(columns, *(array[None, columns] for array in arrays)), coef


def _following(problem: Problem, coef: Floats) -> Problem:
    """Move any censored rows' chances halfway to those by the Kaplan-Meier curve of some residuals.

    Under the chances of a stiffer model a curve overshoots, and may run away. A whole step would
    swing to and fro.
    """
    if (censoring := problem.censoring) is None:
        return problem
    residual = censoring.sign * problem.residual(coef[None])[0]
    _, chances, at = kaplan_meier(residual, censoring.is_censored, problem.w)
    return problem.with_censoring(replace(censoring, chances=(censoring.chances + chances[at]) / 2))


def _design_effects(
    problem: Problem, parameters: SmoothingParameters, design: Design, coef: Floats, slopes: Floats
) -> Floats:
    """Return, for each of the ``parameters``, how much dependence inflates its curve's variance.

    ``problem`` has the columns, and ``design`` the rows' clusters and times. ``coef`` is the fit
    so far, and ``slopes`` are those of the loss in each row.
    """
    if design.clusters is None and design.times is None:
        return np.ones(len(parameters.lam))
    block = block_length(problem, problem.residual(coef[None]), np.arange(0), design.times)
    rows = dependence_of(problem.n, design.clusters, 0, design.times, block)
    parts = problem.x.take() * (problem.w * slopes)[:, None]
    together, apart = rows.variances(parts), (parts**2).sum(axis=0)
    counted = parameters.members * parameters.share
    excess = np.maximum(counted @ together / np.maximum(counted @ apart, TINY) - 1, 0)
    # The curve and the intercept have themselves absorbed part of what the units share.
    left = np.maximum(1 - (counted.sum(axis=1) + 1) / rows.units, 0.2)
    return 1 + excess / left**2
