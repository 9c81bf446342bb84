"""Weigh some predictions by their held-out loss, and place a quantile beside the result.

Weights that are fitted freely to few rows predict worse than equal ones, and equal ones are far
behind where one member is plainly best. So the weights have a prior, which the rows can overrule.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from ...core.arrays import Floats
from ...core.censoring import Censoring, kaplan_meier
from ...core.losses import Bounds, CheckLoss
from ...core.scale import mad_scale, weighted_quantiles
from ...core.tolerances import ROUNDING, ZERO_RESIDUAL
from ..splits import Splitter

PRIOR_SD = 0.3  # of each weight; docs/blend.md says how it was chosen
_ROUNDS = 3


@dataclass(frozen=True)
class Stack:
    """Held-out predictions of a response.

    Attributes
    ----------
    y, w
        The response, and the rows' weights, which sum to one.
    predictions
        Over (row, member). Each row's come from fits that did not see it.
    effective_rows
        The number of independent, equally weighted rows that would tell as much.
    censoring
        Marks any censored rows. Their chances come from the residuals here, which are held out.
    """

    y: Floats
    w: Floats
    predictions: Floats
    effective_rows: float
    censoring: Censoring | None = None

    @classmethod
    def of(
        cls,
        y: Floats,
        w: Floats,
        predictions: Floats,
        splitter: Splitter,
        censoring: Censoring | None = None,
    ) -> Stack:
        """Gather the rows that have predictions. They count for less, as far as they err alike."""
        rows = np.flatnonzero(~np.isnan(predictions[:, 0]))
        if len(rows) < len(y):
            y, w, predictions = y[rows], w[rows] / w[rows].sum(), predictions[rows]
        signs = np.sign(y - np.median(predictions, axis=1))
        together = splitter.variance_of_sum((w * (signs - w @ signs))[:, None], rows)[0]
        return cls(
            y,
            w,
            predictions,
            float(1 / max(w @ w, together)),
            censoring and censoring.on_rows(rows),
        )

    def of_parts(self, parts: Floats) -> Stack:
        """Return the stack of some sums of the members, whose weights are over (part, member)."""
        return replace(self, predictions=self.predictions @ parts.T)

    def weights(
        self, taus: tuple[float, ...], mean: Floats, sd: Floats, least: Floats | float = 0.0
    ) -> Floats:
        """Return the members' most probable weights, none of which is under ``least``.

        Their prior is normal, with this ``mean`` and ``sd``. The likelihood is that of the check
        loss, summed over ``taus`` with an intercept for each, and scaled to the information that
        it has under normal errors.
        """
        # A member that has flown off must not set the scale, so that is the best candidate's.
        starts = [mean, *np.eye(len(mean))]
        scales = [self._scale(self.y - self.predictions @ start) for start in starts]
        weights = starts[int(np.argmin(scales))]
        # Censored rows' chances are those under the start, which may be far too shrunken.
        for _ in range(1 if self.censoring is None else _ROUNDS):
            weights = self._improved(weights, np.array(taus), mean, sd, least)
        return weights

    def _improved(
        self, start: Floats, levels: Floats, mean: Floats, sd: Floats, least: Floats | float
    ) -> Floats:
        """Do as `weights` does, on the scale of the residuals at a ``start``."""
        n = self.effective_rows
        scale = max(self._scale(self.y - self.predictions @ start), ZERO_RESIDUAL)
        residual = (self.y - self.predictions @ start) / scale
        x = (self.predictions - self.w @ self.predictions) / scale
        # The optimizer takes steps from the start, in units that move the predictions alike.
        spread = np.sqrt(self.w @ x**2)
        unit = 1 / np.sqrt(spread**2 + 1 / (n * sd**2))
        x, width = x * unit, 0.5 * n ** (-1 / 3)  # the loss is smoothed as by Kaplan and Sun (2017)
        density = np.exp(-(special.ndtri(levels) ** 2) / 2) / np.sqrt(2 * np.pi)
        variance = (np.minimum.outer(levels, levels) - np.outer(levels, levels)).sum()
        w, size = self.w * density.sum() / variance, len(mean)
        low, high = self._bounds(residual, levels)
        residual = residual - weighted_quantiles(*self._law(residual), levels)[:, None]
        at_start = np.logaddexp(0, -residual / width)

        def objective(step: Floats) -> tuple[float, Floats]:
            moved = step[size:, None] + x @ step[:size]
            distance, below = (start + unit * step[:size] - mean) / sd, (moved - residual) / width
            gain = high * moved - (high - low) * width * (np.logaddexp(0, below) - at_start)
            slopes = ((high - low) * special.expit(below) - high) * w
            gradient = slopes.sum(axis=0) @ x + distance * unit / (n * sd)
            value = distance @ distance / (2 * n) - gain.sum(axis=0) @ w
            return float(value), np.append(gradient, slopes.sum(axis=1))

        lower = np.append((least - start) / unit, np.full(len(levels), -np.inf))
        found = scipy.optimize.minimize(
            objective,
            np.zeros(len(lower)),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower),
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        weights = start + unit * found.x[:size]
        # A part that is too slight for the smoothed loss to see would only blur a point mass.
        return np.where(np.abs(weights) * spread > width, weights, 0.0)

    def shift(self, weights: Floats, tau: float, fitted: int = 0) -> float:
        """Return what must be added to the weighted members to have tau of new responses below.

        ``fitted`` is the number of weights that were fitted to these rows at this tau.
        """
        # A new row is one of n + 1, so it falls under the k-th of the others k times in n + 1. And
        # each fitted weight draws a quantile towards the median (Bai et al. 2021).
        level = np.clip(tau + (2 + fitted) * (tau - 0.5) / max(self.effective_rows - 1, 1), 0, 1)
        residual = self.y - self.predictions @ weights
        return float(weighted_quantiles(*self._law(residual), np.array([level]))[0])

    def loss(self, weights: Floats, shifts: Floats, loss: CheckLoss) -> Floats:
        """Return the ``loss`` at each tau of (tau, member) ``weights`` with their ``shifts``."""
        laws = map(self._law, self.y - weights @ self.predictions.T - shifts[:, None])
        return np.array([loss.of(values)[t] @ w for t, (values, w) in enumerate(laws)])

    def _law(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return the residuals' values and weights. A tail that is hidden lies on the last."""
        if (censoring := self.censoring) is None:
            return residual, self.w
        values, cdf, _ = kaplan_meier(censoring.sign * residual, censoring.is_censored, self.w)
        masses = np.diff(cdf[:-1], prepend=0, append=1)
        return censoring.sign * values[masses > ROUNDING], masses[masses > ROUNDING]

    def _bounds(self, residual: Floats, taus: Floats) -> Bounds:
        """Return the slopes of each (tau, row) loss, at taus that the residuals reach."""
        if (old := self.censoring) is None:
            return taus[:, None] - 1, taus[:, None]
        new = Censoring.of(residual, self.w, old.is_censored, old.sign, taus.tolist())
        levels = np.minimum(new.mirrored(taus), new.chances.max())
        return new.bounds(new.mirrored(levels).tolist())

    def _scale(self, residual: Floats) -> float:
        residual, w = self._law(residual)
        middle = weighted_quantiles(residual, w, np.array([0.5]))
        distance = np.abs(residual - middle)
        apart = distance > ZERO_RESIDUAL  # a point mass may hold most of the rows
        return mad_scale(distance[apart], w[apart]) if apart.any() else 0.0
