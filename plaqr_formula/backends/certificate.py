"""The optimality certificate, computed from the data and blind to how the answer was found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Floats, absolute_sum
from ..core.problem import ByRow, Cost, Problem, Solution
from .engine import Proposal

# The gap is divided by the objective, which is first clipped to this range: an exact fit has
# objective zero, and one wild response makes it enormous. The response has a scale of one.
LEAST_OBJECTIVE, _MOST_OBJECTIVE = 1e-4, 1.0
LEAST_SIZE = 1e-2  # of the coefficients, which keeps a violation in sight when they are all zero
_ROUNDING = 2e-14  # of a fitted value, relative to its size


def gradient_of(problem: Problem, found: Proposal) -> Floats:
    """Return the (tau, column) product of each column with the duals of a proposal.

    The constraints' multipliers are included. This is minus the gradient of the Lagrangian without
    its penalty, so at an optimum it is a subgradient of the penalty.
    """
    if found.far is not None:
        return found.far.near.x.products(found.dual) + found.far.gradient
    gradient = problem.x.products(found.pull)
    if found.shape is not None and problem.shape is not None:
        gradient += found.shape @ problem.shape
    if found.link is not None and problem.restriction is not None:
        gradient += found.link @ problem.restriction.rows
    return gradient


def without_rounding(problem: Problem, cost: Cost, found: Proposal, at_vertex: bool) -> Proposal:
    """Return a proposal with the exact zeros and bounds that a general solver leaves slightly off.

    ``found`` is that solver's answer to ``problem`` under ``cost``. ``at_vertex`` says that the
    solver is a simplex method, whose zeros are nearly exact already.
    """
    size = np.abs(found.coef)
    if cost.norms is not None:
        is_alone = (cost.norms.group < 0) | (cost.l1 > 0)  # it can be zero apart from any group
        size = np.where(is_alone, size, cost.norms.of(found.coef)[cost.norms.group])
    zero = size < (1e-12 if at_vertex else 1e-9)
    # At an optimum, either a coefficient or the slack in its dual bound is zero. So a small
    # coefficient is taken for zero if it is the smaller of the two.
    if (size[~zero] < 1e-5).any():
        zero |= (size < -cost.excess(gradient_of(problem, found))) & (size < 1e-5)
    if cost.ridge is not None:  # under a stiff ridge alone, a tiny coefficient is no rounding
        zero &= ~cost.free() | (cost.ridge == 0)
    coef, dual = np.where(zero, 0.0, found.coef), found.dual
    # An outlier's huge residual would multiply its dual's rounding, so that is put on its bound.
    residual = problem.residual(coef)
    bound = np.where(residual < 0, *problem.dual_bounds)
    dual = np.where((np.abs(residual) > 10) & np.isfinite(bound), bound, dual)
    return replace(found, coef=coef, dual=dual)


def best_after_refit(problem: Problem, cost: Cost, found: Proposal, again: Proposal) -> Proposal:
    """Choose between a proposal ``found`` `without_rounding`, and a solve ``again`` on its support.

    A fit through many rows can lean on the tiny coefficients that became zero, and the second
    solve mends that. But its duals may not suit the columns that it left out.
    """
    again = without_rounding(problem, cost, again, at_vertex=False)
    return min(found, again, replace(found, coef=again.coef), key=partial(gap_of, problem, cost))


def without_stiff_rounding(cost: Cost, found: Proposal, gradient: Floats) -> Proposal:
    """Return a proposal whose coefficients under a stiff ridge are read from their ``gradient``.

    Such a coefficient is tiny. An engine finds it only to the precision of the large ones, and the
    ridge multiplies that error into the gradient. Dividing the gradient by a ridge above 1, which
    is a column's variance, shrinks errors instead.
    """
    assert cost.ridge is not None
    is_stiff = cost.ridge > 1
    if cost.norms is not None:
        is_stiff &= cost.norms.weight[cost.norms.group] == 0
    shrunk = np.sign(gradient) * np.maximum(np.abs(gradient) - cost.l1, 0.0)
    return replace(found, coef=np.divide(shrunk, cost.ridge, out=found.coef.copy(), where=is_stiff))


def worst_of(excess: Floats) -> float:
    """Return the largest of the results of ``cost.excess``, or 0 if that is more. NaN is kept."""
    return max(excess.item(excess.argmax()), 0.0) if excess.size else 0.0


def certify(
    problem: Problem, cost: Cost, found: Proposal, gradient: Floats, excess: float, name: str
) -> Solution:
    """Return a proposal as a solution with its relative duality gap, for the caller to judge.

    The gap is summed from complementary slackness terms, which equals primal minus dual
    without subtracting two large numbers. Any primal or dual infeasibility is added to it.

    Parameters
    ----------
    problem, cost
        What was to be minimized.
    found
        The engine's answer.
    gradient, excess
        The result of `gradient_of`, and the `worst_of` its excess, net of any ridge.
    name
        The engine's name.
    """
    coef, dual, far = found.coef, found.dual, found.far
    near = problem if far is None else far.near
    w, fitted = near.w, near.x.combine(coef)
    residual = near.y - fitted
    loss, gap = problem.loss.duality_gap(w, residual, dual, near.dual_bounds)
    by_row: Callable[[], ByRow] = partial(ByRow, residual, dual, found.crossing, found.shape)
    if far is not None:  # each of those rows has an exact dual, unless it has changed sides
        loss, by_row = loss + far.loss(coef), far.by_row(coef, dual)
        gap += np.inf if len(far.crossed(coef)) else 0.0
    # At an optimum the gradient times the coefficients equals the penalty on them.
    penalty = cost.kinked_value(coef)
    gap += abs(penalty - float(np.vdot(cost.net(gradient, coef), coef)))
    # A violated dual bound is priced by the size of the coefficients.
    gap += excess * max(absolute_sum(coef), LEAST_SIZE)
    if problem.noncrossing:
        weighted = w > 0
        multiplier = None if found.crossing is None else found.crossing[:, weighted]
        gap += _inequality_gap(np.diff(fitted[:, weighted], axis=0), multiplier)
    if problem.shape is not None:
        gap += _inequality_gap(coef @ problem.shape.T, found.shape)
    objective = abs(sum(loss.tolist()) + penalty)
    if objective > _MOST_OBJECTIVE:  # a fit through a wild response has rounding of that size
        gap = max(gap - _ROUNDING * float((np.abs(fitted) @ w).sum()), 0.0)
    relative = gap / min(max(objective, LEAST_OBJECTIVE), _MOST_OBJECTIVE)
    taus = len(loss)
    labels = (name,) * taus, (found.status,) * taus
    return Solution(coef, gradient, loss, np.array([relative] * taus), *labels, by_row)


def gap_of(problem: Problem, cost: Cost, found: Proposal) -> float:
    """Return the relative duality gap of a proposal, as `certify` would find it."""
    gradient = gradient_of(problem, found)
    excess = worst_of(cost.excess(cost.net(gradient, found.coef)))
    return float(certify(problem, cost, found, gradient, excess, "").gap[0])


def _inequality_gap(slack: Floats, multiplier: Floats | None) -> float:
    """Return what the constraints ``slack >= 0`` add to the gap, given multipliers of that shape.

    It counts the worst violation, any multiplier on a constraint that does not bind, and any
    multiplier of the wrong sign.
    """
    violation = -min(slack.min(initial=0), 0) * 1e-2
    if multiplier is None:
        return float(violation)
    return float(violation + np.abs(multiplier * slack).sum() - np.minimum(multiplier, 0).sum())
