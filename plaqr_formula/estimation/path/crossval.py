"""Cross-validation. A fold is the same problem with some weights set to zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...backends import Backend, Solver, Vertex
from ...core.arrays import Floats, Ints, Mask
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...errors import PlaqrError
from ...parallel import Runner, Tick
from .lla import Descent
from .scoring import capped_loss, gross_rows


@dataclass(frozen=True)
class Folds:
    """A division of the rows.

    Attributes
    ----------
    labels
        Each row's fold, from 0.
    prepare
        Returns the penalty for a training problem, and any other findings. It repeats all that
        looks at the response, so that none of it sees the held-out rows.
    """

    labels: Ints
    prepare: Callable[[Problem, Runner], tuple[Penalty, Any]]

    def training(self, problem: Problem, fold: int) -> Problem:
        """Return the problem with one fold held out."""
        return problem.reweighted(np.where(self.labels == fold, 0.0, problem.w))


@dataclass(frozen=True)
class Stretch:
    """The positions of some taus that share a lambda, their lambdas, and a vertex to start at."""

    taus: list[int]
    lams: Floats
    start: Vertex | None


@dataclass(frozen=True)
class HeldOutLoss:
    """The held-out loss over (fold, tau, lambda) in the data's units, and each fold's weight."""

    loss: Floats
    share: Floats

    def mean(self) -> Floats:
        """Return the (tau, lambda) loss over all rows."""
        return np.tensordot(self.share, self.loss, 1)

    def error(self, taus: list[int]) -> Floats:
        """Return, at each lambda, the standard error of the loss summed over some taus."""
        total = self.loss[:, taus].sum(axis=1)
        variance = self.share @ (total - self.share @ total) ** 2
        return np.sqrt(variance / (len(self.share) - 1))


def random_folds(n: int, folds: int, seed: int, what: str) -> Ints:
    """Deal n rows or clusters, as ``what`` says, into equal ``folds`` at random under ``seed``."""
    if folds > n:
        raise PlaqrError(
            f"Cross-validation needs at least as many {what} as folds; got {n} {what} and {folds} "
            "folds. Lower folds, or choose select=tqbic."
        )
    return np.random.default_rng(seed).permutation(n) % folds


def whole_clusters(clusters: Ints, size: int, rng: np.random.Generator) -> Mask:
    """Mark the rows of random clusters, about ``size`` in all. Some cluster is always left."""
    order = rng.permutation(clusters.max() + 1)
    totals = np.cumsum(np.bincount(clusters)[order])[:-1]
    return np.isin(clusters, order[: np.abs(totals - size).argmin() + 1])


def cross_validate(
    problem: Problem,
    folds: Folds,
    stretches: list[Stretch],
    size: int,
    backend: Backend,
    runner: Runner,
) -> HeldOutLoss:
    """Refit each fold on the full data's grid.

    Parameters
    ----------
    problem, folds
        The full data's problem, and its division.
    stretches
        For each set of taus, the lambdas that its path on the full data reached.
    size
        The length of the whole grid. The loss is NaN past a stretch's end.
    backend, runner
        The choice of engines, and how to spread the work.
    """
    labels = list(range(folds.labels.max() + 1))
    penalties = runner.map(partial(_prepare, problem, folds), labels, "Preparing folds")
    jobs = [(fold, own, penalties[fold].part(own.taus)) for fold in labels for own in stretches]
    task = partial(_held_out, problem, folds, backend)
    loss = np.full((len(labels), len(problem.loss), size), np.nan)
    results = runner.map(task, jobs, "Cross-validating", size)
    for (fold, stretch, _), result in zip(jobs, results, strict=True):
        loss[fold, stretch.taus, : len(result)] = result.T * problem.loss_scale
    return HeldOutLoss(loss, np.bincount(folds.labels, problem.w).astype(float))


def _prepare(problem: Problem, folds: Folds, fold: int, tick: Tick) -> Penalty:
    return folds.prepare(folds.training(problem, fold), Runner(nested=tick))[0]


def _held_out(
    whole: Problem, folds: Folds, backend: Backend, job: tuple[int, Stretch, Penalty], tick: Tick
) -> Floats:
    """Return the (lambda, tau) mean loss on one fold, of the fits to the other rows."""
    fold, stretch, penalty = job
    problem = folds.training(whole, fold).part(stretch.taus)
    w = np.where(folds.labels == fold, whole.w, 0.0)
    descent = Descent(Solver(problem, backend, stretch.start), penalty)
    gross, losses = gross_rows(problem), []
    for lam in stretch.lams.tolist():
        residual = descent.minimize(lam).solution.residual
        if problem.noncrossing:  # as predict() orders the quantiles on new rows
            residual = -np.sort(-residual, axis=0)
        losses.append(capped_loss(problem, residual, gross) @ w / w.sum())
        tick()
    return np.array(losses)
