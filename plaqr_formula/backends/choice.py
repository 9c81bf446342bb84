"""Decide which engines get a problem, and in what order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from . import active_set, cvxpy, interior, simplex
from .engine import Demands, Offer

# The library's own engines, the preferred first. CVXPY follows them, and takes everything.
_OWN = (interior.SPARSE_OFFER, simplex.OFFER, simplex.RIDGE_OFFER, interior.OFFER, active_set.OFFER)


@dataclass(frozen=True)
class Backend:
    """The options ``backend`` and ``solver``."""

    name: str = "auto"
    solver: str | None = None

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left the choice of engines to the library."""
        return self.name != "cvxpy" and self.solver is None


@lru_cache(maxsize=256)
def choose_engines(demands: Demands, backend: Backend) -> tuple[Offer, ...]:
    """Return the engines to try in turn, until one's answer is certified."""
    offers = cvxpy.offers(demands, backend.solver)
    if backend.is_automatic:
        offers = [*_OWN, *offers]
    return tuple(offer for offer in offers if offer.takes(demands))
