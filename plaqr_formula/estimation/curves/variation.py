"""Tune the weight on the total variation of a curve's slope, which is a lasso on its bends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...backends import Backend, Solver
from ...core.arrays import Floats, Ints
from ...core.problem import Cost, Problem, Solution
from ...core.smoothing import Smoothing
from ...core.tolerances import TINY
from ...design.curves import Roughness
from ..chances import redistributed

_COARSE, _FINE = 0.7, 0.92  # the ratio of one weight to the last, when tuning and for a given edf
_DEPTH = 1e-7  # of the least weight that is tried, against the one that leaves a line
_PRICE = 2.0  # of a bend: Akaike's, since a stricter one predicts worse
_PATIENCE = 12  # bends past the best so far
_FAR = 1e3  # times the response's scale: a curve that moves so far is chasing an outlier


def with_tuned_variation(problem: Problem, terms: list[tuple[slice, Roughness]]) -> Smoothing:
    """Return the smoothing of a one-tau problem, with an L1 penalty on the terms that ask for one.

    ``terms`` has each curve's span and penalty. In ``problem``, all have been tuned as ridges.
    """
    smoothing = problem.smoothing
    assert smoothing is not None
    absolute = [
        (np.flatnonzero(np.isin(smoothing.columns, range(span.start, span.stop))), roughness)
        for span, roughness in terms
        if roughness.is_absolute
    ]
    if absolute:  # under censoring from a stiffer model, the first bends would run away
        problem = redistributed(problem)
    ridge, l1, share = smoothing.ridge.copy(), smoothing.l1.copy(), smoothing.share.copy()
    # A bend is measured in the data's units, where all of one curve's have the same weight.
    unit = problem.y_scale / problem.loss_scale / problem.x.moments.scale[smoothing.columns]
    # Until its turn comes, each curve has the weight whose prior is as wide as its ridge's.
    matching = np.sqrt(2 * smoothing.as_ridge[0] * smoothing.dispersion[0]) / unit
    for bends, roughness in absolute:
        ridge[0, bends] = 0.0
        l1[0, bends] = (roughness.lam or np.median(matching[bends])) * unit[bends]
    smoothing = replace(smoothing, ridge=ridge, l1=l1, share=share)
    for bends, roughness in absolute:
        l1[0, bends] = unit[bends]
        lam, number = _best_weight(replace(problem, smoothing=smoothing), bends, roughness)
        l1[0, bends] *= lam
        share[0, bends] = number / len(bends)
    return smoothing


def _best_weight(problem: Problem, bends: Ints, roughness: Roughness) -> tuple[float, int]:
    """Return the weight for one curve's ``bends``, and how many of them are then nonzero.

    These are positions within the problem's smoothing, where their weight is 1. Unless the curve's
    ``roughness`` fixes it, the weight gives the least information criterion, as in Koenker, Ng and
    Portnoy (1994).
    """
    smoothing, edf = problem.smoothing, roughness.edf
    assert smoothing is not None
    columns, dispersion = smoothing.columns[bends], smoothing.dispersion[0, bends[0]]
    cost = problem.with_roughness(Cost(np.zeros(problem.coef_shape)))
    solver = Solver(replace(problem, smoothing=None), Backend())

    def solve(lam: float) -> tuple[Solution, int]:
        l1 = cost.l1.copy()
        l1[0, columns] *= lam
        found = solver.solve(replace(cost, l1=l1))
        return found, int(np.count_nonzero(found.coef[0, columns]))

    if roughness.lam is not None:
        return roughness.lam, solve(roughness.lam)[1]
    line = solve(np.inf)[0]
    if (is_far := np.abs(line.residual[0]) > 4 * _FAR).any():
        # Only an outlier's side matters, and a curve that reaches a far one cannot be certified.
        near = problem.x.combine(line.coef)[0] + 2 * _FAR * np.sign(line.residual[0])
        problem = replace(problem, y=np.where(is_far, near, problem.y))
        solver = Solver(replace(problem, smoothing=None), Backend())
        line = solve(np.inf)[0]
    losses = _bounded_losses(problem)
    top = max(np.abs(line.gradient[0, columns] / cost.l1[0, columns]).max(), TINY) * 1.01
    best, lam = (0.0 if edf is None else edf - 1, top, 0), top
    while (lam := lam * (_COARSE if edf is None else _FINE)) > top * _DEPTH:
        found, number = solve(lam)
        if np.abs(found.residual - line.residual).max() > _FAR:
            break
        # Losses are compared row by row, so that the rounding of an outlier's does not count.
        change = (losses(found.residual) - losses(line.residual))[0] @ problem.w
        score = 2 * change / dispersion + _PRICE * number if edf is None else abs(1 + number - edf)
        best = min(best, (score, lam, number))
        if number > best[2] + (_PATIENCE if edf is None else 2) or number == len(bends):
            break
    return best[1:]


def _bounded_losses(problem: Problem) -> Callable[[Floats], Floats]:
    """Return what gives the rows' losses, with any censored mass one noise scale past the pilot.

    Were it beyond every fit, a spike among censored rows would gain without end.
    """
    if (censoring := problem.censoring) is None:
        return problem.losses
    (lower, upper), sign = problem.slope_bounds, censoring.sign
    pilot = sign * censoring.pilot_at(problem.loss.labels, problem.w)[0]
    limit, mass = np.minimum(pilot, 0) - censoring.noise_scale(problem.w), 1 - (upper - lower)
    return lambda residual: problem.losses(residual) + mass * np.maximum(limit - sign * residual, 0)
