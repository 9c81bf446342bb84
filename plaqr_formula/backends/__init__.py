"""One convex problem to its certified solution."""

from .choice import Backend, choose_engines
from .engine import Demands, Vertex
from .solver import Solver, fit_freely

__all__ = ["Backend", "Demands", "Solver", "Vertex", "choose_engines", "fit_freely"]
