"""Choose the rows that an engine works on: among many, a band of those near the fit.

These choices decide only the speed. The certificate judges each answer on all the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..core.problem import Cost, Problem
from ..errors import PlaqrError
from .engine import NO_ROW, Unsolved, Vertex
from .far_rows import ON_EITHER_SIDE, FarRows, distances

MANY_ROWS = 4000
_CALM = 0.4  # a move of this share of the band's half-width leaves room for more
_MOST_MISSES = 2
_MISSES = 0.05  # about the share of draws that may leave their band, and be solved alone

# Returns the (1, column) coefficients and the vertex under a cost, on about so many random rows.
SampleFit = Callable[[Cost, int], tuple[Floats, Vertex | None]]


def suits(problem: Problem) -> bool:
    """Whether bands can stand for a problem, and are likely to be faster."""
    is_plain = len(problem.loss) == 1 and problem.loss.is_piecewise_linear
    return is_plain and not problem.constrained and problem.x.is_dense and problem.n >= MANY_ROWS


class RowBand(NamedTuple):
    """The rows near one fit.

    Attributes
    ----------
    far
        The other rows.
    centre, start
        That fit's (1, column) coefficients, and a vertex that rests on rows of the band.
    half_width
        About how far the band extends to each side, in units of the response.
    """

    far: FarRows
    centre: Floats
    start: Vertex | None
    half_width: float


class BandSearch:
    """Moves a band as the fit to a ``problem`` moves, from the coefficients ``last`` if known."""

    def __init__(self, problem: Problem, last: Floats | None = None) -> None:
        self._problem, self.last, self._is_calm = problem, last, last is not None
        self._band: RowBand | None = None
        self._size = 0
        self._missed: tuple[Ints, ...] = ()  # the rows that have crossed each band of this try
        # After bands have failed, all the rows take some solves, and more of them each time.
        self._failures = self._waiting = 0

    def to_try(self, cost: Cost, vertex: Vertex | None, fit_sample: SampleFit) -> Iterator[RowBand]:
        """Yield a band round the last answer and its ``vertex``, then wider ones round samples'."""
        used = cost.free() if self.last is None else cost.free() | (self.last != 0)
        columns, n = int(used.sum()), self._problem.n
        size, most = _band_size(self._problem, columns), n // 3
        self._waiting -= 1
        # A model that is too large for a sample can still move little enough for a band.
        if self._waiting >= 0 or not (size < most or (self._is_calm and 8 * columns < most)):
            return
        if self._is_calm and self.last is not None:
            band, self._size, self._missed = self._band, min(size, most), ()
            if band is None or np.linalg.norm(self.last - band.centre) > _CALM * band.half_width:
                band = self._around(self.last, vertex, self._size // 2, band)
            if band is not None:
                yield band
        may_sample = size < most
        with suppress(PlaqrError):  # a sample can be degenerate where the whole is not
            while may_sample and 2 * size < n:
                self._size, self._missed = size, ()
                if (band := self._around(*fit_sample(cost, size), size)) is not None:
                    yield band
                size *= 2
        self._failures += 1
        self._waiting = 2**self._failures - 1

    def after_miss(
        self, band: RowBand, coef: Floats, vertex: Vertex | None, crossed: Ints
    ) -> RowBand:
        """Return a band round an answer that some rows have ``crossed``, or raise `Unsolved`."""
        self._missed += (crossed,)
        is_near_miss = len(self._missed) <= _MOST_MISSES and len(crossed) <= self._size / 2
        if not is_near_miss or (moved := self._around(coef, vertex, self._size, band)) is None:
            raise Unsolved("the fit has left the band")
        return moved

    def note(self, coef: Floats, band: RowBand | None) -> None:
        """Remember an answer, and the band that gave it. None stands for all the rows."""
        if band is None:
            self._is_calm = True
        else:
            self._failures = 0
            if self.last is not None:
                self._is_calm = bool(np.linalg.norm(coef - self.last) < _CALM * band.half_width)
        self.last, self._band = coef, band

    def _around(
        self, coef: Floats, start: Vertex | None, size: int, earlier: RowBand | None = None
    ) -> RowBand | None:
        """Return the band of ``size`` rows nearest to a fit, or None if ties make it too large.

        It also holds the rows of the vertex ``start``, and those that have been missed. An
        ``earlier`` band may have the residuals at hand.
        """
        problem, n = self._problem, len(self._problem.y)
        residual = (problem if earlier is None else earlier.far).residual(coef)[0]
        distance = distances(problem, residual)
        some = distance[:: max(n // 20_000, 1) | 1]
        is_near = distance <= np.partition(some, at := size * len(some) // n)[at] + ON_EITHER_SIDE
        for rows in self._missed:
            is_near[rows] = True
        if start is not None:
            is_near[start.rows[start.rows != NO_ROW]] = True
        if 1.5 * len(rows := np.flatnonzero(is_near)) > problem.n:
            return None
        half_width = 2 * float(np.median(np.abs(residual[rows[:: len(rows) // 500 + 1]])))
        return RowBand(FarRows(problem, rows, residual < 0), coef, start, half_width)


def shared_rows(problem: Problem, coef: Floats, start: Vertex, drawn: Floats | None) -> Ints | None:
    """Return a band round a fit and its vertex for bootstrap draws, or None if it saves too little.

    Some (draw, column) fits that were ``drawn`` show how far each row's fit moves, whatever the
    clusters and the errors. That takes a few sqrt(n p) rows. Without any, the band is a guess.
    """
    residual = problem.residual(coef)[0]
    if drawn is None:
        distance = distances(problem, residual)
        size = min(_band_size(problem, coef.size), problem.n - 1)
        is_near = distance <= np.partition(distance, size)[size] + ON_EITHER_SIDE
    else:
        moves = problem.x.combine(np.asarray(np.linalg.qr(drawn - coef, mode="r")))
        # About sqrt(n p) rows lie within a standard error, and each may be the one that crosses.
        errors = -special.stdtrit(len(drawn), _MISSES / np.sqrt(problem.n * coef.size))
        reach = errors * np.sqrt(np.einsum("ij,ij->j", moves, moves) / len(drawn))
        is_near = np.abs(residual) + problem.without_weight <= reach + ON_EITHER_SIDE
    is_near[start.rows[start.rows != NO_ROW]] = True
    rows = np.flatnonzero(is_near)
    return rows if problem.n - len(rows) >= max(problem.n / 3, MANY_ROWS / 4) else None


def _band_size(problem: Problem, columns: int) -> int:
    """Return a number of rows such that a band of it will hold the fit to a sample of it."""
    lower, upper = (bound[0, :: len(problem.y) // 100 + 1] for bound in problem.slope_bounds)
    deviation = max(np.sqrt(np.abs(lower * upper).mean()), 0.2)  # of a row's slope
    return int((6 * deviation * problem.n) ** (2 / 3) * (columns + 2) ** (1 / 3))
