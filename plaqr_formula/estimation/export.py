"""The model as one CVXPY problem, in the data's units, for users to inspect or extend."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..backends.cvxpy.statement import formulate
from ..design.build import Design
from ..formula.recipe import Recipe
from .prepare import prepare
from .procedure import runner_for
from .task import make_task


def to_cvxpy(design: Design, recipe: Recipe, lam: float) -> cp.Problem:
    """Return the convex problem over all taus, with variables ``coef`` and ``smooth_coef``."""
    task = make_task(design, recipe)
    prepared = prepare(task, runner_for(recipe))
    problem, scaling = task.problem, design.scaling
    taus, features = len(problem.taus), len(design.blueprint.features)
    columns = np.flatnonzero(prepared.present)
    sizes = {"coef": features, "smooth_coef": len(columns) - features}
    variables = [cp.Variable((taus, size), name=name) for name, size in sizes.items() if size]
    coefs = []
    for t in range(taus):
        own = cp.hstack([variable[t] for variable in variables])
        # Elementwise, since CVXPY's bounds on a matrix product multiply zero by infinity.
        offset = cp.sum(cp.multiply(scaling.centre[columns], own)) - scaling.y_centre
        shift = cp.multiply(1.0 * (columns == 0), offset)
        coefs.append((cp.multiply(scaling.scale[columns], own) + shift) / scaling.y_scale)
    ordered = np.full((taus - 1, len(problem.y)), problem.noncrossing)
    program = formulate(problem, prepared.penalty.cost(lam), [columns] * taus, coefs, ordered)
    return program.problem(task.loss_unit)
