"""All that looks at the response before the path does. Each fold repeats it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from ..backends import Solver
from ..core.penalties import Penalty
from ..core.problem import Cost, Floats, Ints, Mask, Problem, Solution
from ..design.splines import default_df, weighted_quantiles
from ..parallel import Runner
from .criteria import log_loss, price_of_df
from .screening import screen
from .task import Task


@dataclass(frozen=True)
class Prepared:
    """The penalty to use, and what was found on the way to it.

    ``present`` leaves out only the ``df=auto`` bases that lost.
    """

    penalty: Penalty
    present: Mask
    aliased: Mask
    utility: Floats
    kept: Mask
    noise: float | None


def prepare(task: Task, runner: Runner) -> Prepared:
    """Choose spline sizes, find aliased columns, screen, and scale the penalty."""
    problem, options = task.problem, task.options
    present = np.ones(len(task.group), dtype=bool)
    for spans in task.alternatives:
        present[spans[0].start : spans[-1].stop] = False
        present[spans[min(default_df(problem.n) - 3, len(spans) - 1)]] = True
    penalizing = options.penalty != "none" and task.penalized.any()
    # The quantile lasso is the same at any scale of the response.
    scaled = options.standardize and penalizing and (options.penalty != "lasso" or problem.squared)
    support = task.penalized if options.penalty == "none" and not task.screens else False
    if scaled or (task.alternatives and penalizing):
        support = _pilot(task, problem.plain(0.5), present & task.scaling.varies).coef[0] != 0
    for spans in task.alternatives:
        present = _best_basis(task, present, spans, ~task.penalized | support)
    usable = present & task.scaling.varies
    noise = _noise_scale(task, usable & (~task.penalized | support)) if scaled else 1.0
    utility, kept = screen(task, runner)
    free = kept & present & (~task.penalized | (options.penalty == "none"))
    aliased = np.array([_aliased(task, row) for row in (free if task.screens else free[:1])])
    aliased = np.broadcast_to(aliased, kept.shape)
    if not options.standardize:
        noise = 1 / task.scaling.y_scale
    penalty = Penalty(
        kind=options.penalty,
        group=task.group,
        weight=np.tile(task.weight, (len(problem.taus), 1)),
        unit=1 / (noise * (np.ones(len(usable)) if options.standardize else task.scaling.scale)),
        factor=noise ** (2 if problem.squared else 1),
        admitted=usable & kept & ~aliased,
        a=options.a,
        l1_ratio=options.l1_ratio,
        pooled=bool(options.group),
        euclidean=options.group == "l2",
        owner=task.owner if (task.owner != np.arange(len(task.owner))).any() else None,
    )
    if options.penalty == "alasso" and penalizing:
        penalty = _adaptive(task, penalty)
    reported = noise * task.scaling.y_scale if scaled else None
    return Prepared(penalty, present, aliased, utility, kept, reported)


def _pilot(task: Task, problem: Problem, admitted: Mask, share: float = 1.0) -> Solution:
    """Fit a lasso at a share of the level at which noise columns just stay out."""
    taus = np.array(problem.taus)[:, None]
    bound = NormalDist().inv_cdf(1 - 0.05 / max(task.candidates, 1)) / math.sqrt(problem.n)
    level = share * bound * np.sqrt(taus * (1 - taus)) * task.penalized
    return Solver(problem, task.backend).solve(Cost(np.where(admitted, level, np.inf)))


def _refit(task: Task, problem: Problem, columns: Mask) -> Solution:
    used = np.flatnonzero(columns) if columns.any() else np.zeros(1, dtype=np.int64)
    small = Problem(problem.x[:, used], problem.y, problem.w, problem.taus, problem.squared)
    cost = np.full((len(problem.taus), len(used)), 0.0 if columns.any() else np.inf)
    return Solver(small, task.backend).solve(Cost(cost))


def _noise_scale(task: Task, support: Mask) -> float:
    """Return 1.4826 times the median nonzero residual of the pilot's unpenalized refit."""
    problem = task.problem.plain(0.5)
    size = np.abs(_refit(task, problem, support).residual[0])
    counted = (size > 1e-9) & (problem.w > 0)
    if not counted.any():  # an exact fit: any small scale leaves its coefficients unshrunk
        return 1e-3
    median = weighted_quantiles(size[counted], problem.w[counted], np.array([0.5]))[0]
    return min(1.4826 * float(median), 1e3)


def _best_basis(task: Task, present: Mask, spans: list[slice], others: Mask) -> Mask:
    """Return ``present`` with the basis that has the least BIC, summed over the taus."""
    problem = task.problem
    trials: list[Mask] = []
    scores = []
    for span in spans:
        trial = present.copy()
        trial[spans[0].start : spans[-1].stop] = False
        trial[span] = True
        columns = trial & others & task.scaling.varies
        if trials and columns.sum() > problem.n / 2:
            break
        fit = log_loss(problem, _refit(task, problem, columns).loss, 1.0)
        trials.append(trial)
        scores.append((fit + price_of_df("bic", problem, 0) * columns.sum()).sum())
    return trials[int(np.argmin(np.round(scores, 9)))]


def _aliased(task: Task, free: Mask) -> Mask:
    """Mark the unpenalized columns that are combinations of those before them."""
    problem = task.problem
    order = task.precedence[free[task.precedence]]
    aliased = np.zeros(len(free), dtype=bool)
    aliased[order[dependent_columns(problem.x[:, order] * np.sqrt(problem.w)[:, None])]] = True
    if problem.shape is not None:  # holding one at zero would tighten the shape constraint
        aliased &= ~(problem.shape.any(axis=0) & task.scaling.varies)
    return aliased


def dependent_columns(matrix: Floats) -> Ints:
    """Return the columns, of about unit length, that those before them span."""
    if not matrix.shape[1] or np.linalg.eigvalsh(matrix.T @ matrix)[0] > 1e-8:
        return np.empty(0, dtype=np.int64)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis, dependent = np.empty((len(triangle), 0)), []
    for at, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > 1e-7:
            basis = np.column_stack([basis, rest / length])
        else:
            dependent.append(at)
    return np.array(dependent, dtype=np.int64)


def _adaptive(task: Task, penalty: Penalty) -> Penalty:
    """Divide each group's weight by its size in a generous pilot lasso."""
    problem = task.problem
    plain = Problem(problem.x, problem.y, problem.w, problem.taus)
    groups, sizes = penalty.sizes(_pilot(task, plain, penalty.admitted, share=0.5).coef)
    size = np.zeros(penalty.weight.shape)
    size[:, groups] = sizes
    return replace(penalty, weight=penalty.weight / (size + 1 / problem.n))
