"""The automatic grid of lambdas: its exact top, and a bottom near where the path must stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from ...backends import Backend, Solver, Vertex
from ...core.arrays import Floats
from ...core.penalties import Penalty
from ...core.problem import Cost, Problem, Solution
from ...core.tolerances import ZERO_RESIDUAL
from ...errors import InfeasibleError
from ...formula.options import PathOptions
from ...parallel import Runner, Tick
from .lla import Descent
from .lookahead import descent_for
from .ridge import ridge_range
from .scoring import Score, Scorer, Stop, is_short, may_end_early

_MARGIN = 1 + 1e-6  # at lambda_max itself, the empty model only ties with the next
_STRIDE = 0.8  # the ratio of one lambda to the last in a coarse pass
_FINEST = 0.025  # a smaller step in log lambda mostly repeats the same model
# Later steps of the local linear approximation seldom drop a fifth of the columns. So a step that
# is this far past the size limit is taken to settle past it too.
_SURELY_PAST = 1.25

Part = tuple[Problem, Penalty]  # for one set of taus that share a lambda


@dataclass(frozen=True)
class LambdaRange:
    """The lambdas that one set of taus needs.

    Attributes
    ----------
    top, bottom
        The least lambda that selects nothing, and the one where the path will stop.
    still_growing
        Whether it stops at a limit, before the model has all the columns that it could have.
    start
        The vertex of the empty model, from which the path and its folds begin.
    empty
        That model's score, if a coarse pass is still to look for a stop above ``bottom``.
    is_forced
        Whether the user's constraints allow no empty model, so that the range ignores them.
    """

    top: float = 0.0
    bottom: float = 0.0
    still_growing: bool = False
    start: Vertex | None = None
    empty: Score | None = None
    is_forced: bool = False


def _usual_span(size: int) -> float:
    """Return the log of the ratio between the ends of a grid in the finest steps."""
    return _FINEST * (size - 1)


def lay_grid(ranges: list[LambdaRange], size: int, n: int) -> Floats:
    """Return ``size`` falling lambdas, evenly spaced in the log, that cover every range."""
    live = [found for found in ranges if found.top > 0]
    if not live:  # no column can lower the loss, so any grid gives the empty model
        return np.geomspace(1, 0.01, size) / math.sqrt(n)
    top = max(found.top for found in live)
    span = math.log(top / min(found.bottom for found in live))
    if all(found.still_growing for found in live):
        # The grid may run past the stop, but at least half of it stays before.
        span = min(max(span, _usual_span(size)), 2 * span)
    return top * np.exp(-span * np.linspace(0, 1, size))


def find_ranges(
    parts: list[Part], options: PathOptions, backend: Backend, runner: Runner
) -> list[LambdaRange]:
    """Return the range of each set of taus.

    ``options`` decide where a path stops, ``backend`` solves, and ``runner`` runs the ``parts``.
    """
    ranges = runner.map(partial(_widest_range, options, backend), parts, "Laying the grid")
    task = partial(_stride_down, options, backend, max(found.top for found in ranges))
    return runner.map(task, list(zip(parts, ranges, strict=True)), "Laying the grid", 12)


def _widest_range(options: PathOptions, backend: Backend, part: Part, tick: Tick) -> LambdaRange:
    """Return the range from lambda_max to a floor. The arguments are as in `find_ranges`."""
    problem, penalty = part
    if not penalty.kind.selects:
        return LambdaRange(*ridge_range(problem.n, penalty))
    solver = Solver(problem, backend)
    try:
        null = solver.solve(Cost(np.where(penalty.admitted & ~penalty.penalized, 0.0, np.inf)))
    except InfeasibleError:  # the user's constraints force a penalized column in
        free = replace(problem, restriction=None)
        return replace(_widest_range(options, backend, (free, penalty), tick), is_forced=True)
    start = solver.vertex
    top = lambda_max(solver, penalty, null)
    if top == 0:
        return LambdaRange(start=start)
    stop = Stop(problem, penalty, options)
    # The floor lies far below the noise, so that a path without a stop ends nearly unpenalized.
    highest = top * 1e-2**problem.loss.power
    floor = float(np.clip(0.02 * stop.noise_level(null), top * 1e-8, highest))
    # On many rows a stride to the size limit is slow, and cross-validation ends by itself.
    if not stop.possible or (options.plan.short_grid and may_end_early(penalty, options)):
        return LambdaRange(top, floor, False, start)
    # On large data one stride into the noise costs more than the path, whose stop is near two SDs.
    if is_short(penalty, options):
        return LambdaRange(top, min(2 * stop.noise_level(null), top * _STRIDE), True, start)
    empty = Scorer(problem, penalty, options.rule)(top, null, null.coef)
    return LambdaRange(top, floor, False, start, empty)


def _stride_down(
    options: PathOptions,
    backend: Backend,
    grid_top: float,
    job: tuple[Part, LambdaRange],
    tick: Tick,
) -> LambdaRange:
    """Raise the bottom of a range to where a coarse pass finds that the path would stop.

    ``job`` holds the part and its `_widest_range`, and ``grid_top`` is the highest top of all
    parts. ``options`` and ``backend`` are as in `find_ranges`, and ``tick`` reports progress.
    """
    (problem, penalty), found = job
    if found.empty is None:
        return found
    if found.is_forced:
        problem = replace(problem, restriction=None)
    solver = Solver(problem, backend, found.start)
    scorer = Scorer(problem, penalty, options.rule)
    stop, lams = Stop(problem, penalty, options), [found.top]
    while lams[-1] * _STRIDE > found.bottom:
        lams.append(lams[-1] * _STRIDE)
    descent = descent_for(solver, penalty, np.array(lams[1:]), stop.limit)
    # Any bottom among these gives the same grid, so it is enough to know that the last is past the
    # stop. That spares the dense fits before it, which take most of the time.
    usual = _usual_span(options.nlam)
    deepest = min(usual, math.log(100))  # further down, another part's floor may lie higher
    alike = [lam for lam in lams[1:] if usual / 2 <= math.log(grid_top / lam) <= deepest]
    may_skip = options.rule.cross_validates and len(alike) > 1 and isinstance(descent, Descent)
    for lam in lams[1:]:
        tick()
        if may_skip and lam == alike[0]:
            for step in islice(Descent(solver.fork(), penalty).steps(alike[-1]), 3):
                if scorer(alike[-1], step, step.coef).size.max() > _SURELY_PAST * stop.limit:
                    return LambdaRange(found.top, alike[-1], True, found.start)
        solution = descent.minimize(lam).solution
        score = scorer(lam, solution, solution.coef)
        stop.recall_empty(found.empty, score)
        if stop.reached(lam, solution, score):
            return LambdaRange(found.top, lam, True, found.start)
    return replace(found, empty=None)


def lambda_max(solver: Solver, penalty: Penalty, null: Solution) -> float:
    """Return the least lambda at which nothing is selected.

    The dual of the empty model, ``null``, bounds it, and the bound is exact if that dual is
    unique. Under ties or constraints it may not be; see `_steepest_gain`.
    """
    problem = solver.problem
    at_one = penalty.cost(1.0)
    top = _least_multiple(at_one, null.gradient)
    if top == 0 or (null.loss + problem.hidden_loss).sum() < 1e-13**problem.loss.power:
        return 0.0
    # The dual is free only on the rows that the fit passes through, and each column fixes one.
    interpolated = ((np.abs(null.residual) < ZERO_RESIDUAL) & (problem.w > 0)).sum(axis=1)
    free = problem.with_roughness(at_one).free()
    is_unique = not problem.constrained and (interpolated <= free.sum(axis=1)).all()
    if problem.loss.is_piecewise_linear and not is_unique:
        top = _steepest_gain(solver.fork(), penalty, null, top)
    # An interior-point solver needs more room to tell that a coefficient is zero.
    return top * (_MARGIN if at_one.norms is None and at_one.ridge is None else 1 + 1e-4)


def _least_multiple(cost: Cost, gradient: Floats) -> float:
    """Return the least multiple of a cost under which no penalized coefficient leaves zero."""
    penalized, norms = ~cost.free() & (cost.l1 < np.inf), cost.norms
    slopes = cost.l1 if norms is None else cost.l1 + norms.weight[norms.group] * norms.scale
    top = float((np.abs(gradient[penalized]) / slopes[penalized]).max(initial=0))
    if norms is None or top == 0:
        return top
    # That is what the strongest coefficient needs alone. With the rest of its group it needs more.
    low, high = top, top * math.sqrt(penalized.sum())
    while high - low > 1e-13 * high:
        middle = (low + high) / 2
        enters = cost.excess(gradient / middle)[penalized].max() > 0
        low, high = (middle, high) if enters else (low, middle)
    return high


def _steepest_gain(solver: Solver, penalty: Penalty, null: Solution, bound: float) -> float:
    """Return the largest ratio of the fall in loss from ``null`` to the penalty at lambda = 1.

    That is lambda_max, which is at most ``bound``. By the iteration of Dinkelbach (1967), the
    lasso at one ratio gives a larger one, until there is none.
    """
    at_one = penalty.cost(1.0)

    def ratio_at(lam: float) -> float:
        coef = solver.solve(replace(penalty.cost(lam), ridge=None)).coef
        size = at_one.kinked_value(coef)
        return _gain(solver.problem, null, coef) / size if size > 0 else 0.0

    lam = bound * 0.99
    while (ratio := ratio_at(lam)) <= lam * _MARGIN:  # go down until something is selected
        if (lam := lam * _STRIDE) < bound * 1e-6:
            return 0.0
    for _ in range(50):
        top = ratio
        if (ratio := ratio_at(top * _MARGIN)) <= top * _MARGIN:
            break
    return top


def _gain(problem: Problem, null: Solution, coef: Floats) -> float:
    """Return how much lower the check loss and any roughness are at ``coef`` than at ``null``."""
    shift = problem.x.combine(coef - null.coef)
    # A residual beyond the shift keeps its sign, so clipping it changes no difference of losses.
    # It keeps the rounding of a huge residual out of the result.
    near = np.clip(null.residual, -np.abs(shift), np.abs(shift))
    gain = (problem.losses(near) - problem.losses(near - shift)) @ problem.w
    return float((gain + problem.roughness(null.coef) - problem.roughness(coef)).sum())
