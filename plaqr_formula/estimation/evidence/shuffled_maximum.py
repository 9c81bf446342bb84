"""The single-step max-T adjustment of Westfall and Young (1993), by shuffling the scores."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ...core.arrays import Floats, Mask
from .calibration import Directions, NullDraws
from .calibration.dependence import DRAWS
from .calibration.tails import by_moments
from .null_model import NullModel
from .score_test import Tests, as_strength

_TIE = 1e-4  # a shuffle this close to the data ties with it, in spite of its rounding
FINEST = 1 / (DRAWS + 1)  # the least p-value that shuffling can show


class ShuffledMaximum:
    """The law of the strongest statistic among the candidates of a ``null`` model."""

    def __init__(self, null: NullModel) -> None:
        self._null, self._count = null, len(null.candidates)
        # The shuffles fill these in: each draw's greatest strength, and each form's moments.
        self._largest, self._moments = np.full(DRAWS, -np.inf), np.zeros((3, self._count))
        self._is_finished = False

    def adjusted(self, tests: Tests) -> Floats:
        """Return, for each test, the chance that any candidate would be as strong by chance.

        Below the finest p-value that the shuffles can show, Bonferroni's bound takes over.
        """
        bound, is_sure = np.nan_to_num(tests.p_value * self._count, nan=1.0), self._is_sure(tests)
        if is_sure.all():
            return bound
        self._finish()
        beaten = DRAWS - np.searchsorted(np.sort(self._largest), tests.strength - _TIE)
        shuffled = (beaten + 1) / (DRAWS + 1)
        adjusted = np.where(is_sure | (beaten == 0), np.minimum(bound, FINEST), shuffled)
        return np.fmax(adjusted, tests.p_value)

    def passes(self, test: Tests, alpha: float) -> bool:
        """Whether one test passes. A sure one takes no shuffles, and a weak one few."""
        if not self._is_sure(test)[0]:
            for _ in self._shuffle():
                if (self._largest >= test.strength[0] - _TIE).sum() > alpha * DRAWS + 1:
                    return False
        return bool(self.adjusted(test)[0] <= alpha)

    def p_values_of_forms(self, tests: Tests, forms: Mask) -> Floats:
        """Return the p-values of the chi-squared ``forms`` among the tests of every candidate."""
        self._finish()
        shrunk = tests.statistic[forms] * self._null.test.residual_share
        return by_moments(shrunk, tests.df[forms], self._moments[:, forms])

    def _is_sure(self, tests: Tests) -> Mask:
        return (tests.p_value * self._count < FINEST) & (tests.df == 1)

    def _finish(self) -> None:
        for _ in self._shuffle():
            pass

    def _shuffle(self) -> Iterator[None]:
        """Find the greatest strength of any candidate in each shuffle, pausing after each batch."""
        if self._is_finished:
            return
        self._moments[:] = 0.0  # an earlier pass may have been left unfinished
        null, done = self._null, 0
        for batch in null.candidates.dependence.draws(null.whitened_scores):
            draws, size = null.sized(batch), batch.shape[1]
            top, done = self._largest[done : done + size], done + size
            inside = (each.directions for each in null.inside)
            for directions in chain(null.outside(null.others), inside):
                np.maximum(top, self._strongest(directions, draws), out=top)
                yield
        self._is_finished = True

    def _strongest(self, directions: Directions, draws: NullDraws) -> Floats:
        """Return the greatest strength in each draw, and add to the forms' moments."""
        squares = draws.forms(directions)
        df, top = directions.rank * draws.taus, np.full(len(squares), -np.inf)
        for value in np.unique(df[df > 0]).tolist():
            alike = squares if (df == value).all() else squares[:, df == value]
            top = np.maximum(top, as_strength(alike.max(axis=1), np.array(value)))
            if value > 1:
                forms = alike * np.float32(self._null.test.residual_share)
                powers = [
                    power.sum(axis=0) for power in (forms, forms * forms, forms * forms * forms)
                ]
                self._moments[:, directions.candidates[df == value]] += np.array(powers) / DRAWS
        return top
