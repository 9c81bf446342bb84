"""Repeated splits into training and test rows."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, listing, warn
from ..estimation.procedure import refit
from ..estimation.record import Record
from ..estimation.splits import Split, Splitter
from ..formula.literals import real, whole
from ..parallel import Runner, Tick
from .baselines import baseline_of, constant_of
from .measures import scores_of


@dataclass(frozen=True)
class Partitions:
    """What the refits to the training parts found.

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


def draw_splits(splitter: Splitter, n: int, test_size: float, seed: int) -> list[Split]:
    """Check a user's arguments, and return ``n`` splits of a ``splitter``'s rows under ``seed``.

    ``test_size`` is a share of the rows if it is below 1, and otherwise their number.
    """
    n, rows = whole(2, limits.REPEATS)("n", n), splitter.n
    rule = f"a share between 0 and 1, or a whole number of rows below {rows - 1}"
    check_size = real(rule, lambda s: 0 < s < 1 or (s == int(s) and 1 <= s < rows - 1))
    held = check_size("test_size", test_size)
    if held < 1:  # A share must leave at least one row on each side.
        held = min(max(round(held * rows), 1), rows - 1)
    limits.check_memory("The test rows (split x row)", n, int(held), "Use fewer splits.")
    return splitter.repeated(n, int(held), seed)


def run_partitions(
    record: Record,
    rows: Ints,
    tests: list[Split],
    runner: Runner,
    on_first: Callable[[float], None] | None,
) -> Partitions:
    """Refit ``record`` on ``rows`` as each of the splits ``tests`` divides them, and score it.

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
    scores, selections, at_dense_end, unfixed = zip(*results, strict=True)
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
    if names := list(dict.fromkeys(name for found in unfixed for name in found)):
        warn(
            f"In {sum(map(bool, unfixed))} of {len(tests)} splits the past does not determine "
            f"{listing(names)}, as when a level first appears later. Those splits forecast without "
            "it, so their loss may be above that of a forecast from all the rows."
        )
    size = np.array([[len(names) for names in selection] for selection in selections], dtype=float)
    loss, baseline, unpenalized, below = np.stack(scores, axis=1)
    return Partitions(loss, baseline, unpenalized, below, size, frequency / len(tests))


def _score_split(
    record: Record, rows: Ints, split: Split, tick: Tick
) -> tuple[Floats, list[list[str]], bool, list[str]]:
    """Refit ``record`` on a ``split`` of some ``rows``. ``tick`` reports progress.

    Returns the three losses of `Partitions` and the share below over (kind, tau), each tau's
    selected features, whether any tau chose a lambda at the dense end of the path, and in a
    forecast the features that only later rows determine.
    """
    table = record.data("partitions()").table
    train, test = rows[split.train(len(rows))], rows[split.test]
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
    known = _aliased(record)
    unfixed = [] if split.past is None else [name for name in _aliased(part) if name not in known]
    return found, part.selected_names(), bool(part.path.at_dense_end.any()), unfixed


def _aliased(record: Record) -> list[str]:
    features = record.blueprint.features
    return [
        features[j] for j in np.flatnonzero(record.path.aliased[:, : len(features)].any(axis=0))
    ]
