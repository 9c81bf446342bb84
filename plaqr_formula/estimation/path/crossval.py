"""Cross-validation. A fold is the same problem with some weights set to zero."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...backends import Solver
from ...backends.solver import Vertex
from ...core.penalties import Penalty
from ...core.problem import Floats, Ints
from ...errors import PlaqrError
from ...parallel import Runner, Tick
from ..criteria import gross_rows, scored_loss
from ..prepare import prepare
from ..task import Task
from .lla import Descent


@dataclass(frozen=True)
class Held:
    """Held-out loss over (fold, tau, lambda) in the data's units, and each fold's weight."""

    loss: Floats
    share: Floats

    def mean(self) -> Floats:
        """Return the (tau, lambda) loss over all rows."""
        return np.tensordot(self.share, self.loss, 1)

    def error(self, taus: list[int]) -> Floats:
        """Return the standard error of the loss summed over some taus."""
        total = self.loss[:, taus].sum(axis=1)
        variance = self.share @ (total - self.share @ total) ** 2
        return np.sqrt(variance / (len(self.share) - 1))


def random_folds(n: int, folds: int, seed: int) -> Ints:
    """Deal the rows into folds of equal size."""
    if folds > n:
        raise PlaqrError(
            f"Cross-validation needs at least as many rows as folds; got {n} rows and {folds} "
            "folds. Lower folds, or choose select=tqbic."
        )
    return np.random.default_rng(seed).permutation(n) % folds


def cross_validate(
    task: Task,
    folds: Ints,
    lams: Floats,
    lengths: list[int],
    starts: list[Vertex | None],
    runner: Runner,
) -> Held:
    """Refit each fold on the full data's grid, as far as each of the task's units got."""
    labels = list(range(folds.max() + 1))
    penalties = runner.map(partial(_prepare, task, folds), labels, "Preparing folds")
    jobs = [
        (fold, unit, penalties[fold].rows(unit), lams[:length], start)
        for fold in labels
        for unit, length, start in zip(task.units, lengths, starts, strict=True)
    ]
    results = runner.map(partial(_held_out, task, folds), jobs, "Cross-validating", len(lams))
    loss = np.full((len(labels), len(task.problem.taus), len(lams)), np.nan)
    for (fold, unit, *_), result in zip(jobs, results, strict=True):
        loss[fold, unit, : len(result)] = result.T * task.loss_unit
    return Held(loss, np.bincount(folds, task.problem.w).astype(float))


def _training(task: Task, folds: Ints, fold: int) -> Task:
    return task.on(task.problem.reweighted(task.problem.w * (folds != fold)))


def _prepare(task: Task, folds: Ints, fold: int, tick: Tick) -> Penalty:
    return prepare(_training(task, folds, fold), Runner(nested=tick)).penalty


def _held_out(
    task: Task, folds: Ints, job: tuple[int, list[int], Penalty, Floats, Vertex | None], tick: Tick
) -> Floats:
    fold, unit, penalty, lams, start = job
    problem = _training(task, folds, fold).problem.at(*(task.problem.taus[t] for t in unit))
    w = task.problem.w * (folds == fold)
    descent = Descent(Solver(problem, task.backend, start), penalty)
    gross, losses = gross_rows(problem), []
    for lam in lams.tolist():
        residual = descent.minimize(lam).solution.residual
        if problem.noncrossing:  # as predict() orders the quantiles on new rows
            residual = -np.sort(-residual, axis=0)
        losses.append(scored_loss(problem, residual, gross) @ w / w.sum())
        tick()
    return np.array(losses)
