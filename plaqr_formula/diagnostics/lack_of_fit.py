"""Simulate responses from the fitted quantile process (Wei and He 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..core.arrays import Floats
from ..core.scale import weighted_quantiles
from ..design.build import Design, build
from ..errors import PlaqrError
from ..estimation.procedure import estimate
from ..estimation.process import same_model_at
from ..estimation.record import Record
from ..formula.literals import whole
from ..formula.recipe import Recipe
from ..parallel import Runner, Tick
from ..tables.origins import Origins


@dataclass(frozen=True)
class QQ:
    """The points of a QQ plot of simulated against observed responses, one for each draw.

    Attributes
    ----------
    probability
        The plotting positions, (i - 0.5) / n.
    simulated, tau
        The simulated responses in rising order, and the quantile that each was drawn at.
    observed
        The weighted quantiles of the real response at those probabilities.
    """

    probability: Floats
    simulated: Floats
    tau: Floats
    observed: Floats


def simulate_responses(record: Record, n: int, seed: int, runner: Runner, retuned: bool) -> QQ:
    """For each of ``n`` uniform taus, refit the model of ``record`` and predict one random row.

    If the model holds at every quantile, these predictions are distributed as the response is.
    ``seed`` chooses the taus and the rows, and ``runner`` runs the refits. Unless they are
    ``retuned``, they all keep the fit's own columns or its lambda, which is far quicker.
    """
    record.loss.quantiles("lack_of_fit()")
    if record.audit.n_censored:
        raise PlaqrError(
            "lack_of_fit() and its QQ plot need every quantile, and censoring hides some. Use "
            "check(), or the share below each quantile in partitions()."
        )
    n = whole(2, limits.REPEATS)("n", n)
    table, rows = record.repeatable("lack_of_fit()")
    w = record.weights(rows)
    w = w / w.sum()
    rng = np.random.default_rng(seed)
    # One draw from each of n equal strata is still uniform, and has less noise.
    taus = np.clip((rng.permutation(n) + rng.random(n)) / n, 1e-6, 1 - 1e-6)
    draws = list(zip(taus.tolist(), rng.choice(rows, n, p=w).tolist(), strict=True))
    if retuned and record.path.blend is None:  # a blend has the same members at every tau
        design = build(record.recipe, table, rows, like=record.blueprint)
        task = partial(_simulate_one, record.recipe, record.predictor.origins, design)
        simulated = np.array(replace(runner, threads=False).map(task, draws, "Lack of fit"))
    else:
        process = same_model_at(record, np.clip(np.linspace(0, 1, 15), 0.01, 0.99))
        drawn = process.of(table, np.array([row for _, row in draws]), strict=False)
        simulated = drawn.quantile(taus[:, None])[:, 0]
    order, probability = np.argsort(simulated), (np.arange(n) + 0.5) / n
    y = record.blueprint.recorded(table, rows, record.recipe.code)
    observed = weighted_quantiles(y, w, probability)
    return QQ(probability, simulated[order], taus[order], observed)


def _simulate_one(
    recipe: Recipe, origins: Origins, design: Design, draw: tuple[float, int], tick: Tick
) -> float:
    """Fit a ``recipe`` to a ``design`` of these ``origins`` at one tau, and predict one row.

    ``draw`` holds the tau and the row's position in the data. ``tick`` reports progress.
    """
    tau, row = draw
    at_tau = replace(design, problem=design.problem.at_quantiles(tau))
    try:
        part = estimate(at_tau, recipe.updated(tau=tau), Runner(nested=tick), origins)
    except PlaqrError as error:
        raise PlaqrError(f"lack_of_fit() refits at random quantiles, and: {error}") from error
    tick()
    return float(part.predictor.predict(design.table, np.array([row]))[0, 0])
