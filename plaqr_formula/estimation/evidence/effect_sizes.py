"""The effect of each single column, with its standard error, from its score test.

One Newton step from the null model gives the effect, as in the score tests of genome scans. The
check loss is far from quadratic, so that step falls short of a large effect. Where the statistic is
large, the effect is instead the one that brings it to zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Floats
from ...core.losses import Bounds
from ...core.problem import Problem
from ...core.scale import sparsity
from ...core.tolerances import TINY, ZERO_RESIDUAL
from .calibration import Directions
from .score_test import ScoreTest, Tests

_LARGE = 3.0  # one statistic in 370 of pure noise
_NORMAL_95 = 1.96
# The degrees of freedom that random effects may take: a share of the rows, or what a few curves do.
# An intercept for every six rows would halve the effects.
_MOST_FITTED, _A_FEW_CURVES = 0.03, 10


def sparsity_of(problem: Problem, test: ScoreTest, residual: Floats) -> float:
    """Return one over the density of the (tau, row) ``residual`` of a model's own ``problem``.

    Under least squares it is one. It is NaN for a joint test of several taus, where random
    effects follow the rows too closely to show it, and under censoring, where a score also answers
    to effects at other quantiles.
    """
    if not problem.loss.is_piecewise_linear:
        return 1.0
    if problem.censoring is not None:
        return np.nan
    fitted = (1 - test.calibration.random_effects.left**2).sum()
    if len(residual) > 1 or fitted > max(_MOST_FITTED * problem.n, _A_FEW_CURVES):
        return np.nan
    (tau,), on_fit = problem.loss.as_check_loss().taus, problem.x.shape[1]
    return sparsity(residual[0] * test.densities, problem.w, tau, on_fit)


@dataclass(frozen=True)
class EffectSizes:
    """What the effects need of a null model of one tau.

    Attributes
    ----------
    residual, bounds, added
        Each row's residual, its scores below the fit and above it, and what is added to both.
    sparsity
        As from `sparsity_of`.
    """

    residual: Floats
    bounds: Bounds
    added: Floats
    sparsity: float

    def __call__(self, test: ScoreTest, directions: Directions, tests: Tests) -> Tests:
        """Return the ``tests`` of some ``directions``, with effects on the response's scale."""
        estimate, se = tests.estimate * self.sparsity, tests.se * self.sparsity
        is_large = np.isfinite(estimate) & (np.abs(tests.statistic) > _LARGE)
        if test.calibration.has_rank_scores and is_large.any():
            large = directions.part(is_large)
            back = np.sign(estimate[is_large]) * _NORMAL_95 * tests.se[is_large] * large.slope
            weights, x = (a.T for a in test.on_raw_rows(large))
            (root,) = self._effects_where(self.residual, weights, x, [0 * back])
            # A large effect has also displaced the null model's intercept, if it has one.
            shift = np.quantile(self.residual - root[:, None] * x, self.bounds[1].mean(), axis=1)
            shift *= np.abs(weights.sum(axis=1)) < 0.01 * np.abs(weights).sum(axis=1)
            centred = self.residual - shift[:, None]
            root, bound = self._effects_where(centred, weights, x, [0 * back, back])
            # Ties on the fit can hold the root at zero. The step, which smooths them, then stands.
            moves = root * np.sign(back) > ZERO_RESIDUAL
            estimate[is_large] = np.where(moves, root, estimate[is_large])
            # The test's own interval allows for a column that changes the spread.
            se[is_large] = np.maximum(se[is_large], moves * np.abs(root - bound) / _NORMAL_95)
        return replace(tests, estimate=estimate, se=se)

    def _effects_where(
        self, residual: Floats, weights: Floats, x: Floats, targets: list[Floats]
    ) -> list[Floats]:
        """Return the effects that, taken off a ``residual``, bring sums of scores to ``targets``.

        The sums' ``weights``, and the columns ``x``, are over (column, row).
        """
        (lower, upper), rises = (bound[0] for bound in self.bounds), x > 0
        # As the effect grows, one row after another changes sides.
        with np.errstate(over="ignore"):
            places = residual / np.where(x == 0, -TINY, x)
        order = np.argsort(places, axis=1)
        falls = np.take_along_axis(np.where(rises, weights, -weights) * (upper - lower), order, 1)
        start = (weights * (np.where(rises, upper, lower) + self.added)).sum(axis=1, keepdims=True)
        sums, each = start - np.cumsum(falls, axis=1)[:, :-1], np.arange(len(x))
        return [places[each, order[each, (sums > t[:, None]).sum(axis=1)]] for t in targets]
