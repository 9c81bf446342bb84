"""An interior-point method for the check loss, with Euclidean group norms or many levels.

numba compiles it when it is first needed.
"""

from __future__ import annotations

from ...core.problem import Problem
from ..engine import Demands, Engine, Offer, Vertex


def _takes(demands: Demands) -> bool:
    return demands.loss.is_piecewise_linear and demands.euclidean and not demands.constrained


def _takes_levels(demands: Demands) -> bool:
    is_plain = not demands.euclidean and not demands.constrained
    return demands.loss.is_piecewise_linear and demands.many_levels and is_plain


def _start(problem: Problem, vertex: Vertex | None) -> Engine:
    from .dense_newton import DenseNewton
    from .interior_point import InteriorPoint

    return InteriorPoint(problem, DenseNewton)


def _start_on_levels(problem: Problem, vertex: Vertex | None) -> Engine:
    from .interior_point import InteriorPoint
    from .sparse_newton import SparseNewton

    return InteriorPoint(problem, SparseNewton)


OFFER = Offer("interior-point", _takes, _start, frees_the_gil=True)
SPARSE_OFFER = Offer("sparse-interior-point", _takes_levels, _start_on_levels)
