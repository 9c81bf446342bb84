"""Simulate responses from the fitted quantile process (Wei and He 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..core.arrays import Floats
from ..core.losses import CheckLoss
from ..design.build import Design, build
from ..design.splines import weighted_quantiles
from ..errors import PlaqrError
from ..estimation.procedure import estimate
from ..estimation.record import Record
from ..formula.literals import whole
from ..parallel import Runner, Tick


@dataclass(frozen=True)
class QQ:
    """Sorted simulated responses, the tau behind each, and the matching observed quantiles."""

    probability: Floats
    simulated: Floats
    tau: Floats
    observed: Floats


def simulate_responses(record: Record, n: int, seed: int, runner: Runner) -> QQ:
    """For each of ``n`` uniform taus, refit the model and predict one random row."""
    record.loss.quantiles("lack_of_fit()")
    n = whole(2, limits.REPEATS)("n", n)
    table, rows = record.repeatable("lack_of_fit()")
    design = build(record.recipe, table, rows, like=record.blueprint)
    rng = np.random.default_rng(seed)
    # One uniform draw from each of n equal strata: the same distribution, with less noise.
    taus = np.clip((rng.permutation(n) + rng.random(n)) / n, 1e-6, 1 - 1e-6)
    draws = list(
        zip(taus.tolist(), rng.choice(design.rows, n, p=design.problem.w).tolist(), strict=True)
    )
    task = partial(_draw, record, design)
    simulated = np.array(replace(runner, threads=False).map(task, draws, "Lack of fit"))
    order, probability = np.argsort(simulated), (np.arange(n) + 0.5) / n
    y = design.blueprint.observed(table, design.rows, record.recipe.code)
    observed = weighted_quantiles(y, design.problem.w, probability)
    return QQ(probability, simulated[order], taus[order], observed)


def _draw(record: Record, design: Design, draw: tuple[float, int], tick: Tick) -> float:
    """Refit at one tau, and return the quantile of one row."""
    tau, row = draw
    at_tau = replace(design, problem=design.problem.with_loss(CheckLoss((tau,))))
    try:
        part = estimate(at_tau, record.recipe.updated(tau=tau), Runner(nested=tick))
    except PlaqrError as error:
        raise PlaqrError(f"lack_of_fit() refits at random quantiles, and: {error}") from error
    tick()
    return float(part.predict(design.table, np.array([row]))[0, 0])
