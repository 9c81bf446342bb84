"""Give the simplex a dense copy of only those columns that it works on."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from ...core.arrays import Ints, Mask
from ...core.problem import Cost, Problem
from ..engine import Proposal, Vertex, renumbered
from .driver import Simplex


class OnWindow:
    """A simplex of some ``kind`` on a window of a problem's columns, at the vertex ``start``.

    The window moves when the working set leaves it.
    """

    breadth, spare = 200, 0.5  # each round of a working set costs a pass over a large matrix

    def __init__(self, kind: type[Simplex], problem: Problem, start: Vertex | None) -> None:
        self.tolerance, self._kind = kind.tolerance, kind
        self._problem, self._window, self._start = problem, problem, start
        self._every = np.arange(problem.x.shape[1])
        self._columns: Ints = self._every[:0]
        self._engine: Simplex | None = None

    def fork(self) -> OnWindow:
        """Return an engine at the same vertex."""
        twin = copy(self)
        twin._engine = self._engine and self._engine.fork()
        return twin

    @property
    def vertex(self) -> Vertex | None:
        """The vertex, in the slots of the whole problem."""
        if self._engine is None:
            return self._start
        return renumbered(self._engine.vertex, self._columns, self._every)

    def solve(self, cost: Cost, working: Mask) -> Proposal:
        """Minimize over the working set."""
        needed = np.flatnonzero(working.any(axis=0))
        if self._engine is None or not np.isin(needed, self._columns).all():
            vertex, width = self.vertex, len(self._every)
            active = needed if vertex is None else vertex[0] % width
            at_hand = None if self._engine is None else (self._window.x, self._columns)
            self._columns = np.unique([0, *needed, *active])  # the kernels need some column
            start = renumbered(vertex, self._every, self._columns)
            self._window = self._problem.within(self._columns, at_hand)
            self._engine = self._kind(self._window, start)
        ridge = None if cost.ridge is None else cost.ridge[:, self._columns]
        found = self._engine.solve(
            Cost(cost.l1[:, self._columns], ridge), working[:, self._columns]
        )
        coef = np.zeros(working.shape)
        coef[:, self._columns] = found.coef
        return replace(found, coef=coef)
