"""The optimality certificate, computed from the data and blind to how the answer was found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..core.problem import Cost, Problem, Solution
from .engine import Proposal

# The gap is relative to the objective, taken within these bounds (the response has unit
# spread): an exact fit has objective zero, and one wild response makes it enormous.
_OBJECTIVE_RANGE = (1e-4, 1.0)


def gradient_of(problem: Problem, found: Proposal) -> Floats:
    """Return the (tau, column) pull of the loss and the constraints on each coefficient."""
    dual = found.dual
    if found.crossing is not None:
        dual = dual.copy()
        dual[1:] += found.crossing
        dual[:-1] -= found.crossing
    gradient = problem.x.products(dual)
    if found.shape is not None and problem.shape is not None:
        gradient += found.shape @ problem.shape
    if found.link is not None and problem.restriction is not None:
        gradient += found.link @ problem.restriction.rows
    return gradient


def without_rounding(problem: Problem, cost: Cost, found: Proposal, at_vertex: bool) -> Proposal:
    """Restore the exact zeros and bounds that a general solver leaves slightly off.

    Of a coefficient and the slack in its dual bound, the smaller is the true zero. ``at_vertex``
    says that the solver is a simplex method, whose zeros are nearly exact already.
    """
    size = np.abs(found.coef)
    if cost.norms is not None:
        size = np.where(cost.norms.group < 0, size, cost.norms.of(found.coef)[cost.norms.group])
    zero = size < (1e-12 if at_vertex else 1e-9)
    if (size[~zero] < 1e-5).any():
        zero |= (size < -cost.excess(gradient_of(problem, found))) & (size < 1e-5)
    coef, dual = np.where(zero, 0.0, found.coef), found.dual
    # An outlier's huge residual would multiply its dual's rounding, so that is put on its bound.
    residual = problem.y - problem.x.combine(coef)
    bound = np.where(residual < 0, *problem.dual_bounds)
    dual = np.where((np.abs(residual) > 10) & np.isfinite(bound), bound, dual)
    return replace(found, coef=coef, dual=dual)


def certify(
    problem: Problem, cost: Cost, found: Proposal, gradient: Floats, excess: Floats, name: str
) -> Solution:
    """Attach the relative duality gap.

    The gap is summed from complementary slackness terms, which equals primal minus dual
    without subtracting two large numbers. Any primal or dual infeasibility is added to it.

    Parameters
    ----------
    problem, cost
        What was to be minimized.
    found
        The engine's answer.
    gradient, excess
        Over (tau, column): the results of `gradient_of` and of ``cost.excess`` for that answer.
    name
        The engine's name.
    """
    coef, dual, w = found.coef, found.dual, problem.w
    fitted = problem.x.combine(coef)
    residual = problem.y - fitted
    row_loss, gap = problem.loss.duality_gap(w, residual, dual, problem.dual_bounds)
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
