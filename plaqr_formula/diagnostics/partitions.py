"""Repeated splits into training and test rows."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..core.arrays import Floats, Ints, Mask
from ..errors import PlaqrError, listing, warn
from ..estimation.checks import ran_away
from ..estimation.evidence.scan_setup import rebuilt_design
from ..estimation.follow_up import is_lost, with_first_chances
from ..estimation.procedure import refit
from ..estimation.record import Record
from ..estimation.splits import Split, Splitter
from ..formula.literals import real, whole
from ..parallel import Runner, Tick
from .baselines import baseline_of, constant_of, recorded_rows
from .measures import Responses, scores_of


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
    horizons, notes
        If any row is censored, where each split's loss is cut, and the warnings that arise.
    """

    loss: Floats
    baseline: Floats
    unpenalized: Floats
    below: Floats
    size: Floats
    frequency: Floats
    horizons: Floats | None
    notes: list[str]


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
    responses = Responses.of(*recorded_rows(record, rows))
    task = partial(_score_split, record, rows, responses)
    runner, results = replace(runner, threads=False), []
    if on_first is not None:
        start = time.perf_counter()
        results = Runner().map(task, tests[:1], "")
        on_first(time.perf_counter() - start)
    results += runner.map(task, tests[len(results) :], "Partitions")
    scores, selections, at_dense_end, unfixed, predicted = zip(*results, strict=True)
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
    notes, horizons = [], None
    if responses.censored.any():
        horizons = np.array([_tested(responses, split).horizon for split in tests])
        tested, first = np.unique(np.concatenate([s.test for s in tests]), return_index=True)
        notes = responses.on_rows(tested).doubts(np.concatenate(predicted)[first])
    if (lost := np.isnan(loss + below).sum(axis=0)).any():
        where = ", ".join(f"{lost[t]} at tau={record.taus[t]:g}" for t in np.flatnonzero(lost))
        notes.append(
            f"Of {len(tests)} splits, some have too few events to fit a quantile or to place it: "
            f"{where}. Those scores are NaN, and the means are of the others. Use a tau further "
            "from the censored side, or merge rare levels."
        )
    for note in notes:
        warn(note)
    frequency /= len(tests)
    return Partitions(loss, baseline, unpenalized, below, size, frequency, horizons, notes)


def _tested(responses: Responses, split: Split) -> Responses:
    """Return the responses that a split tests.

    Random splits share the horizon and the weights of all rows, since a few rows would give poor
    ones. A forecast has its own, since later rows are seldom followed as long.
    """
    held = responses.on_rows(split.test)
    return held if split.past is None else Responses.of(held.y, held.censored, held.w)


def _unreached(part: Record) -> Mask:
    """Mark the taus that the rows of a refit do not reach, which a user's fit would leave out."""
    if part.audit.n_censored is None:
        return np.zeros(len(part.taus), dtype=bool)
    design = with_first_chances(rebuilt_design(part, "partitions()"), part.recipe.options)
    return np.array([tau in ran_away(part) or is_lost(design, tau) for tau in part.taus])


def _score_split(
    record: Record, rows: Ints, responses: Responses, split: Split, tick: Tick
) -> tuple[Floats, list[list[str]], bool, list[str], Floats]:
    """Refit ``record`` on a ``split`` of some ``rows`` with these ``responses``, and ``tick``.

    Returns the three losses of `Partitions` and the share below over (kind, tau), each tau's
    selected features, whether any tau chose a lambda at the dense end of the path, in a
    forecast the features that only later rows determine, and under censoring the predictions.
    """
    table = record.data("partitions()").table
    train, test = rows[split.train(len(rows))], rows[split.test]
    try:
        part = refit(record.recipe, record, train, tick)
    except PlaqrError as error:
        raise PlaqrError(f"On a training part of {len(train)} rows: {error}") from error
    held, predicted = _tested(responses, split), part.predictor.predict(table, test)
    if np.isnan(predicted).any():
        raise PlaqrError(
            "Some test rows cannot be predicted, since a term depends on other rows. Compute "
            "that column before fitting."
        )
    scores = scores_of(part, held, predicted)
    constant, alone = (
        scores_of(part, held, simpler.predict(part.predictor, table, test)).loss
        for simpler in (constant_of(part), baseline_of(part))
    )
    tick()
    found = np.array([scores.loss, constant, alone, scores.below])
    found[:, _unreached(part)] = np.nan
    known, kept = _aliased(record), predicted if responses.censored.any() else np.empty(0)
    unfixed = [] if split.past is None else [name for name in _aliased(part) if name not in known]
    return found, part.selected_names(), bool(part.path.at_dense_end.any()), unfixed, kept


def _aliased(record: Record) -> list[str]:
    features = record.blueprint.features
    return [
        features[j] for j in np.flatnonzero(record.path.aliased[:, : len(features)].any(axis=0))
    ]
