"""Predict each row's polygenic part from its relatives, to be taken off the response.

Rank scores keep only a row's side of the fit, so they predict it poorly, and what they miss is
noise in every test. The sizes of the residuals predict it well. The scores of a fit with that
offset, plus the offset on their scale, have a mixed model's covariance again, with less noise. This
is a step of penalized quasi-likelihood (Breslow and Clayton 1993). It helps most in a short tail.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats
from ...core.problem import Problem
from ...core.scale import hall_sheather, mad_scale
from ...core.tolerances import ZERO_RESIDUAL
from .calibration import Relationship
from .score_test import ScoreTest

_HUBER = 1.345  # in robust SDs: clipping there loses 5% under normal errors


def polygenic_offset(
    related: Relationship, problem: Problem, test: ScoreTest, residual: Floats
) -> Floats | None:
    """Return the offset of a ``problem`` at one tau, from each row's ``residual``.

    There is none if many rows tie on the fit, since the least offset would decide their sides.
    """
    (tau,), (n, width) = problem.loss.as_check_loss().taus, problem.x.shape
    if (np.abs(residual) < ZERO_RESIDUAL).sum() > width + n * hall_sheather(tau, n):
        return None
    centred = residual * test.densities
    centred -= np.median(centred)
    limit = _HUBER * mad_scale(centred, problem.w)
    clipped = np.clip(centred, -limit, limit) / np.mean(np.abs(centred) <= limit)
    clipped -= test.span @ (test.basis.T @ (clipped * test.w))
    heritability, predicted = related.predicted(clipped, test.span)
    return predicted / test.densities if heritability else None
