"""Walk the full data and its folds down the grid together, until the best lambda is behind."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...parallel import Runner, Tick
from .crossval import FoldWalker, HeldOutLoss
from .walk import Walk, Walker

_LEAST_STEP = 2  # lambdas in a round, which has a cost of its own


@dataclass(frozen=True)
class TauWalkers:
    """The walkers of one set of taus.

    Attributes
    ----------
    taus
        The positions of the taus.
    whole, folds
        The walker on the full data, and one for each fold.
    may_end_early
        Whether they stop once the held-out loss is well past its least.
    finishes
        Whether the full data's path is followed to its own stop even then.
    is_short
        Whether every further lambda is costly, so that they stop as soon as they can.
    """

    taus: list[int]
    whole: Walker
    folds: list[FoldWalker]
    may_end_early: bool
    finishes: bool
    is_short: bool


Job = tuple[Walker | FoldWalker, Floats]


def go_on(job: Job, tick: Tick) -> Any:
    """Take a walker through some lambdas. This is the task that a `Runner` shares out."""
    walker, lams = job
    return walker.through(lams, tick)


def _next_step(sets: list[TauWalkers], held: HeldOutLoss, lams: Floats, reach: int) -> int:
    """Return how many ``lams`` past ``reach`` the ``sets`` can go before ``held`` may end one."""
    if any(walkers.is_short for walkers in sets):
        return 1
    return max(
        min(held.least_reach(walkers.taus, lams, reach) for walkers in sets) - reach, _LEAST_STEP
    )


def _round(
    sets: list[TauWalkers], lams: Floats, step: int, runner: Runner, pausing: bool
) -> list[tuple[Walk, list[tuple[Floats, list[Floats]]]]]:
    """Take some ``sets`` a ``step`` further, to the last of ``lams``, on a ``runner``.

    Return each one's walk on the full data, and what its folds found. ``pausing`` says that more
    rounds may follow.
    """
    wholes: list[Job] = [(walkers.whole, lams) for walkers in sets]
    # The folds need go only as far as the full data, which may meet its size limit. But with
    # several workers, a short step is better taken at once than waited for.
    may_waste = not pausing and any(walkers.whole.may_stop for walkers in sets)
    at_once = runner.workers > 1 and not may_waste
    found = [] if at_once else runner.map(go_on, wholes, "", step)
    ends = [len(lams)] * len(sets) if at_once else [len(walk.coefs) for walk in found]
    jobs = [(fold, lams[:end]) for one, end in zip(sets, ends, strict=True) for fold in one.folds]
    found += runner.map(go_on, [*wholes[len(found) :], *jobs], "", step)
    by_fold = iter(found[len(sets) :])
    return [(found[at], [next(by_fold) for _ in one.folds]) for at, one in enumerate(sets)]


def cross_validate(
    sets: list[TauWalkers], lams: Floats, share: Floats, runner: Runner
) -> list[Walk]:
    """Return each set's fits to the full data. Their criterion is the held-out loss, or NaN.

    ``lams`` is the grid, ``share`` holds each fold's weight, and ``runner`` shares out the work.
    """
    if len(sets) > 1 and not runner.shares_memory and any(one.may_end_early for one in sets):
        return runner.map(partial(_cross_validate_one, lams, share), sets, "Cross-validating")
    taus = 1 + max(max(walkers.taus) for walkers in sets)
    held = HeldOutLoss(np.full((len(share), taus, len(lams)), np.nan), share)
    # A walker in another process cannot pause. It goes on, and is cut back to the same end.
    pausing = runner.shares_memory and any(walkers.may_end_early for walkers in sets)
    walks: dict[int, Walk] = {}
    residuals: dict[int, list[list[Floats]]] = {}
    paused: list[int] = []
    going, reach = list(range(len(sets))), 0
    with runner.watched("Cross-validating", len(sets) * (len(share) + 1) * len(lams)) as watched:
        while going:
            step = (
                _next_step([sets[at] for at in going], held, lams, reach) if pausing else len(lams)
            )
            reach += step
            found = _round([sets[at] for at in going], lams[:reach], step, watched, pausing)
            for at, (walk, by_fold) in zip(list(going), found, strict=True):
                walkers, walks[at], so_far = sets[at], walk, lams[: len(walk.coefs)]
                residuals[at] = [of_fold for _, of_fold in by_fold]
                for fold, (losses, _) in enumerate(by_fold):
                    held.loss[fold, walkers.taus, : len(so_far)] = losses[:, : len(so_far)]
                sizes = np.max(walks[at].stats["df"], axis=1) if walkers.is_short else None
                end = held.end(walkers.taus, so_far, sizes) if walkers.may_end_early else None
                if end is not None:
                    held.loss[:, walkers.taus, end:] = np.nan
                    if not walkers.finishes:
                        walks[at] = walks[at].first(end)
                    elif len(so_far) == reach:
                        paused.append(at)
                if end is not None or len(so_far) < reach or len(so_far) == len(lams):
                    going.remove(at)
        finished = watched.map(go_on, [(sets[at].whole, lams) for at in paused], "")
        walks.update(zip(paused, finished, strict=True))
    return [
        _with_held_out(walks[at], walkers.taus, held, residuals[at])
        for at, walkers in enumerate(sets)
    ]


def _cross_validate_one(lams: Floats, share: Floats, walkers: TauWalkers, tick: Tick) -> Walk:
    """Take all the ``walkers`` of one set in one task, where they can wait for one another."""
    return cross_validate([walkers], lams, share, Runner(nested=tick))[0]


def _with_held_out(
    walk: Walk, taus: list[int], held: HeldOutLoss, residuals: list[list[Floats]]
) -> Walk:
    """Give the ``walk`` of some ``taus`` their ``held`` loss, and each fold's ``residuals``."""
    found = {
        "criterion": held.mean()[taus].T,
        "criterion_se": np.transpose([held.error([t]) for t in taus]),
        "total_se": held.error(taus),
    }
    size = len(walk.coefs)
    stats = {name: values[:size].tolist() for name, values in found.items()}
    stats["held_out"] = [*zip(*residuals, strict=True), *[()] * size][:size]
    return Walk(walk.coefs, walk.stats | stats)
