"""The weighted bootstrap. A draw changes only the costs, so each starts at the fit's vertex."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backends import Backend, Solver, Vertex, fit_freely
from ..core.arrays import Floats, Ints
from ..core.problem import Cost, Problem
from ..parallel import Runner, Tick

_BATCH = 50


def bootstrap(
    problem: Problem, backend: Backend, clusters: Ints, draws: int, seed: int, runner: Runner
) -> Floats:
    """Return the covariance of the coefficients, stacked tau after tau.

    Each cluster of rows gets one exponential weight a draw, the same at every tau.
    """
    starts = []
    for t in range(len(problem.loss)):
        solver = Solver(problem.part([t]), backend)
        solver.solve(Cost(np.zeros(solver.problem.coef_shape)))
        starts.append(solver.vertex)
    batches = [range(first, min(first + _BATCH, draws)) for first in range(0, draws, _BATCH)]
    task = partial(_batch, problem, backend, clusters, starts, seed)
    return np.atleast_2d(np.cov(np.vstack(runner.map(task, batches, "Bootstrap", _BATCH)).T))


def _batch(
    problem: Problem,
    backend: Backend,
    clusters: Ints,
    starts: list[Vertex | None],
    seed: int,
    draws: range,
    tick: Tick,
) -> Floats:
    coefs = []
    for draw in draws:
        weights = np.random.default_rng([seed, draw]).exponential(size=clusters.max() + 1)
        drawn = problem.reweighted(problem.w * weights[clusters])
        fits = [fit_freely(drawn.part([t]), backend, start) for t, start in enumerate(starts)]
        coefs.append(np.ravel([fit.coef for fit in fits]))
        tick()
    return np.array(coefs)
