"""An interior-point method for the check loss, with Euclidean group norms or many levels."""

from ..engine import Demands, Offer
from .central_path import InteriorPoint


def _takes(demands: Demands) -> bool:
    return demands.loss.is_piecewise_linear and demands.euclidean and not demands.constrained


def _takes_levels(demands: Demands) -> bool:
    is_plain = not demands.euclidean and not demands.constrained
    return demands.loss.is_piecewise_linear and demands.many_levels and is_plain


OFFER = Offer("interior-point", _takes, lambda problem, vertex: InteriorPoint(problem))
SPARSE_OFFER = Offer(
    "sparse-interior-point", _takes_levels, lambda problem, vertex: InteriorPoint(problem, True)
)
