"""Random splits into training and test rows."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, warn
from ..estimation.path.crossval import whole_clusters
from ..estimation.procedure import refit
from ..estimation.record import Record
from ..formula.literals import real, whole
from ..parallel import Runner, Tick
from .baselines import baseline_of, constant_of
from .measures import scores_of


@dataclass(frozen=True)
class Partitions:
    """What the refits to random training parts found.

    Attributes
    ----------
    loss, baseline
        Over (split, tau): the mean check loss on the test rows, of the model and of the best
        constant plus any offset.
    unpenalized
        The same for the unpenalized terms alone, or for that constant if they are the whole model.
    below
        Over (split, tau): the share of test rows under the fit, as in `Scores`.
    size
        Over (split, tau): the number of selected features.
    frequency
        Over (tau, feature): the share of splits that select the feature.
    """

    loss: Floats
    baseline: Floats
    unpenalized: Floats
    below: Floats
    size: Floats
    frequency: Floats


def draw_splits(
    rows: Ints, n: int, test_size: float, seed: int, clusters: Ints | None
) -> list[Ints]:
    """Return the test rows of each of ``n`` splits, drawn from ``rows`` under ``seed``.

    ``test_size`` is a share of the rows if it is below 1, and otherwise their number. Given the
    rows' ``clusters``, whole ones are held out, as many as come nearest to that.
    """
    n = whole(2, limits.REPEATS)("n", n)
    rule = f"a share between 0 and 1, or a whole number of rows below {len(rows) - 1}"
    check_size = real(rule, lambda s: 0 < s < 1 or (s == int(s) and 1 <= s < len(rows) - 1))
    held = check_size("test_size", test_size)
    if held < 1:  # A share must leave at least one row on each side.
        held = min(max(round(held * len(rows)), 1), len(rows) - 1)
    limits.check_memory("The test rows (split x row)", n, int(held), "Use fewer splits.")
    generators = (np.random.default_rng([seed, split]) for split in range(n))
    if clusters is not None:
        return [rows[whole_clusters(clusters, int(held), rng)] for rng in generators]
    return [np.sort(rng.choice(rows, int(held), replace=False)) for rng in generators]


def run_partitions(
    record: Record,
    rows: Ints,
    tests: list[Ints],
    runner: Runner,
    on_first: Callable[[float], None] | None,
) -> Partitions:
    """Refit ``record`` on ``rows`` without each set of rows in ``tests``, and score that set.

    ``runner`` spreads the refits. ``on_first`` is told how many seconds the first took.
    """
    record.repeatable("partitions()")
    task = partial(_score_split, record, rows)
    runner, results = replace(runner, threads=False), []
    if on_first is not None:
        start = time.perf_counter()
        results = Runner().map(task, tests[:1], "")
        on_first(time.perf_counter() - start)
    results += runner.map(task, tests[len(results) :], "Partitions")
    scores, selections, at_dense_end = zip(*results, strict=True)
    position = {name: at for at, name in enumerate(record.blueprint.features)}
    frequency = np.zeros((len(record.taus), len(position)))
    for selection in selections:
        for t, names in enumerate(selection):
            frequency[t, [position[name] for name in names]] += 1
    n_dense = sum(at_dense_end)
    if n_dense > len(tests) / 2:
        warn(
            f"In {n_dense} of {len(tests)} splits the chosen lambda was at the dense end of "
            "the path. Try select=cv or another max_size."
        )
    size = np.array([[len(names) for names in selection] for selection in selections], dtype=float)
    loss, baseline, unpenalized, below = np.stack(scores, axis=1)
    return Partitions(loss, baseline, unpenalized, below, size, frequency / len(tests))


def _score_split(
    record: Record, rows: Ints, test: Ints, tick: Tick
) -> tuple[Floats, list[list[str]], bool]:
    """Refit ``record`` on ``rows`` without the ``test`` rows. ``tick`` reports progress.

    Returns the three losses of `Partitions` and the share below over (kind, tau), each tau's
    selected features, and whether any tau chose a lambda at the dense end of the path.
    """
    table = record.data("partitions()").table
    train = np.setdiff1d(rows, test)
    try:
        part = refit(record.recipe, record, train, tick)
    except PlaqrError as error:
        raise PlaqrError(f"On a training part of {len(train)} rows: {error}") from error
    y, w = record.predictor.observed(table, test), record.weights(test)
    predicted = part.predictor.predict(table, test)
    if np.isnan(predicted).any():
        raise PlaqrError(
            "Some test rows cannot be predicted, since a term depends on other rows. Compute "
            "that column before fitting."
        )
    scores = scores_of(part, y, predicted, w)
    constant, alone = (
        scores_of(part, y, simpler.predict(part.predictor, table, test), w).loss
        for simpler in (constant_of(part), baseline_of(part))
    )
    tick()
    found = np.array([scores.loss, constant, alone, scores.below])
    return found, part.selected_names(), bool(part.path.at_dense_end.any())


def variance_factor(splits: int, test_rows: int, train_rows: int) -> float:
    """Return the variance of a mean over random splits, over the variance between the splits.

    The splits share their rows, so this does not fall to zero as they grow in number. It is the
    correction of Nadeau and Bengio (2003), which takes the share held out as their correlation.
    """
    return 1 / splits + test_rows / train_rows
