"""What a roughness penalty adds to the uncertainty of a fit, and takes from its dimensions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..core.linalg import generalized_inverse
from ..core.problem import Problem
from ..design.blueprint import Blueprint
from ..design.curves import RandomIntercepts, Roughness
from ..estimation.record import Record

UNDERSMOOTHED = "Tuned curves are smoothed less than in the fit, so as not to bias the average."
_EXTRA_FREEDOM = 1 / 3  # of the degrees of freedom that tuning took from a curve
_LIGHTEST = 1e-6  # a ridge, as a share of a column's information, that the solvers still feel


def ridges(problem: Problem) -> Floats:
    """Return the (tau, column) ridge that stands for any roughness penalty."""
    ridge = np.zeros(problem.coef_shape)
    if problem.smoothing is not None:
        ridge[:, problem.smoothing.columns] = problem.smoothing.as_ridge
    return ridge


def column_shares(problem: Problem) -> Floats:
    """Return the share of a degree of freedom that each column is worth, on average over tau."""
    shares = np.ones(problem.x.shape[1])
    if problem.smoothing is not None:
        shares[problem.smoothing.columns] = problem.smoothing.share.mean(axis=0)
    return shares


def bias_covariance(problem: Problem, gram: Floats) -> Floats:
    """Return the covariance of the bias that smoothing causes, for coefficients stacked by tau.

    The true curve is taken as a draw from the prior that the penalty stands for. Bands that add
    this to the variance cover as they should on average along the curve (Nychka 1988). ``gram``
    holds the weighted sums of products of the problem's columns.
    """
    root = bias_root(problem, gram)
    return root @ root.T


def bias_root(problem: Problem, gram: Floats) -> Floats:
    """Return the (tau x column, penalized column) root of `bias_covariance`."""
    smoothing, roots = problem.smoothing, []
    assert smoothing is not None
    for t, ridge in enumerate(ridges(problem)):
        inverse = generalized_inverse(smoothing.curvature[t, 0] * gram + np.diag(ridge))
        pull = np.sqrt(smoothing.dispersion[t] * smoothing.as_ridge[t]) * ~smoothing.is_held[t]
        roots.append(inverse[:, smoothing.columns] * pull)
    return np.vstack(roots)  # one draw serves every tau, since their curves are much alike


def tuned_spans(blueprint: Blueprint) -> list[tuple[slice, Roughness]]:
    """Return the `Blueprint.rough_spans` of the splines whose squared roughness was tuned."""
    pairs = zip(blueprint.curves, blueprint.spans, strict=True)
    intercepts = [span for curve, span in pairs if isinstance(curve, RandomIntercepts)]
    return [
        (span, roughness)
        for span, roughness in blueprint.rough_spans
        if span not in intercepts and roughness.edf is None and not roughness.is_absolute
    ]


def undersmoothed(record: Record) -> Record:
    """Return a fit whose tuned curves have a lighter penalty, for the refit of an average effect.

    Tuning balances a curve's bias against its noise. An average over the rows sheds most of the
    noise and keeps the bias, where the variable is confounded with the curve's (Rice 1986).
    """
    blueprint, smoothing = record.blueprint, record.path.smoothing
    if smoothing is None:
        return record
    (table, rows), code = record.data("Inference"), record.recipe.code
    ridge, share = smoothing.ridge.copy(), smoothing.share.copy()
    for span, roughness in tuned_spans(blueprint):
        at = np.flatnonzero((smoothing.columns >= span.start) & (smoothing.columns < span.stop))
        if not len(at):
            continue
        columns, w = smoothing.columns[at], record.weights(rows)
        variance = np.average(blueprint.matrix(table, rows, columns, code) ** 2, 0, w)
        charges = roughness.weights / roughness.weights.max(axis=1, keepdims=True)
        charges = charges.sum(axis=0)[columns - span.start]
        for t, information in enumerate(smoothing.curvature[:, at] * variance):
            # The column of this rank is shrunk by half, and the smoother ones hardly at all.
            rank = int(share[t, at].sum() + _EXTRA_FREEDOM * (1 - share[t, at]).sum())
            pivot = np.sort(charges)[min(rank, len(at) - 1)]
            most = information.mean() * np.maximum(charges / pivot, _LIGHTEST)
            ridge[t, at] = np.minimum(smoothing.as_ridge[t, at], most)
            share[t, at] = np.maximum(share[t, at], information / (information + ridge[t, at]))
    lighter = replace(smoothing, ridge=ridge, share=share)
    return replace(record, path=replace(record.path, smoothing=lighter))
