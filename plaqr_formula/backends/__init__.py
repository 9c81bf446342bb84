"""One convex problem to its certified solution."""

from .solver import Backend, Solver

__all__ = ["Backend", "Solver"]
