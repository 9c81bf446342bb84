"""The one-variable fits by which screening ranks columns (He, Wang and Hong 2013)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.columns import DenseColumns
from ..core.problem import Problem
from .choice import Backend, choose_engines
from .engine import Demands, marginal_basis
from .solver import fit_freely


def marginal_utilities(problem: Problem, spans: Ints) -> Floats:
    """Fit the response on each feature alone, and measure how far that fit is from a constant.

    Parameters
    ----------
    problem
        Its constraints are ignored.
    spans
        Over (feature, 2): where each feature's columns start and stop.

    Returns
    -------
    numpy.ndarray
        Over (tau, feature): the weighted mean of the squared distance.
    """
    problem = replace(problem.unconstrained(), smoothing=None)
    centres = problem.best_constants()
    utilities = np.full((len(centres), len(spans)), np.nan)
    # The user's choice of backend does not apply, since CVXPY would take hours over this.
    fast = choose_engines(Demands(problem.loss), Backend())[0].screen
    if fast is not None:
        utilities = fast(problem, spans, centres)
    for at in np.flatnonzero(np.isnan(utilities).any(axis=0)):  # where the fast way gave up
        alone = replace(problem, x=DenseColumns(marginal_basis(problem, spans[at])))
        fitted = alone.x.combine(fit_freely(alone, Backend()).coef)
        utilities[:, at] = (fitted - centres[:, None]) ** 2 @ problem.w
    return utilities
