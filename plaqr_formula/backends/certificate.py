"""The optimality certificate, computed from the data and blind to how the answer was found."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..core.problem import Cost, Floats, Mask, Problem, Solution

# The gap is relative to the objective, taken within these bounds (the response has unit
# spread): an exact fit has objective zero, and one wild response makes it enormous.
_OBJECTIVE_RANGE = (1e-4, 1.0)


class Unsolved(Exception):  # noqa: N818
    """An engine gave up, and the next should be tried."""


@dataclass(frozen=True)
class Candidate:
    """An engine's answer on a working set: coefficients, and multipliers for every constraint."""

    coef: Floats
    dual: Floats
    status: str = "optimal"
    crossing: Floats | None = None
    shape: Floats | None = None
    link: Floats | None = None


class Engine(Protocol):
    """An algorithm that solves a problem restricted to a working set of cells."""

    name: str
    breadth: int  # how many idle cells a working set should hold
    tolerance: float  # the largest gap accepted from it

    def solve(self, cost: Cost, working: Mask) -> Candidate:
        """Minimize with every cell outside ``working`` held at zero."""

    def fork(self) -> Engine:
        """Return an engine that starts from this one's state and leaves it alone."""


def gradient_of(problem: Problem, found: Candidate) -> Floats:
    """Return the (tau, column) pull of the loss and the constraints on each coefficient."""
    dual = found.dual
    if found.crossing is not None:
        dual = dual.copy()
        dual[1:] += found.crossing
        dual[:-1] -= found.crossing
    gradient = dual @ problem.x
    if found.shape is not None and problem.shape is not None:
        gradient += found.shape @ problem.shape
    if found.link is not None and problem.restriction is not None:
        gradient += found.link @ problem.restriction.rows
    return gradient


def without_rounding(problem: Problem, cost: Cost, found: Candidate, at_vertex: bool) -> Candidate:
    """Restore the exact zeros and bounds that a general solver leaves slightly off.

    Of a coefficient and the slack in its dual bound, the smaller is the true zero.
    """
    size = np.abs(found.coef)
    if cost.norms is not None:
        size = np.where(cost.norms.group < 0, size, cost.norms.of(found.coef)[cost.norms.group])
    zero = size < (1e-12 if at_vertex else 1e-9)
    if (size[~zero] < 1e-5).any():
        zero |= (size < -cost.excess(gradient_of(problem, found))) & (size < 1e-5)
    coef, dual = np.where(zero, 0.0, found.coef), found.dual
    if not problem.squared:  # an outlier's huge residual would multiply its dual's rounding
        residual = problem.y - problem.fitted(coef)
        dual = np.where(np.abs(residual) > 10, np.where(residual < 0, *problem.dual_bounds), dual)
    return replace(found, coef=coef, dual=dual)


def certify(
    problem: Problem, cost: Cost, found: Candidate, gradient: Floats, excess: Floats, name: str
) -> Solution:
    """Attach the relative duality gap.

    The gap is summed from complementary slackness terms, which equals primal minus dual
    without subtracting two large numbers. Any primal or dual infeasibility is added to it.
    """
    coef, dual, w = found.coef, found.dual, problem.w
    fitted = problem.fitted(coef)
    residual = problem.y - fitted
    if problem.squared:
        row_loss = problem.row_loss(residual) * w
        gap = 0.5 * np.sum((dual - w * residual) ** 2 / np.where(w > 0, w, 1.0))
    else:
        lower, upper = problem.dual_bounds
        row_loss = np.where(residual < 0, lower, upper) * residual
        gap = np.abs(row_loss - dual * residual).sum()
        gap += np.abs(dual - np.minimum(np.maximum(dual, lower), upper)).sum()
    pull = np.vdot(gradient, coef)
    if cost.ridge is not None:
        pull -= np.vdot(cost.ridge * coef, coef)
        excess = cost.excess(gradient - cost.ridge * coef)
    penalty = cost.kinked_value(coef)
    gap += abs(penalty - pull) + max(excess.max(initial=0), 0) * max(np.abs(coef).sum(), 1e-2)
    if problem.noncrossing:
        held = w > 0
        multiplier = None if found.crossing is None else found.crossing[:, held]
        gap += _inequality_gap(np.diff(fitted[:, held], axis=0), multiplier)
    if problem.shape is not None:
        gap += _inequality_gap(coef @ problem.shape.T, found.shape)
    loss = row_loss.sum(axis=1)
    low, high = _OBJECTIVE_RANGE
    relative = gap / min(max(loss.sum() + penalty, low), high)
    taus = len(loss)
    labels = (name,) * taus, (found.status,) * taus
    return Solution(coef, residual, dual, gradient, loss, np.full(taus, relative), *labels)


def _inequality_gap(slack: Floats, multiplier: Floats | None) -> float:
    violation = -min(slack.min(initial=0), 0) * 1e-2
    if multiplier is None:
        return float(violation)
    return float(violation + np.abs(multiplier * slack).sum() - np.minimum(multiplier, 0).sum())
