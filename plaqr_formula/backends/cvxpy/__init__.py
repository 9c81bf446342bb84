"""The CVXPY backend. Nothing imports it until a problem needs it."""

from __future__ import annotations

import numpy as np

from ...core.problem import Problem
from ..certificate import Engine
from .dual import DualForm
from .primal import PrimalForm

_FAR = 1e4


def engines(problem: Problem, named: str | None, *, linear: bool) -> list[Engine]:
    """Return the engines to try in turn, the user's solver first."""
    defaults = ["HIGHS", "CLARABEL"] if linear else ["CLARABEL", "HIGHS", "SCS"]
    found: list[Engine] = []
    for solver in dict.fromkeys([named, *defaults] if named else defaults):
        if linear and not problem.constrained:
            found.append(DualForm(problem, solver))
        if not problem.squared and np.abs(problem.y).max() > _FAR:
            found.append(PrimalForm(problem, solver, _FAR))
        found.append(PrimalForm(problem, solver))
    return found
