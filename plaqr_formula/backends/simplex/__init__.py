"""An exact simplex method for the check loss, compiled by numba when it is first needed."""

from __future__ import annotations

from ...core.arrays import Floats, Ints
from ...core.problem import Problem
from ..engine import Engine, Offer, Vertex


def _start(problem: Problem, vertex: Vertex | None) -> Engine:
    from .driver import Simplex
    from .window import OnWindow

    return Simplex(problem, vertex) if problem.x.is_dense else OnWindow(Simplex, problem, vertex)


def _start_with_ridge(problem: Problem, vertex: Vertex | None) -> Engine:
    from .driver import RidgeSimplex
    from .window import OnWindow

    if problem.x.is_dense:
        return RidgeSimplex(problem, vertex)
    return OnWindow(RidgeSimplex, problem, vertex)


def _screen(problem: Problem, spans: Ints, centres: Floats) -> Floats:
    from .one_variable import utilities

    return utilities(problem, spans, centres)


OFFER = Offer(
    "simplex",
    takes=lambda demands: demands.is_linear_program,
    start=_start,
    frees_the_gil=True,
    screen=_screen,
)

RIDGE_OFFER = Offer(
    "simplex",
    takes=lambda demands: (
        demands.loss.is_piecewise_linear and demands.ridge and not demands.euclidean
    ),
    start=_start_with_ridge,
    frees_the_gil=True,
)
