"""A choice among the fits of a path, as the steps of a rule hand it on."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ...backends import Backend
from ...core.arrays import Floats, Mask
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...formula.options import PathOptions
from ...parallel import Runner
from ..blend.mixture import Blend
from ..path.tuning import Path, tau_sets
from .scan_setup import ScanSetup


@dataclass(frozen=True)
class Selection:
    """The fit so far, and what a step needs to revise it.

    Attributes
    ----------
    setup
        The data and the candidates.
    penalty, path
        The fit, with each tau's choice.
    options, backend, runner
        The rule and its level, and the means to fit another path.
    emptied
        The positions of the taus whose model was emptied as noise.
    passing
        Marks the (tau, candidate) pairs that pass the test, even if they could not be admitted.
    notes
        The steps' warnings.
    blend
        If the path is that of a blend, what this is made of.
    """

    setup: ScanSetup
    penalty: Penalty
    path: Path
    options: PathOptions
    backend: Backend
    runner: Runner
    emptied: tuple[int, ...] = ()
    passing: Mask | None = None
    notes: tuple[str, ...] = ()
    blend: Blend | None = None

    @property
    def problem(self) -> Problem:
        """What was fitted."""
        return self.setup.design.problem

    @property
    def coef(self) -> Floats:
        """The chosen (tau, column) coefficients."""
        return self.path.best(len(self.penalty.group))

    @property
    def tau_sets(self) -> list[list[int]]:
        """The positions of the taus that share a lambda."""
        return tau_sets(self.problem, self.penalty)

    def named(self, taus: list[int]) -> str:
        """Name some positions along tau, for a warning."""
        return f"tau={', '.join(str(self.problem.loss.labels[t]) for t in taus)}"

    def noting(self, *notes: str) -> Selection:
        """Return the selection with some more warnings."""
        return replace(self, notes=(*self.notes, *notes))
