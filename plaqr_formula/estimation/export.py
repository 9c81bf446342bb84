"""The model as one CVXPY problem, in the data's units, for users to inspect or extend."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..backends.cvxpy.statement import formulate
from ..design.build import Design
from ..formula.recipe import Recipe
from ..parallel import one_blas_thread
from .prepare import prepare
from .procedure import runner_for


def to_cvxpy(design: Design, recipe: Recipe, lam: float) -> cp.Problem:
    """Return the convex problem at ``lam`` over all taus. For SCAD and MCP it is the lasso step.

    Its variables are ``coef`` over (tau, feature) and ``smooth_coef`` over (tau, basis).
    """
    with one_blas_thread():
        penalty, prepared = prepare(design, None, runner_for(recipe), recipe.options)
    design = prepared.applied_to(design)
    problem, scaling = design.problem, design.scaling
    taus, features = len(problem.loss), len(design.blueprint.features)
    columns = np.flatnonzero(prepared.present)
    sizes = {"coef": features, "smooth_coef": len(columns) - features}
    variables = [cp.Variable((taus, size), name=name) for name, size in sizes.items() if size]
    standardized = []
    for t in range(taus):
        coef = cp.hstack([variable[t] for variable in variables])
        # The problem is stated in standardized coefficients, so undo `Scaling.restore`. Centring
        # shifts only the intercept, in column 0. The products are elementwise, since CVXPY's bounds
        # on a matrix product multiply zero by infinity.
        offset = cp.sum(cp.multiply(scaling.x.centre[columns], coef)) - scaling.y_centre
        shift = cp.multiply(np.where(columns == 0, 1.0, 0.0), offset)
        standardized.append((cp.multiply(scaling.x.scale[columns], coef) + shift) / scaling.y_scale)
    # Under noncrossing, every row is constrained between every two neighbouring taus.
    ordered = np.full((taus - 1, len(problem.y)), problem.noncrossing)
    cost = problem.with_roughness(penalty.cost(lam))
    program = formulate(problem, cost, [columns] * taus, standardized, ordered)
    stated = program.problem(problem.loss_scale)
    if problem.censoring is None:
        return stated
    hidden = cp.Minimize(problem.hidden_loss.sum() * problem.loss_scale)
    return cp.Problem(stated.objective + hidden, stated.constraints)
