"""The automatic grid of lambdas: its exact top, and a bottom near where the path must stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...backends import Solver
from ...backends.solver import Vertex
from ...core.penalties import Penalty
from ...core.problem import Cost, Floats, Problem, Solution
from ...errors import InfeasibleError
from ...parallel import Tick
from ..task import Task
from .lla import Descent
from .scoring import Scorer, Stop

_MARGIN = 1 + 1e-6  # at lambda_max itself, the empty model only ties with the next
_STRIDE = 0.8
_FINEST = 0.025


@dataclass(frozen=True)
class Reach:
    """The lambdas that one set of taus needs.

    ``cut`` says that the model is still growing at the bottom; ``start`` is the empty model.
    """

    top: float
    bottom: float
    cut: bool
    start: Vertex | None


def lay_grid(reaches: list[Reach], size: int, n: int) -> Floats:
    """Return falling lambdas, evenly spaced in the log, that cover every tau's reach."""
    live = [reach for reach in reaches if reach.top > 0]
    if not live:  # no column can lower the loss, so any grid gives the empty model
        return np.geomspace(1, 0.01, size) / math.sqrt(n)
    top = max(reach.top for reach in live)
    span = math.log(top / min(reach.bottom for reach in live))
    if all(reach.cut for reach in live):
        # Lambdas any closer repeat one model. At least half of the grid stays before the stop.
        span = min(max(span, _FINEST * (size - 1)), 2 * span)
    return top * np.exp(-span * np.linspace(0, 1, size))


def scout(task: Task, penalty: Penalty, tick: Tick) -> Reach:
    """Find lambda_max, then stride down until the path would stop."""
    solver = Solver(task.problem, task.backend)
    try:
        null = solver.solve(_null_cost(penalty))
    except InfeasibleError:  # the user's constraints force a penalized column in
        return scout(task.on(replace(task.problem, restriction=None)), penalty, tick)
    start = solver.vertex
    top = lambda_max(solver, penalty, null)
    if top == 0:
        return Reach(0.0, 0.0, False, start)
    stop = Stop(task, penalty)
    highest = top * (1e-4 if task.problem.squared else 1e-2)
    floor = float(np.clip(0.02 * stop.noise_level(null), top * 1e-8, highest))
    descent, scorer, lam = Descent(solver, penalty), Scorer(task, penalty), top
    while stop.possible and (lam := lam * _STRIDE) > floor:
        tick()
        solution = descent.minimize(lam).solution
        if stop.reached(lam, solution, scorer(solution)):
            return Reach(top, lam, True, start)
    return Reach(top, floor, False, start)


def _null_cost(penalty: Penalty) -> Cost:
    return Cost(np.where(penalty.admitted & (penalty.group < 0), 0.0, np.inf))


def lambda_max(solver: Solver, penalty: Penalty, null: Solution) -> float:
    """Return the least lambda at which nothing is selected.

    The empty model's dual bounds it, exactly if that dual is unique. Under ties or constraints
    it is the largest gain in loss per unit of penalty, which Dinkelbach's iteration finds.
    """
    problem = solver.problem
    lasso = replace(penalty, l1_ratio=1.0)
    unit = lasso.cost(1.0)
    if unit.norms is None:
        pull, bound = np.abs(null.gradient), unit.l1
    else:
        pull = unit.norms.of(np.where(penalty.admitted, null.gradient, 0) / unit.norms.unit)
        bound = unit.norms.weight
    top = float((pull[bound > 0] / bound[bound > 0]).max(initial=0))
    if top == 0 or null.loss.sum() < 1e-13 ** (2 if problem.squared else 1):
        return 0.0
    interpolated = ((np.abs(null.residual) < 1e-9) & (problem.w > 0)).sum(axis=1)
    unique = not problem.constrained and (interpolated <= unit.free().sum(axis=1)).all()
    if not (unique or problem.squared):
        probe = solver.fork()

        def gain_rate(lam: float) -> float:
            coef = probe.solve(lasso.cost(lam)).coef
            size = unit.kinked_value(coef)
            return _gain(problem, null, coef) / size if size > 0 else 0.0

        lam = top * 0.99
        while (rate := gain_rate(lam)) <= lam * _MARGIN:
            if (lam := lam * _STRIDE) < top * 1e-6:
                return 0.0
        for _ in range(50):
            top = rate
            if (rate := gain_rate(top * _MARGIN)) <= top * _MARGIN:
                break
    # An interior-point solver needs more room to tell that a coefficient is zero.
    margin = _MARGIN if unit.norms is None and penalty.l1_ratio == 1 else 1 + 1e-4
    return top * margin / penalty.l1_ratio


def _gain(problem: Problem, null: Solution, coef: Floats) -> float:
    """Return the fall in check loss, unspoilt by rounding in a huge residual."""
    shift = problem.fitted(coef - null.coef)
    near = np.clip(null.residual, -np.abs(shift), np.abs(shift))
    return float(((problem.row_loss(near) - problem.row_loss(near - shift)) @ problem.w).sum())
