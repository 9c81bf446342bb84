"""Find the curves whose default size is too small for the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Floats, Mask
from ...core.linalg import generalized_inverse
from ...core.problem import Problem
from ...core.tolerances import TINY
from ...design.build import Design
from ...design.curves import Curve
from ..evidence.calibration import block_length, dependence_of
from ..evidence.calibration.tails import cauchy_combination
from ..evidence.candidates import Candidates
from ..evidence.null_model import NullModel

LEVEL = 0.01
_CROWDED = 0.8  # a penalized curve that uses this share of its columns may need more


def adequate_curves(design: Design, problem: Problem, model: Mask) -> list[Curve]:
    """Return the curves of a ``design``, with those that prove too stiff made more flexible.

    ``problem`` has the design's columns, with the rows' weights and the tuned smoothing. ``model``
    marks the columns that the curves are fitted beside. An auto() column that is not among them
    is left alone.
    """
    blueprint, model = design.blueprint, model.copy()
    tested, stiff = [], []
    for at, (curve, span) in enumerate(zip(blueprint.curves, blueprint.spans, strict=True)):
        if curve.line is not None and (model[span].any() or model[curve.line]):
            model[span] = model[curve.line] = True
        if not (curve.is_adaptable and model[span].any()):
            continue
        if curve.roughness is None:
            tested.append(at)
        elif problem.smoothing is not None and not curve.roughness.is_absolute:
            shares = 1 - problem.smoothing.discount(np.ones(problem.coef_shape))[:, span]
            stiff += [at] if shares.reshape(-1, curve.df).mean(axis=1).max() > _CROWDED else []
    richer = [
        blueprint.curves[at].refinements(design.values_of(blueprint.curves[at])) for at in tested
    ]
    if any(richer):
        fitted = problem.on_columns(np.flatnonzero(model & problem.x.moments.varies))
        p_values = _p_values(fitted, richer, design)
        stiff += [at for at, p_value in zip(tested, p_values, strict=True) if p_value <= LEVEL]
    number = max(len({curve.label for curve in blueprint.smooths}), 1)
    number += sum(curve.line is not None and model[curve.line] for curve in blueprint.curves[1:])
    return [
        curve.enlarged(design.values_of(curve), design.problem.w, number) if at in stiff else curve
        for at, curve in enumerate(blueprint.curves)
    ]


def unsteady_curves(design: Design) -> list[str]:
    """Return the labels of the default splines in which some row has a leverage over a half.

    No test can see such a curve fly off, since it passes through the row that it chases.
    """
    labels, blueprint, problem = [], design.blueprint, design.problem
    for curve, span in zip(blueprint.smooths, blueprint.spans, strict=False):
        # With fewer rows, evenly spread ones reach that leverage too.
        if curve.is_adaptable and curve.roughness is None and problem.n >= 20 * curve.width:
            x = design.for_tuning.x.take(span)
            if ((x @ generalized_inverse(x.T @ x)) * x).sum(axis=1).max() > 0.5:
                labels.append(curve.label)
    return labels


def _p_values(problem: Problem, richer: list[list[Floats]], design: Design) -> list[float]:
    """Test a model by its rank scores, for each curve against some ``richer`` (row, column) blocks.

    Each block is tested at each tau of the ``problem``, at the median, and at all of these pooled,
    which finds a misfit that they share. One curve's tests are combined. ``design`` gives the rows'
    clusters and times.
    """
    rows = np.flatnonzero(problem.w)
    blocks = [block[rows] for curve in richer for block in curve]
    blocks = [block / np.maximum(np.abs(block).max(axis=0), TINY) for block in blocks]
    problem, pilot = problem.on_rows(rows), None
    clusters, times = (
        None if labels is None else np.unique(labels[rows], return_inverse=True)[1]
        for labels in (design.clusters, design.times)
    )
    if problem.loss.fits_quantiles:
        # A tail has little power, and its curve is seldom simple where the median's is not.
        pilot = problem.central_tau
        problem = problem.at_quantiles(*sorted({*problem.loss.labels, pilot}))
    dependence = dependence_of(len(rows), clusters, 0)
    null = NullModel(Candidates.beside(problem, blocks, dependence, pilot))
    if times is not None:
        block = block_length(null.problem, null.residual, np.arange(0), times)
        dependence = dependence_of(len(rows), clusters, 0, times, block)
        null = NullModel(replace(null.candidates, dependence=dependence))
    scores = null.scores
    if len(scores) > 1:
        pooled = (scores / np.maximum(scores.std(axis=1, keepdims=True), 1e-8)).sum(axis=0)
        scores = np.vstack([scores, pooled])
    parts = np.split(null.p_values(scores), np.cumsum([*map(len, richer)])[:-1], axis=1)
    return [float(cauchy_combination(p.reshape(-1, 1))[0]) if p.size else 1.0 for p in parts]
