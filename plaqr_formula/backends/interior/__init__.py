"""An interior-point method for the check loss with Euclidean group norms."""

from ..engine import Demands, Offer
from .central_path import InteriorPoint


def _takes(demands: Demands) -> bool:
    return demands.loss.is_piecewise_linear and demands.euclidean and not demands.constrained


OFFER = Offer("interior-point", _takes, start=lambda problem, vertex: InteriorPoint(problem))
