"""Choose the coefficients that an engine works on. The others are held at zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Mask
from ..core.problem import Cost, Problem
from .engine import Engine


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


def first_set(problem: Problem, cost: Cost, engine: Engine, hint: Hint | None) -> Mask:
    """Mark the coefficients of a ``problem`` that are likely to be nonzero under a ``cost``.

    These are the unpenalized ones, those that were nonzero by the ``hint``, and as many as the
    ``engine`` wants of those that were nearest to entering. A small problem gets them all.
    """
    allowed = cost.l1 < np.inf
    if allowed.size <= 2 * engine.breadth:
        return allowed
    if hint is None:
        return _indispensable(problem, cost) & allowed
    is_used = hint.coef != 0
    size = np.count_nonzero(is_used)
    room = engine.breadth + int(engine.spare * size)
    # Keeping the last set spares the choosing, and spares CVXPY a compilation.
    is_lean = np.count_nonzero(hint.working) <= size + 2 * room
    if is_lean and not np.count_nonzero((hint.excess > 0) > hint.working):
        return hint.working & allowed
    working = _indispensable(problem, cost) | is_used
    return (working | _largest(np.where(working, -np.inf, hint.excess), room)) & allowed


def grown(working: Mask, outside: Floats, engine: Engine) -> Mask:
    """Add to a ``working`` set, for an ``engine``, those ``outside`` it with the most excess."""
    # Growing by at least a quarter keeps the number of rounds small.
    return working | _largest(outside, max(engine.breadth, int(working.sum()) // 4))


def _indispensable(problem: Problem, cost: Cost) -> Mask:
    """Mark the coefficients that are unpenalized, or that a user's constraint names."""
    marks = cost.free()
    if problem.restriction is not None:
        marks[:, problem.restriction.columns] = True
    return marks


def _largest(score: Floats, number: int) -> Mask:
    """Mark the ``number`` highest finite scores, and their ties so that no group is split."""
    flat = score.ravel()
    cut = np.partition(flat, -number)[-number] if number < len(flat) else -np.inf
    return score >= cut if cut > -np.inf else score > cut
