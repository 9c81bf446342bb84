"""Tune the weight on the total variation of a curve's slope, which is a lasso on its bends."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...backends import Backend, Solver
from ...core.arrays import Ints
from ...core.problem import Cost, Problem
from ...core.smoothing import Smoothing
from ...design.curves import Roughness

# The weights that are tried, as multiples of the one whose prior matches the tuned ridge's.
_COARSE, _FINE = 2.0 ** np.arange(4, -3, -0.5), 2.0 ** np.arange(8, -10, -0.125)
_PRICE = 2.0  # of a bend: Akaike's, since a stricter one predicts worse


def with_tuned_variation(problem: Problem, terms: list[tuple[slice, Roughness]]) -> Smoothing:
    """Return the smoothing of a one-tau problem, with an L1 penalty on the terms that ask for one.

    ``terms`` has each curve's span and penalty. In ``problem``, all have been tuned as ridges.
    """
    smoothing = problem.smoothing
    assert smoothing is not None
    absolute = [
        (np.flatnonzero((smoothing.columns >= span.start) & (smoothing.columns < span.stop)), own)
        for span, own in terms
        if own.is_absolute
    ]
    ridge, l1 = smoothing.ridge.copy(), smoothing.l1.copy()
    for bends, roughness in absolute:
        # A bend is measured in the data's units, so all of one curve's have the same weight.
        unit = 1 / problem.x.moments.scale[smoothing.columns[bends]]
        matching = np.sqrt(2 * ridge[0, bends] * smoothing.dispersion[0, bends]) / unit
        given = (roughness.lam or 0) * problem.y_scale / problem.loss_scale
        ridge[0, bends], l1[0, bends] = 0.0, (given or np.median(matching)) * unit
    smoothing = replace(smoothing, ridge=ridge, l1=l1)
    for bends, roughness in (own for own in absolute if own[1].lam is None):
        l1[0, bends] *= _best_multiple(replace(problem, smoothing=smoothing), bends, roughness.edf)
    return smoothing


def _best_multiple(problem: Problem, bends: Ints, edf: float | None) -> float:
    """Return the factor by which to multiply the weight on one curve's ``bends``.

    These are positions within the problem's smoothing. The factor gives the least information
    criterion, as in Koenker, Ng and Portnoy (1994), or else the nearest to a given ``edf``.
    """
    smoothing = problem.smoothing
    assert smoothing is not None
    columns, dispersion = smoothing.columns[bends], smoothing.dispersion[0, bends[0]]
    cost = problem.with_roughness(Cost(np.zeros(problem.coef_shape)))
    solver, best, first = Solver(replace(problem, smoothing=None), Backend()), (math.inf, 1.0), None
    for multiple in (_COARSE if edf is None else _FINE).tolist():
        l1 = cost.l1.copy()
        l1[0, columns] *= multiple
        found = solver.solve(replace(cost, l1=l1))
        df = 1 + np.count_nonzero(found.coef[0, columns])
        # Losses are compared row by row, so that the rounding of an outlier's does not count.
        losses = problem.loss.of(found.residual)[0]
        first = losses if first is None else first
        score = 2 * problem.w @ (losses - first) / dispersion + _PRICE * df
        best = min(best, (score if edf is None else abs(df - edf), multiple))
        if edf is not None and df > edf + 2:
            break
    return best[1]
