"""A small dense problem that an engine solves in place of a large one, and the maps between."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Ints, Mask
from ..core.problem import Cost, Problem
from ..core.tolerances import ZERO_RESIDUAL
from .engine import NO_ROW, Engine, Proposal, Unsolved, Vertex
from .far_rows import FarRows


@dataclass(frozen=True)
class Subproblem:
    """The ``problem`` on some of the columns, or some of the rows, of a ``whole``.

    Attributes
    ----------
    columns
        Its rising columns. The others are held at zero.
    far
        The rows that it leaves out, if any. Its last row is their sum, each times its dual, and so
        has their loss and gradient as long as none changes sides (Portnoy and Koenker 1997).
    """

    whole: Problem
    problem: Problem
    columns: Ints
    far: FarRows | None = None

    @classmethod
    def whole_of(cls, problem: Problem) -> Subproblem:
        """Return the one that leaves nothing out."""
        return cls(problem, problem, np.arange(problem.x.shape[1]))

    def on_columns(self, columns: Ints) -> Subproblem:
        """Return the one on a dense copy of some columns of the whole. This one's are reused."""
        window = self.whole.within(columns, (self.problem.x, self.columns))
        return Subproblem(self.whole, window, columns)

    def without(self, far: FarRows) -> Subproblem:
        """Return the one in which some rows of the whole are summed."""
        near, sums = far.near, slice(len(far.rows), None)
        near.x.take()[sums] = far.gradient
        y, w, lower, upper = (values.copy() for values in (near.y, near.w, *near.slope_bounds))
        # A sum's loss is its residual, in its own draw alone. Its kink keeps the problem bounded.
        y[sums], w[sums], upper[:, sums] = far.level, 1.0, np.eye(len(upper))
        lower[:, sums] = -upper[:, sums]
        band = replace(near, y=y, w=w, row_bounds=(lower, upper), censoring=None)
        return replace(self, problem=band, far=far)

    @property
    def _has_all_columns(self) -> bool:
        return len(self.columns) == self.whole.x.shape[1]

    def holds(self, working: Mask) -> bool:
        """Whether it has every column of a (tau, column) working set."""
        return self._has_all_columns or working[:, self.columns].sum() == working.sum()

    def inward(self, vertex: Vertex | None) -> Vertex | None:
        """Return a vertex of the whole as one of this, which must have its rows and columns."""
        if vertex is None:
            return None
        (tau, column), rows = np.divmod(vertex.slots, self.whole.x.shape[1]), vertex.rows
        if self.far is not None:
            rows = np.where(rows == NO_ROW, NO_ROW, np.searchsorted(self.far.rows, rows))
        slots = tau * len(self.columns) + np.searchsorted(self.columns, column)
        return Vertex(slots, rows, vertex.coef)

    def outward(self, vertex: Vertex | None) -> Vertex | None:
        """Return a vertex of this as one of the whole, or None if it rests on the summed row."""
        if vertex is None or (self.far is not None and len(self.far.rows) in vertex.rows):
            return None
        (tau, column), rows = np.divmod(vertex.slots, len(self.columns)), vertex.rows
        if self.far is not None:
            rows = np.where(rows == NO_ROW, NO_ROW, self.far.rows[rows])
        return Vertex(tau * self.whole.x.shape[1] + self.columns[column], rows, vertex.coef)

    def solve(self, engine: Engine, cost: Cost, working: Mask) -> Proposal:
        """Have an engine on this minimize the whole's ``cost``, and propose that for the whole."""
        if self._has_all_columns:
            found = engine.solve(cost, working)
        else:
            found = engine.solve(cost.on_columns(self.columns), working[:, self.columns])
            coef = np.zeros(working.shape)
            coef[:, self.columns] = found.coef
            found = replace(found, coef=coef)
        if self.far is None:
            return found
        if self.far.loss(found.coef)[0] < ZERO_RESIDUAL:
            raise Unsolved("the fit ran on until it met the summed row")
        dual = np.append(found.dual[0, :-1], 0.0)  # the certificate has its own sum
        return replace(found, dual=dual[None], far=self.far)
