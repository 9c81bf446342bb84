"""The model as one CVXPY problem, in the data's units, for users to inspect or extend."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..backends.cvxpy.statement import formulate
from ..design.build import Design
from ..formula.recipe import Recipe
from .prepare import prepare
from .procedure import runner_for


def to_cvxpy(design: Design, recipe: Recipe, lam: float) -> cp.Problem:
    """Return the convex problem over all taus, with variables ``coef`` and ``smooth_coef``."""
    options, problem, scaling = recipe.options, design.problem, design.scaling
    runner = runner_for(recipe)
    penalty, findings = prepare(
        problem, runner, design.roles, options.penalizing, options.engine_choice
    )
    taus, features = len(problem.loss), len(design.blueprint.features)
    columns = np.flatnonzero(findings.present)
    sizes = {"coef": features, "smooth_coef": len(columns) - features}
    variables = [cp.Variable((taus, size), name=name) for name, size in sizes.items() if size]
    coefs = []
    for t in range(taus):
        own = cp.hstack([variable[t] for variable in variables])
        # Elementwise, since CVXPY's bounds on a matrix product multiply zero by infinity.
        offset = cp.sum(cp.multiply(scaling.x.centre[columns], own)) - scaling.y_centre
        shift = cp.multiply(np.where(columns == 0, 1.0, 0.0), offset)
        coefs.append((cp.multiply(scaling.x.scale[columns], own) + shift) / scaling.y_scale)
    ordered = np.full((taus - 1, len(problem.y)), problem.noncrossing)
    program = formulate(problem, penalty.cost(lam), [columns] * taus, coefs, ordered)
    return program.problem(problem.loss_scale)
