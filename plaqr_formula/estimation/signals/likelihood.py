"""The check loss as a log-likelihood, near one fit.

Times f / var(score), where f is the residuals' density at the quantile, the loss has a slope whose
variance is its curvature, as a log-likelihood does. Its kink is rounded off over the window in
which f is estimated, or over a tie in the response.

Among dependent rows a change v in the fit moves the residuals only by A v (see `Precision`), and
costs ``f v'(A - A^2)v / 2`` besides. The slope and the curvature are then those of generalized
least squares on the scores. Such a change is held as A v followed by v - A v, and is called lifted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...backends import Backend, fit_freely
from ...core.arrays import Floats, Mask
from ...core.linalg import truncated_svd
from ...core.problem import Problem
from ...core.scale import hall_sheather, quantile_scale, weighted_quantiles
from ...core.tolerances import ZERO_RESIDUAL
from ..evidence.calibration import Precision
from ..evidence.candidates import Candidates

_NARROWEST = 1e-5  # of the standardized response: the window of a fit that leaves no noise
_WINDOW = 3  # the share of the rows in it, in half-widths of Hall and Sheather
_MASS = 2  # a tie that is spread over this many gaps on each side is no mere rounding


@dataclass(frozen=True)
class Likelihood:
    """The rounded loss of changes to a fit.

    Attributes
    ----------
    candidates, precision
        The data, and how the rows depend on one another.
    fitted
        The (tau, row) part of that fit that the candidates make.
    residual, width, tilt
        Over (tau, row): the fit's residuals, half the width over which each kink is rounded, and
        the slope that is due to its random effects.
    density, weight
        Over tau: the curvature of the loss, and what makes it a log-likelihood.
    """

    candidates: Candidates
    precision: Precision
    fitted: Floats
    residual: Floats
    width: Floats
    tilt: Floats
    density: Floats
    weight: Floats

    @classmethod
    def near(cls, candidates: Candidates, precision: Precision, fitted: Floats) -> Likelihood:
        """Return the likelihood near the fit in which the candidates make ``fitted``."""
        problem, w = candidates.problem, candidates.problem.w
        taus, ties = problem.loss.as_check_loss().taus, tie_widths(problem)
        # Spread over their ties, the responses have a density (Machado and Santos Silva 2005).
        jitter = ties * np.random.default_rng(candidates.dependence.seed).uniform(-0.5, 0.5, len(w))
        base, responses = problem.on_columns(candidates.base), problem.y + jitter - fitted
        fits = [_fit(replace(base.part([t]), y=y)) for t, y in enumerate(responses)]
        spread, scores = map(np.array, zip(*fits, strict=True))
        window = np.array([[_window(e, w, tau)] for e, tau in zip(spread, taus, strict=True)])
        lower, upper = problem.slope_bounds  # a censored row has little or no kink
        share = np.maximum(((np.abs(spread) <= window) * (upper - lower)) @ w, w.min())
        density = share / (2 * window[:, 0])
        tilt = precision.of_fitted_scores(scores) - precision(scores.T).T
        width = np.maximum(window, ties / 2)
        rough = cls(candidates, precision, fitted, spread - jitter, width, tilt, density, density)
        # Too steep a likelihood makes sets too small, so it takes the density less one SE.
        cautious = density * np.exp(-np.sqrt(np.maximum(1 / share - 1, 0) * (w @ w)))
        variance = rough.score_variance * precision.design_effect
        return replace(rough, weight=cautious / variance / rough._overlap)

    @property
    def w(self) -> Floats:
        """The rows' weights."""
        return self.candidates.problem.w

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        """The (tau, row) mean of the two slopes of the loss, and half their difference."""
        lower, upper = self.candidates.problem.slope_bounds
        return (upper + lower) / 2, (upper - lower) / 2

    def scores(self, change: Floats) -> Floats:
        """Return the (tau, row) slopes of the rounded loss after a (tau, lifted row) change."""
        (middle, half), residual = self._sides, self.residual - change[:, : len(self.w)]
        return middle + half * np.clip(residual / self.width, -1, 1)

    @cached_property
    def _centred_scores(self) -> Floats:
        scores = self.scores(np.zeros_like(self.residual))
        return scores - (scores @ self.w)[:, None]

    @cached_property
    def score_variance(self) -> Floats:
        """For each tau, the variance of the slope of the loss along a column with ``x'Ax = 1``."""
        scores, w = self._centred_scores, self.w
        variance = (scores * self.precision.of_unfitted(scores.T).T) @ w**2
        return np.maximum(variance, w.min() ** 2)

    @property
    def _overlap(self) -> float:
        """The most times that a sum over the taus can count the same evidence."""
        scores = self._centred_scores
        scores = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), ZERO_RESIDUAL)
        return max(float(np.linalg.eigvalsh(scores @ scores.T)[-1]), 1.0)

    @property
    def is_in_point_mass(self) -> Mask:
        """Mark the taus whose density owes much to a point mass, and so is a matter of choice."""
        problem = self.candidates.problem
        in_mass = tie_widths(problem)[None] / 2 >= np.maximum(self.width, _MASS * _gaps(problem.y))
        curvature = (np.abs(self.residual) < self.width) * self.w / self.width
        return (curvature * in_mass).sum(axis=1) > curvature.sum(axis=1) / 4

    # Lifted changes

    def lifted(self, changes: Floats) -> Floats:
        """Lift some (vector, row) changes in the fit."""
        if self.precision.is_identity:
            return changes
        moved = self.precision(changes.T).T
        return np.hstack([moved, changes - moved])

    def lowered(self, lifted: Floats) -> Floats:
        """Invert `lifted`."""
        n = len(self.w)
        return lifted if self.precision.is_identity else lifted[..., :n] + lifted[..., n:]

    def products(self, few: Floats, many: Floats) -> Floats:
        """Return ``u'Av`` under the weights, for each pair of two sets of lifted changes."""
        return (self.lowered(few) * self.w) @ many[:, : len(self.w)].T

    def orthonormal(self, lifted: Floats) -> Floats:
        """Return a basis of some lifted columns that is orthonormal in `products`."""
        _, squares, turns = truncated_svd(self.products(lifted, lifted), 1e-10)
        return (turns / np.sqrt(squares)[:, None]) @ lifted

    @cached_property
    def base(self) -> Floats:
        """An orthonormal basis of the lifted columns that every model holds without a penalty."""
        shrunken = self.precision.calibration.random_effects.columns
        free = self.candidates.problem.x.take(np.setdiff1d(self.candidates.base, shrunken))
        return self.orthonormal(self.lifted(free.T))

    @cached_property
    def origin(self) -> Floats:
        """The lifted change at each tau that takes every candidate out of the fit."""
        return -self.lifted(self.fitted)

    @cached_property
    def _multipliers(self) -> tuple[Floats, Floats, Floats]:
        middle, half = self._sides
        w, width = self.w, self.width
        curved = (w * half / (2 * width))[..., None]
        return (w * middle)[..., None], curved, width[:, None] ** 2 @ curved

    def loss(self, changes: Floats) -> Floats:
        """Return the (tau, change) loss after some (tau, change, lifted row) changes."""
        n, (linear, curved, constant) = len(self.w), self._multipliers
        residual, width = self.residual[:, None] - changes[..., :n], self.width[:, None]
        inner = np.maximum(residual, -width)
        np.minimum(inner, width, out=inner)
        loss = residual @ linear + constant
        loss += np.multiply(residual, inner, out=residual) @ curved * 2
        loss -= np.square(inner, out=inner) @ curved
        if not self.precision.is_identity:
            remainder = (changes[..., :n] * changes[..., n:]) @ self.w * self.density[:, None] / 2
            loss += remainder[..., None] - self.lowered(changes) @ (self.tilt * self.w)[..., None]
        return loss[..., 0]

    def descent(self, change: Floats) -> Floats:
        """Return minus the gradient of the `loss` at a (tau, lifted row) change."""
        scores = self.scores(change)
        if self.precision.is_identity:
            return scores * self.w
        moved, absorbed = np.split(change * self.density[:, None] / 2, 2, axis=1)
        return np.hstack([(scores + self.tilt - absorbed) * self.w, (self.tilt - moved) * self.w])


def tie_widths(problem: Problem) -> Floats:
    """Return the width over which each response is to be spread, which is 0 unless it is tied.

    A tie fills the gap to the nearest other value. A point mass beside continuous values has no
    gap, and takes the width that makes it as dense as the peak of a normal law of the same scale.
    Censored rows that share a limit are no tie.
    """
    y, censoring = problem.y, problem.censoring
    is_seen = np.ones(len(y), dtype=bool) if censoring is None else ~censoring.is_censored
    which = np.unique(y, return_inverse=True)[1]
    needed = np.bincount(which, problem.w * is_seen) * np.sqrt(2 * np.pi) * quantile_scale(y, 0.5)
    return np.maximum(_gaps(y), needed[which]) * (np.bincount(which, is_seen) > 1)[which] * is_seen


def _gaps(y: Floats) -> Floats:
    """Return the distance from each response to the nearest other value, or 0 if there is none."""
    values, which = np.unique(y, return_inverse=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return np.nan_to_num(np.minimum(gaps[:-1], gaps[1:]), posinf=0.0)[which]


def _window(residual: Floats, w: Floats, tau: float) -> float:
    """Return the distance from the fit within which lie the rows that estimate the density."""
    share = np.array([min(_WINDOW * hall_sheather(tau, len(w)), 0.9)])
    return max(float(weighted_quantiles(np.abs(residual), w, share)[0]), _NARROWEST)


def _fit(problem: Problem) -> tuple[Floats, Floats]:
    """Fit one tau, and return about the residuals that rows have when left out, and the scores.

    A fit passes through some rows, and with random effects through many. Moving every row by its
    score opens a gap that these fill, at the density of the others.
    """
    (tau,), w = problem.loss.as_check_loss().taus, problem.w
    if not problem.x.shape[1]:
        return problem.y, problem.slopes(problem.y[None])[0]
    solution = fit_freely(problem, Backend())
    residual, scores = solution.residual[0], solution.dual[0] / w
    off_fit = np.abs(residual) >= ZERO_RESIDUAL
    if not off_fit.any():
        return residual, scores
    window = _window(residual[off_fit], w[off_fit], tau)
    near = max(w @ (off_fit & (np.abs(residual) <= window)), w.min())
    return residual + scores * (w @ ~off_fit) * 2 * window / near, scores
