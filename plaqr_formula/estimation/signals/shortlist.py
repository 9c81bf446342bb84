"""Choose the candidates that are worth sampling, in a pass or two over all of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.linalg import truncated_svd
from ...core.tolerances import RANK_TOLERANCE
from ...parallel import Runner
from ..evidence.adjusted_tests import AdjustedTests, outside_tests
from ..evidence.candidates import Candidates

CELLS, FEWEST = 1_000_000, 300  # a ranking gives as many columns as fill these cells, or this many
_NEAR = 0.8  # a candidate so correlated with a lead is on the list, however long that makes it


def shortlists(models: Sequence[AdjustedTests], runner: Runner) -> list[Ints]:
    """Return the strongest candidates given each model, and those most like each of its own.

    The ``models`` are of the same candidates, at several taus.
    """
    first, leads = models[0].candidates, [model.chosen for model in models]
    room, widths = max(CELLS // len(first.weights), FEWEST), first.groups.widths
    if widths.sum() <= 2 * room:
        return [np.arange(len(first))] * len(models)

    def best(merit: Floats, columns: int) -> Ints:
        order = np.argsort(-merit, kind="stable")
        return order[: np.searchsorted(np.cumsum(widths[order]), columns) + 1]

    every = np.unique(np.concatenate(leads))
    likeness = dict(zip(every.tolist(), _likeness(first, every, runner), strict=True))
    found = []
    for tests, chosen in zip(outside_tests(models, runner), leads, strict=True):
        parts = [best(tests.strength, room)]
        for alike in (likeness[lead] for lead in chosen.tolist()):
            parts += [best(alike, room // len(chosen)), np.flatnonzero(alike >= _NEAR**2)]
        found.append(np.unique(np.concatenate(parts)))
    return found


def _likeness(candidates: Candidates, leads: Ints, runner: Runner) -> Floats:
    """Return each (lead, candidate) squared correlation, given the unpenalized columns.

    For a group it is the greatest share that the lead explains of any of its columns.
    """
    if not len(leads):
        return np.empty((0, len(candidates)))
    x, root = candidates.problem.x, np.sqrt(candidates.weights)[:, None]
    free = np.setdiff1d(candidates.base, candidates.calibration.random_effects.columns)
    base = truncated_svd(x.take(free) * root)[0]
    _, block, widths = candidates.block(leads)
    parts = np.split(_left(base, block * root), np.cumsum(widths)[:-1], axis=1)
    task = partial(_likeness_of_block, root, base, [truncated_svd(part)[0] for part in parts])
    found, order = candidates.map(task, np.arange(len(candidates)), runner)
    return np.hstack(found)[:, order]


def _likeness_of_block(
    root: Floats, base: Floats, leads: list[Floats], positions: Ints, x: Floats, widths: Ints
) -> Floats:
    rest = _left(base, x * root)
    squares = np.maximum(np.einsum("ij,ij->j", rest, rest), RANK_TOLERANCE**2)
    shares = np.array([((lead.T @ rest) ** 2).sum(axis=0) for lead in leads]) / squares
    return np.maximum.reduceat(shares, np.cumsum(widths) - widths, axis=1)


def _left(basis: Floats, x: Floats) -> Floats:
    return x - basis @ (basis.T @ x)
