"""Choose the coefficients that an engine works on. The others are held at zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Mask
from ..core.problem import Cost, Problem
from .engine import EngineSpec

ENTRY_TOLERANCE = 1e-12  # a coefficient with more excess than this is let in
_STORED_BREADTH = 200  # each round of a working set then costs a pass over a large matrix


class Hint(NamedTuple):
    """What the last solve tells of the next, over (tau, column).

    Attributes
    ----------
    coef, working
        Its answer, and its working set.
    excess
        How far its gradient passes the bounds of the next cost.
    """

    coef: Floats
    working: Mask
    excess: Floats


def first_set(problem: Problem, cost: Cost, spec: EngineSpec, hint: Hint | None) -> Mask:
    """Mark the coefficients of a ``problem`` that are likely to be nonzero under a ``cost``.

    These are the unpenalized ones, those that were nonzero by the ``hint``, and as many as the
    ``spec`` wants of those that were nearest to entering. A small problem gets them all.
    """
    allowed, breadth = cost.l1 < np.inf, breadth_of(problem, spec)
    if allowed.size <= 2 * breadth:
        return allowed
    if hint is None:
        return _indispensable(problem, cost) & allowed
    is_used = hint.coef != 0
    size = int(np.count_nonzero(is_used))
    # A large model moves far, and a second solve costs it more than a wide set, chosen afresh.
    is_large = spec.needs_dense and problem.x.is_dense and size > breadth
    room = max(breadth + int(spec.spare * size), size if is_large else 0)
    # Keeping the last set spares the choosing, and spares CVXPY a compilation.
    is_lean = np.count_nonzero(hint.working) <= size + 2 * room
    if is_lean and not is_large and not np.count_nonzero((hint.excess > 0) > hint.working):
        return hint.working & allowed
    working = _indispensable(problem, cost) | is_used
    return (working | _largest(np.where(working, -np.inf, hint.excess), room)) & allowed


def grown(working: Mask, excess: Floats, breadth: int, *, ties: bool = True) -> Mask:
    """Add to a ``working`` set about ``breadth`` of the coefficients that have the most ``excess``.

    Taking their ``ties`` too splits no group. But rare columns can tie by the thousand.
    """
    # Growing by at least a quarter keeps the number of rounds small.
    return working | _largest(excess, max(breadth, int(working.sum()) // 4), ties)


def breadth_of(problem: Problem, spec: EngineSpec) -> int:
    """Return how many coefficients at zero an engine's working set should hold."""
    return _STORED_BREADTH if spec.needs_dense and not problem.x.is_dense else spec.breadth


def _indispensable(problem: Problem, cost: Cost) -> Mask:
    """Mark the coefficients that are unpenalized, or that a user's constraint names."""
    marks = cost.free()
    if problem.restriction is not None:
        marks[:, problem.restriction.columns] = True
    return marks


def _largest(score: Floats, number: int, ties: bool = True) -> Mask:
    """Mark the ``number`` highest finite scores, and their ``ties`` or else the first of equals."""
    flat = score.ravel()
    cut = np.partition(flat, -number)[-number] if number < len(flat) else -np.inf
    marks = score >= cut if cut > -np.inf else score > cut
    if not ties:
        marks.flat[np.flatnonzero(flat == cut)[number - np.count_nonzero(flat > cut) :]] = False
    return marks
