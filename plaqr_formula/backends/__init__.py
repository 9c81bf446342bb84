"""One convex problem to its certified solution."""

from .ceiling import has_run_away
from .choice import Backend, choose_engines
from .drafts import Replay, largest_excess
from .engine import Demands, Unsolved, Vertex
from .refits import Refits
from .solver import Solver, fit_freely
from .subproblem import Subproblem
from .working_set import ENTRY_TOLERANCE, grown

__all__ = [
    "ENTRY_TOLERANCE",
    "Backend",
    "Demands",
    "Refits",
    "Replay",
    "Solver",
    "Subproblem",
    "Unsolved",
    "Vertex",
    "choose_engines",
    "fit_freely",
    "grown",
    "has_run_away",
    "largest_excess",
]
