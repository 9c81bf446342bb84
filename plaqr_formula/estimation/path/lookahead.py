"""Draft a stretch of the path on a window of columns, so that one pass can certify it all.

With very many columns, nearly all the time would go to the pass over them that certifies each
solve. The window decides only the speed: a draft counts once backends/drafts.py has certified it
against the whole problem.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...backends import (
    ENTRY_TOLERANCE,
    Demands,
    Replay,
    Solver,
    Subproblem,
    Unsolved,
    grown,
    largest_excess,
)
from ...core.arrays import Floats, Ints
from ...core.penalties import Penalty
from ...core.problem import Solution
from .lla import Descent, Minimum

WIDE_COLUMNS, WIDE_CELLS = 3000, 5_000_000
_WINDOW, _WINDOW_CELLS = (200, 1000), 3_000_000  # the columns in a window, and the size aimed at
_MOST_CELLS = 12_000_000
_DUAL_CELLS = 5e6, 1e8  # a stretch ends when its duals fill this, more for a larger matrix
_GROWTH = 15  # or when so many more columns are in the model
_PASSES = 20  # a large model's solve reads its own columns at least so many times


def descent_for(
    solver: Solver, penalty: Penalty, lams: Floats, limit: float = np.inf
) -> Descent | Lookahead:
    """Return what will minimize a penalty down a path. The arguments are as for `Lookahead`."""
    problem, (n, width) = solver.problem, solver.problem.x.shape
    is_wide = not problem.x.is_dense or (width > WIDE_COLUMNS and n * width > WIDE_CELLS)
    # A user's constraint on the intercept bears on every column.
    suits = is_wide and penalty.kind.selects and problem.restriction is None and np.all(lams > 0)
    # A window cannot draft a fit that runs beyond the data.
    if (
        suits
        and problem.censoring is None
        and not Demands.of(problem, penalty.cost(1.0)).many_levels
    ):
        return Lookahead(solver, penalty, lams, limit)
    return Descent(solver, penalty)


class Lookahead:
    """Gives the answers of a `Descent`, having worked some lambdas ahead.

    Parameters
    ----------
    solver, penalty
        As for a `Descent`. The solver has solved nothing yet.
    lams
        The lambdas that will be asked for, in this order.
    limit
        The number of penalized columns past which the path is likely to end.
    """

    def __init__(self, solver: Solver, penalty: Penalty, lams: Floats, limit: float) -> None:
        self._problem, self._penalty, self._lams = solver.problem, penalty, lams
        self._whole = Subproblem.whole_of(self._problem)
        self._solver, self._window = solver, self._whole
        self._direct = Descent(solver, penalty)  # takes over from a faulty or outgrown window
        self._ready: deque[tuple[float, Minimum, Ints]] = deque()  # lambda, minimum, its columns
        self._size: int | None = None  # of the last model that was certified
        self._needed = penalty.admitted.any(axis=0) & ~penalty.penalized  # in every window
        self._needed[0] = True
        if self._problem.shape is not None:
            self._needed |= self._problem.shape.any(axis=0)
        self._wanted, self._limit = self._needed, limit + self._needed.sum()

    def minimize(self, lam: float) -> Minimum:
        """Return the minimum at the next lambda. Its solution's gradient is left empty."""
        while not self._ready and len(self._lams):
            self._advance()
        if self._ready:
            expected, minimum, columns = self._ready.popleft()
            assert lam == expected
            coef = np.zeros(self._problem.coef_shape)
            coef[:, columns] = minimum.solution.coef
        else:
            minimum = self._direct.minimize(lam)
            coef = minimum.solution.coef
        return replace(minimum, solution=replace(minimum.solution, coef=coef, gradient=coef[:, :0]))

    def _advance(self) -> None:
        """Draft a stretch, keep as much of it as is certified, and choose the next window."""
        drafts = self._draft()
        excess = largest_excess(self._problem, self._penalty.cost(1.0), drafts, self._lams)
        room, is_inside = self._room_for(_size_of(drafts[-1])), np.zeros(len(excess), dtype=bool)
        is_inside[self._window.columns] = True
        outside = np.where(is_inside, -np.inf, excess)
        if np.count_nonzero(outside > ENTRY_TOLERANCE) <= 5 * room:  # more are not worth reading
            self._certify(drafts, excess)
        self._lams = self._lams[len(self._ready) :]
        if self._ready or self._size is None:
            self._size = _size_of(drafts[max(len(self._ready) - 1, 0)])
        if self._ready and self._has_outgrown_the_window(self._size):
            self._solver = self._solver.moved(self._problem, self._window, self._whole)
            self._direct, self._window = Descent(self._solver, self._penalty), self._whole
            self._lams = self._lams[:0]
        elif self._ready:
            self._wanted = grown(self._needed, excess, room, ties=False)
        elif outside.max() > 0:  # the window then only grows, so that the search ends
            self._wanted = grown(is_inside, outside, room, ties=False)
        else:  # no column is missing, so the rest of the path does without a window
            self._lams = self._lams[:0]

    def _draft(self) -> list[Sequence[Solution]]:
        """Move the window, and return the steps on it at each of the next few lambdas."""
        chosen, (n, width) = self._wanted.copy(), self._problem.x.shape
        chosen[self._window.columns[self._solver.active_columns()]] = True
        columns = np.flatnonzero(self._penalty.with_companions(chosen))
        old, self._window = self._window, self._window.on_columns(columns)
        self._solver = self._solver.moved(self._window.problem, old, self._window)
        descent, drafts = Descent(self._solver, self._penalty.on_columns(columns)), []
        cells_left = np.clip(n * width / 200, *_DUAL_CELLS)
        for lam in self._lams.tolist():
            drafts.append(steps := descent.minimize(lam).steps)
            cells_left -= len(steps) * len(self._problem.loss) * n
            # The first window is a blind one, so it serves only to rank the columns.
            if self._size is None or cells_left < 0:
                break
            growth = max(min(_GROWTH, self._problem.n // 20), self._size // 4)
            if _size_of(steps) > self._size + growth or _size_of(steps[-1:]) > self._limit:
                break
        return drafts

    def _certify(self, drafts: list[Sequence[Solution]], excess: Floats) -> None:
        """Replay the ``drafts`` until one is refused. ``excess`` is their `largest_excess`."""
        window, is_read = self._window.columns, self._needed | (excess > ENTRY_TOLERANCE)
        is_read[window] |= np.vstack([step.coef for steps in drafts for step in steps]).any(axis=0)
        is_read = self._penalty.with_companions(is_read)
        columns, unread = np.flatnonzero(is_read), excess[~is_read].max(initial=0)
        problem, penalty = self._problem.within(columns), self._penalty.on_columns(columns)
        places = np.searchsorted(window, columns).clip(max=len(window) - 1)
        is_drafted = window[places] == columns
        with suppress(Unsolved):
            for lam, steps in zip(self._lams.tolist(), drafts, strict=False):
                moved = (replace(s, coef=np.where(is_drafted, s.coef[:, places], 0)) for s in steps)
                minimum = Descent(Replay(problem, moved, lam * unread), penalty).minimize(lam)
                self._ready.append((lam, replace(minimum, steps=()), columns))

    def _has_outgrown_the_window(self, size: int) -> bool:
        """Whether a pass over every column costs less than a solve of a model of some size."""
        x = self._problem.x  # the later steps of a concave penalty take too few pivots for that
        return x.is_dense and self._penalty.convex and _PASSES * size > x.shape[1]

    def _room_for(self, size: int) -> int:
        """Return how many columns the window takes round a model of some size."""
        room = max(int(np.clip(_WINDOW_CELLS // len(self._problem.y), *_WINDOW)), 4 * size)
        if self._penalty.convex or not self._problem.x.is_dense:  # a store is to save memory
            return room
        # The many steps of a large model wander among the columns, and a miss wastes them all.
        # Their pivots cost about the square of its size, beside which a wide window is cheap.
        return max(room, min(size**2 // 2, _MOST_CELLS // self._problem.n))


def _size_of(steps: Sequence[Solution]) -> int:
    """Return the most nonzero coefficients at any tau, in any of some steps."""
    return max(int(np.count_nonzero(step.coef, axis=1).max()) for step in steps)
