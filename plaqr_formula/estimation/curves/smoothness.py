"""Tune the strength of each curve's roughness penalty, at each tau.

The penalty is read as a normal prior on the coefficients, and its strength maximizes their marginal
likelihood by the update of Wood and Fasiolo (2017). That needs a curvature, which the check loss
lacks, so the tuning rounds off its kink. The fit itself does not.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from ...core.arrays import Floats, Ints, Mask
from ...core.problem import Problem
from ...core.smoothing import Smoothing
from ...design.curves import Roughness
from ..evidence.shuffles import Shuffles
from .variation import with_tuned_variation

# The noise is taken as this much larger than it seems, since the marginal likelihood tends to
# smooth too little (Kim and Gu 2004).
_CAUTION = 1.2
_WARM_UP, _MOST_ROUNDS, _MOST_STEPS, _UPDATES = 2, 60, 20, 3
_SETTLED = 0.01  # a change in a curve's effective degrees of freedom
# A stiffer column is as good as absent, and would only cost the solvers their precision.
_SOFTEST, _STIFFEST = 1e-10, 1e4


def tune(
    problem: Problem, spans: list[tuple[slice, Roughness]], model: Mask, clusters: Ints | None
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
    clusters
        Each row's cluster, or None if the rows are independent.
    """
    if not spans:
        return None
    model = model.copy()
    for span, _ in spans:
        model[span] = True
    columns = np.flatnonzero(model)
    own = replace(problem, smoothing=None).on_columns(columns)
    starts = np.searchsorted(columns, [span.start for span, _ in spans]).tolist()
    terms = [
        (slice(start, start + span.stop - span.start), roughness)
        for start, (span, roughness) in zip(starts, spans, strict=True)
    ]
    gram, rows = own.x.gram(own.w), Shuffles(len(own.y), clusters, 0)
    parts = []
    for at_tau in (own.part([t]) for t in range(len(own.loss))):
        smoothing = _Tuner(at_tau, terms, gram, rows).run()
        parts.append(with_tuned_variation(replace(at_tau, smoothing=smoothing), terms))
    names = [name for name in vars(parts[0]) if name != "columns"]
    arrays = {name: np.vstack([getattr(part, name) for part in parts]) for name in names}
    return Smoothing(columns[parts[0].columns], **arrays)


class _Tuner:
    """The tuning at one tau.

    Parameters
    ----------
    problem, terms
        The columns that are fitted, and the span and the penalty of each curve among them.
    gram, rows
        Those columns' weighted sums of products, and the clusters of the rows.
    """

    def __init__(
        self, problem: Problem, terms: list[tuple[slice, Roughness]], gram: Floats, rows: Shuffles
    ) -> None:
        self._problem, self._gram, self._rows = problem, gram, rows
        width = len(gram)
        # Each of these arrays has a row for each smoothing parameter.
        weights, members, targets = [], [], []
        for span, roughness in terms:
            number = len(roughness.weights)
            weights.append(np.pad(roughness.weights, ((0, 0), (span.start, width - span.stop))))
            members += [(np.arange(width) >= span.start) & (np.arange(width) < span.stop)] * number
            targets += [np.nan if roughness.edf is None else roughness.edf] * number
        self._members, self._targets = np.array(members, dtype=float), np.array(targets)
        self._weights = np.vstack(weights) / problem.x.moments.scale**2
        positive = np.where(self._weights > 0, self._weights, np.nan)
        self._weights /= np.nanmedian(positive, axis=1, keepdims=True)
        self._bounds = (
            _SOFTEST,
            _STIFFEST / np.where(positive > 0, self._weights, np.inf).min(axis=1),
        )
        self._lam, self._coef = np.ones(len(targets)), np.zeros(width)
        self._share = np.where(self._weights.any(axis=0), 0.5, 1.0)

    @property
    def _ridge(self) -> Floats:
        return self._lam @ self._weights

    def run(self) -> Smoothing:
        """Fit and update in turn, until the effective degrees of freedom settle."""
        problem, before = self._problem, np.inf
        for turn in range(_MOST_ROUNDS):
            used = min(self._share.sum() / problem.n, 0.9)
            slopes, curvature = self._fit(used, is_warming_up=turn < _WARM_UP)
            if turn < _WARM_UP:
                continue
            variance = max(float(problem.w @ slopes**2) / (1 - used), 1e-24)
            per_variance = problem.w @ problem.w / curvature * self._design_effects(slopes)
            # Least squares on this information and score would reproduce the softened fit.
            information = curvature * self._gram
            score = information @ self._coef + problem.x.products((problem.w * slopes)[None])[0]
            # The exact loss is noisier than the softened one, and needs a penalty to match.
            exact = problem.loss.slope_variances(np.array([variance]))[0]
            for _ in range(_UPDATES):
                self._update(information, score, _CAUTION * variance * per_variance)
            edf = self._members @ self._share
            if np.abs(edf - before).max() < _SETTLED:
                break
            before = edf
        self._lam = np.where(np.isnan(self._targets), self._lam * exact / variance, self._lam)
        for _ in range(0 if np.isnan(self._targets).all() else 10):
            self._update(information, score, None)
        columns = np.flatnonzero(self._weights.any(axis=0))
        ridge = np.clip(self._ridge, 0, _STIFFEST)
        share = 1 - np.diag(_inverse(information, ridge)) * (ridge + _SOFTEST * 1e-2)
        dispersion = exact * per_variance @ self._members / self._members.sum(axis=0).clip(1)
        arrays = ridge, 0 * ridge, share.clip(0, 1), np.full(len(ridge), curvature), dispersion
        return Smoothing(columns, *(array[None, columns] for array in arrays))

    def _fit(self, used: float, *, is_warming_up: bool) -> tuple[Floats, float]:
        """Minimize the softened loss, and return its slope in each row and its mean curvature.

        ``used`` is the share of the degrees of freedom that the fit takes up. While it
        ``is_warming_up``, each curve is given about half of its columns' worth.
        """
        x, w, loss = self._problem.x, self._problem.w, self._problem.loss
        residual = self._problem.y - x.combine(self._coef[None])
        spread = self._spread(residual[0]) / math.sqrt(1 - used)
        width = spread * used ** (1 / 3)  # the rate of the best bandwidth (Kaplan and Sun 2017)
        # Far from the fit the curvature vanishes, and a step that trusted it would be enormous.
        least = 1e-3 * spread ** (loss.power - 2)
        if is_warming_up:
            self._lam = np.full(len(self._lam), 0.3 * spread ** (loss.power - 2))
        ridge, (slopes, curvatures) = self._ridge, loss.softened(residual, width)
        for _ in range(_MOST_STEPS):
            descent = x.products(w * slopes)[0] - ridge * self._coef
            step = linalg.cho_solve(_factor(x.gram(w * (curvatures[0] + least)), ridge), descent)
            change = x.combine(step[None])
            for length in 0.5 ** np.arange(30):
                slopes, curvatures = loss.softened(residual - length * change, width)
                rise = (ridge * (self._coef + length * step)) @ step - (w * slopes[0]) @ change[0]
                if rise <= 0.3 * (descent @ step):  # not far past the lowest point
                    break
            self._coef, residual = self._coef + length * step, residual - length * change
            if descent @ step < 0.2 * spread**loss.power * (w @ w):  # far below the noise
                break
        return slopes[0], max(float(w @ curvatures[0]), least / 100)

    def _spread(self, residual: Floats) -> float:
        """Return the SD of a normal law that is as wide as the residuals are towards tau."""
        (tau,), residual = self._problem.loss.as_check_loss().taus, residual[self._problem.w > 0]
        levels = np.array([min(tau, 0.25), max(tau, 0.75), 0.05, 0.95])
        # In a point mass the first two coincide, and a share of the wider distance stands in.
        near, far = (
            np.diff(np.quantile(residual, levels))[::2] / np.diff(special.ndtri(levels))[::2]
        )
        return max(float(near), 0.2 * float(far), 1e-6)

    def _design_effects(self, slopes: Floats) -> Floats:
        """Return, for each parameter, how much clusters inflate the variance of its curve."""
        if self._rows.clusters is None:
            return np.ones(len(self._lam))
        parts = self._problem.x.take() * (self._problem.w * slopes)[:, None]
        together, apart = ((own**2).sum(axis=0) for own in (self._rows.cluster_sums(parts), parts))
        counted = self._members * self._share
        return np.maximum(counted @ together / np.maximum(counted @ apart, 1e-300), 1)

    def _update(self, information: Floats, score: Floats, dispersion: Floats | None) -> None:
        """Move each parameter towards the greatest marginal likelihood, or towards its given edf.

        ``information`` and ``score`` are the normal equations of the fit without its penalty, and
        ``dispersion`` is each parameter's. Without it, only the given ones move.
        """
        lam, ridge = self._lam, self._ridge
        inverse = _inverse(information, ridge)
        taken = np.diag(inverse) * ridge
        self._share = np.clip(1 - taken - np.diag(inverse) * _SOFTEST * 1e-2, 0, 1)
        if dispersion is not None:
            worth = lam * (self._weights @ (self._share / np.maximum(ridge, 1e-300)))
            roughness = self._weights @ (inverse @ score) ** 2
            lam = dispersion * np.maximum(worth, 1e-9) / np.maximum(roughness, 1e-200)
        for at in np.flatnonzero(~np.isnan(self._targets)):
            # This is Newton's method on the log of the parameter.
            own = self._members[at] * ridge
            slope = max(self._members[at] @ taken - own @ inverse**2 @ own, 1e-9)
            miss = self._members[at] @ self._share - self._targets[at]
            lam[at] = self._lam[at] * np.exp(np.clip(miss / slope, -2, 2))
        self._lam = np.clip(lam, *self._bounds)


def _factor(matrix: Floats, ridge: Floats) -> tuple[Floats, bool]:
    """Return the Cholesky factor of a matrix plus a ridge. Damping allows for aliased columns."""
    damped = matrix + np.diag(ridge + _SOFTEST * (1e-2 + 1e-2 * np.diag(matrix).max()))
    return linalg.cholesky(damped, check_finite=False), False


def _inverse(matrix: Floats, ridge: Floats) -> Floats:
    """Return the inverse of a matrix plus a ridge."""
    upper = linalg.lapack.dpotri(_factor(matrix, ridge)[0])[0]
    return np.asarray(upper + np.triu(upper, 1).T)
