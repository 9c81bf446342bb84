"""Minimize a penalty at one lambda by local linear approximation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import islice

import numpy as np

from ...backends import Replay, Solver
from ...core.arrays import Floats, absolute_sum
from ...core.penalties import Penalty
from ...core.problem import BEYOND, Cost, Problem, Solution

# The steps end when the coefficients, as the penalty sees them, change by less than this in all.
TOLERANCE = 1e-7
_MOST_STEPS = 2000


@dataclass(frozen=True)
class Minimum:
    """Where the steps at one lambda ended.

    Attributes
    ----------
    solution
        The solution of the last step.
    converged
        Whether the steps ended before their limit.
    gap
        For each tau, the largest relative duality gap of any step.
    backend, status
        For each tau, the engines that solved the steps and what they reported, joined by "+".
    steps
        The solution of every step.
    """

    solution: Solution
    converged: bool
    gap: Floats
    backend: tuple[str, ...]
    status: tuple[str, ...]
    steps: Sequence[Solution]


class Descent:
    """Minimizes a penalized loss at one lambda after another, each time starting from the lasso.

    A step replaces the penalty by its tangent at the last step's coefficients, and solves that
    convex problem. The first and the second step each keep a solver between lambdas, because each
    is nearer to the same step at the last lambda than to the other.
    """

    def __init__(self, solver: Solver | Replay, penalty: Penalty) -> None:
        self._first, self._penalty = solver, penalty
        self._second: Solver | Replay | None = None

    def steps(self, lam: float) -> Iterator[Solution]:
        """Yield the solution of each step, the lasso first, until the coefficients settle.

        The curved part of an auto() column is a bump, which without its line can reverse the
        variable's trend. So if one has settled in the model alone, the steps go on with its line
        unpenalized.
        """
        penalty = self._penalty
        cost = penalty.cost(lam)
        solution = self._first.solve(cost)
        yield solution
        solver, settled = None, penalty.convex
        while BEYOND not in solution.status:  # no later step would bring such a fit back
            if settled:
                if (freed := penalty.freeing_owners(solution.coef)) is None:
                    return
                penalty = freed
            last_cost, cost = cost, penalty.cost(lam, solution.coef)
            if settled := cost.same_as(last_cost):
                continue
            if solver is None:
                if self._second is None:
                    self._second = self._first.fork()
                solver = self._second
            elif solver is self._second:
                # Later steps work on a copy, to leave this solver ready for the next lambda.
                solver = solver.fork()
            before, solution = solution, solver.solve(cost)
            yield solution
            settled = penalty.convex or _settled(
                before, solution, solver.problem, cost, penalty.scale
            )

    def minimize(self, lam: float) -> Minimum:
        """Run the steps at one lambda, and return where they ended."""
        steps = list(islice(self.steps(lam), _MOST_STEPS))
        gap = reduce(np.maximum, [step.gap for step in steps])
        backend, status = _joined(*[s.backend for s in steps]), _joined(*[s.status for s in steps])
        return Minimum(steps[-1], len(steps) < _MOST_STEPS, gap, backend, status, steps)


@lru_cache(maxsize=64)
def _joined(*names: tuple[str, ...]) -> tuple[str, ...]:
    """Turn (step, tau) names into one text for each tau: its distinct names, joined by "+"."""
    return tuple("+".join(dict.fromkeys(at_one_tau)) for at_one_tau in zip(*names, strict=True))


def _settled(
    before: Solution, after: Solution, problem: Problem, cost: Cost, scale: Floats
) -> bool:
    """Whether the step from ``before`` to ``after`` was the last needed.

    It minimized ``cost`` on ``problem``. ``scale`` turns each column's standardized coefficient
    into the one that the penalty sees.
    """
    change = after.coef - before.coef
    size = absolute_sum(change)
    # The second test ends a fit whose units put the tolerance below what a solver can resolve.
    if absolute_sum(change * scale) < TOLERANCE or size < 1e-11:
        return True
    if size > 1e-4:
        return False
    # The noise of an interior-point solver never dies out. So a small step also ends the descent if
    # it lowers the objective by no more than the duality gaps can account for.
    cost, gain = problem.with_roughness(cost), (before.loss - after.loss).sum()
    gain += cost.kinked_value(before.coef) - cost.kinked_value(after.coef)
    if cost.ridge is not None:
        gain += (cost.ridge * (before.coef**2 - after.coef**2)).sum() / 2
    return bool(gain <= (before.gap[0] + after.gap[0]) * abs(after.loss.sum()))
