"""Simulate responses from the fitted quantile process (Wei and He 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..core.problem import Floats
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


def simulate_responses(fitted: Record, n: int, seed: int, runner: Runner) -> QQ:
    """For each of ``n`` uniform taus, refit the model and predict one random row."""
    if fitted.recipe.options.squared:
        raise PlaqrError("lack_of_fit() simulates from fitted quantiles. Remove loss=squared.")
    n = whole(2, limits.REPEATS)("n", n)
    table, rows = fitted.repeatable("lack_of_fit()")
    design = build(fitted.recipe, table, rows, like=fitted.blueprint)
    rng = np.random.default_rng(seed)
    # One uniform draw from each of n equal strata: the same distribution, with less noise.
    taus = np.clip((rng.permutation(n) + rng.random(n)) / n, 1e-6, 1 - 1e-6)
    draws = list(zip(taus.tolist(), rng.choice(design.rows, n, p=design.w).tolist(), strict=True))
    task = partial(_draw, fitted, design)
    simulated = np.array(replace(runner, threads=False).map(task, draws, "Lack of fit"))
    order, probability = np.argsort(simulated), (np.arange(n) + 0.5) / n
    y = design.blueprint.observed(table, design.rows, fitted.recipe.code)
    observed = weighted_quantiles(y, design.w, probability)
    return QQ(probability, simulated[order], taus[order], observed)


def _draw(fitted: Record, design: Design, draw: tuple[float, int], tick: Tick) -> float:
    (tau, row), table = draw, fitted.data("lack_of_fit()")[0]
    try:
        part = estimate(design, fitted.recipe.updated(tau=tau), table, [], Runner(nested=tick))
    except PlaqrError as error:
        raise PlaqrError(f"lack_of_fit() refits at random quantiles, and: {error}") from error
    tick()
    return float(part.predict(table, np.array([row]))[0, 0])
