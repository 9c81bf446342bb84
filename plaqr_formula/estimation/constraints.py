"""Turn a user's constraints on named coefficients into the problem's terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..backends import Backend
from ..backends.cvxpy.run import run
from ..backends.engine import Unsolved
from ..core.arrays import Floats
from ..core.problem import Problem, Restriction
from ..design.build import Design
from ..errors import InfeasibleError, PlaqrError, suggest
from ..formula.recipe import UserCode

_EXAMPLE = "as in constraints=lambda v: [v.coef('smoke') <= 0]"


class Coefficients:
    """What a constraints function receives."""

    def __init__(self, lookup: Callable[[str], Any], labels: list[Any]) -> None:
        self._lookup, self._labels = lookup, labels

    def coef(self, name: str, tau: float | None = None) -> Any:
        """Return a coefficient in the data's units, as a CVXPY expression.

        Parameters
        ----------
        name : str
            A feature of the model.
        tau : float, optional
            One of the model's quantiles. By default, a vector over all of them in rising order.

        Returns
        -------
        cvxpy.Expression
        """
        if tau is not None and tau not in self._labels:
            raise PlaqrError(f"A constraint names tau={tau!r}; the model has {self._labels}.")
        expression = self._lookup(str(name))
        return expression if tau is None else expression[self._labels.index(tau)]


def restrict(function: Callable[[Any], Any], design: Design, backend: Backend) -> Problem:
    """Return a design's problem under the constraints that a user's function gives.

    It is an error if no coefficients satisfy them.
    """
    if not callable(function):
        raise PlaqrError(f"constraints must be a function, {_EXAMPLE}; got {function!r}.")
    if backend.name == "simplex":
        raise PlaqrError("backend=simplex takes no constraints. Use backend=auto or cvxpy.")
    features, labels = design.blueprint.features, design.problem.loss.labels
    named: dict[str, int] = {}

    def note(name: str) -> Any:
        if name not in features:
            raise PlaqrError(
                f"A constraint names {name!r}, which is not a feature.{suggest(name, features)}"
            )
        named[name] = features.index(name)
        return cp.Variable(len(labels))

    _call(function, Coefficients(note, labels))
    if not named:
        raise PlaqrError(f"The constraints name no coefficient. Use v.coef, {_EXAMPLE}.")
    rows, factors, offsets = zip(*map(design.scaling.row, named.values()), strict=True)
    code = UserCode(constraints=function)  # in this form a lambda reaches any worker process
    build = partial(_build, code, labels, list(named), factors, offsets)
    variable = cp.Variable((len(labels), len(named)))
    constraints = build(variable)
    feasible = _feasible_point(variable, constraints)
    coupled = any(_couples_taus(c, variable) for c in constraints) and len(labels) > 1
    columns = np.array(list(named.values()))
    restriction = Restriction(labels, np.array(rows), columns, build, feasible, coupled)
    return replace(design.problem, restriction=restriction)


def _build(
    code: UserCode,
    labels: list[Any],
    names: list[str],
    factors: tuple[float, ...],
    offsets: tuple[float, ...],
    variable: Any,
) -> list[Any]:
    def lookup(name: str) -> Any:
        at = names.index(name)
        return factors[at] * variable[:, at] + offsets[at]

    assert code.constraints is not None
    return _call(code.constraints, Coefficients(lookup, labels))


def _call(function: Callable[[Any], Any], coefficients: Coefficients) -> list[Any]:
    try:
        result = function(coefficients)
    except PlaqrError:
        raise
    except Exception as error:  # the user's code
        raise PlaqrError(
            f"The constraints function failed: {error}. Use <=, >= and ==, {_EXAMPLE}."
        ) from error
    constraints = list(result) if isinstance(result, list | tuple) else [result]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise PlaqrError(f"Expected CVXPY constraints, {_EXAMPLE}; got {constraint!r}.")
        _require_values(constraint)
        if not constraint.is_dcp() or cp.Problem(cp.Minimize(0), [constraint]).is_mixed_integer():
            raise PlaqrError(
                "A constraint is not convex by CVXPY's DCP rules. Write it as convex <= concave, "
                "or affine == affine, with no integer variable."
            )
    return constraints


def _require_values(constraint: Any) -> None:
    for parameter in constraint.parameters():
        if parameter.value is None:
            raise PlaqrError(
                f"A constraint uses the cp.Parameter {parameter.name()!r}, which has no value. "
                "Set its .value before fitting, or use a number."
            )
    for constant in constraint.constants():
        value = constant.value
        if np.isnan(value.data if sparse.issparse(value) else value).any():
            raise PlaqrError("A constraint holds NaN. Replace it with a number.")


def _feasible_point(variable: Any, constraints: list[Any]) -> Floats:
    program = cp.Problem(cp.Minimize(cp.sum(cp.abs(variable))), constraints)
    for solver in ("HIGHS", "CLARABEL", "SCS"):
        try:
            run(program, solver)
        except Unsolved:
            continue
        return np.array(variable.value)
    raise InfeasibleError(
        "The constraints are infeasible: no coefficients satisfy them all. Remove or relax one."
    )


def _couples_taus(constraint: Any, variable: Any) -> bool:
    """Whether any one row of a constraint may involve two taus."""
    if any(other is not variable for other in constraint.variables()):
        return True
    affine = len(constraint.args) == 2 and all(arg.is_affine() for arg in constraint.args)
    if not affine or not isinstance(
        constraint, cp.constraints.Inequality | cp.constraints.Equality
    ):
        return True
    gradient = constraint.expr.grad.get(variable)
    if gradient is None or variable.size == 1:
        return False
    involved = (
        sparse.csc_array(gradient).toarray().reshape(variable.shape[1], variable.shape[0], -1)
    )
    return bool(((involved != 0).any(axis=0).sum(axis=0) > 1).any())
