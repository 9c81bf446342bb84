"""Test each candidate given a null model, and adjust for the number of candidates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...parallel import Runner
from .calibration import Directions
from .candidates import Candidates
from .effect_sizes import EffectSizes
from .gaussian_maximum import GaussianMaximum
from .null_model import NullModel
from .score_test import ScoreTest, Tests, directions_of, joined
from .shuffled_maximum import FINEST, ShuffledMaximum


class AdjustedTests:
    """The tests of every candidate given one model. The arguments are those of `NullModel`."""

    def __init__(
        self, candidates: Candidates, chosen: Iterable[int] = (), scores: Floats | None = None
    ) -> None:
        self.null = NullModel(candidates, chosen, scores)
        self.candidates, self.chosen = candidates, self.null.chosen

    @cached_property
    def maximum(self) -> ShuffledMaximum | GaussianMaximum:
        """The law of the strongest statistic, which adjusts the p-values."""
        return (GaussianMaximum if self.candidates.is_gaussian else ShuffledMaximum)(self.null)

    def inside(self, *, p_values: bool = False, effects: bool = False) -> Tests:
        """Test each chosen candidate, given the others. Chi-squared forms may lack a p-value."""
        return joined(
            [
                _Tester.of(self.null, residual, scores, p_values, effects)(directions)
                for directions, residual, scores in self.null.inside
            ]
        )

    def everything(
        self, *, p_values: bool = False, effects: bool = False, outside: Tests | None = None
    ) -> Tests:
        """Test every candidate, in order. P-values of chi-squared forms bring on the shuffles.

        ``effects`` puts the estimates on the response's scale. ``outside`` is the result of
        `outside_tests`, if that is known.
        """
        outside = outside or outside_tests([self], Runner(), p_values=p_values, effects=effects)[0]
        order = np.arange(len(outside.df))
        order[self.chosen] = len(order) + np.arange(len(self.chosen))
        tests = joined([outside, self.inside(p_values=p_values, effects=effects)], order)
        if p_values and isinstance(self.maximum, ShuffledMaximum) and (forms := tests.df > 1).any():
            tests.p_value[forms] = self.maximum.p_values_of_forms(tests, forms)
        return tests

    def passes(self, candidate: int, alpha: float) -> bool:
        """Whether one candidate's adjusted p-value is at most ``alpha``."""
        null = self.null
        if candidate in self.chosen:
            directions, _, scores = null.inside[int(np.searchsorted(self.chosen, candidate))]
        else:
            directions, scores = next(null.outside(np.array([candidate]))), null.scores
        test = null.test(directions, scores, p_values=True)
        if alpha >= FINEST or not np.isnan(test.p_value[0]):
            return self.maximum.passes(test, alpha)
        # Only its own p-value can go that low, and a form's comes with those of all the rest.
        return self.maximum.passes(test, FINEST) and bool(
            self.maximum.adjusted(self.everything(p_values=True))[candidate] <= alpha
        )

    @cached_property
    def _strength(self) -> Floats:
        """The strength of every candidate as if it were outside. It takes a pass over the data."""
        return outside_tests([self], Runner())[0].strength

    def strongest_outside(self, alpha: float, allowed: Mask | None = None) -> int | None:
        """Return the strongest candidate outside the model, if it passes at ``alpha``.

        ``allowed`` marks those to choose from. By default all are.
        """
        strength = np.where(True if allowed is None else allowed, self._strength, -np.inf)
        strength[self.chosen] = -np.inf
        best = int(strength.argmax())
        return best if strength[best] > -np.inf and self.passes(best, alpha) else None


def share_maxima(models: Sequence[AdjustedTests]) -> None:
    """Let neighbours among some ``models`` that have one Gaussian law draw it only once."""
    for before, model in pairwise(models):
        first, second = before.maximum, model.maximum
        if isinstance(first, GaussianMaximum) and first.is_like(second):
            model.maximum = first


def outside_tests(
    models: Sequence[AdjustedTests],
    runner: Runner,
    *,
    p_values: bool = False,
    effects: bool = False,
) -> list[Tests]:
    """Test every candidate as if it were outside each of some ``models``, in one pass.

    The models share their data and their candidates. ``runner`` distributes the pass, and the rest
    is as in `AdjustedTests.everything`.
    """
    candidates, nulls = models[0].candidates, [model.null for model in models]
    testers = [_Tester.of(null, null.residual, null.scores, p_values, effects) for null in nulls]
    found, order = candidates.map(partial(_test_block, testers), np.arange(len(candidates)), runner)
    return [joined([tests[at] for tests in found], order) for at in range(len(models))]


class _Tester(NamedTuple):
    """Tests directions against the scores of one fit. It can be sent to where the data are."""

    test: ScoreTest
    scores: Floats
    p_values: bool
    sizes: EffectSizes | None

    @classmethod
    def of(
        cls, null: NullModel, residual: Floats, scores: Floats, p_values: bool, effects: bool
    ) -> _Tester:
        return cls(null.test, scores, p_values, null.effect_sizes(residual) if effects else None)

    def __call__(self, directions: Directions) -> Tests:
        tests = self.test(directions, self.scores, self.p_values)
        return self.sizes(self.test, directions, tests) if self.sizes else tests


def _test_block(testers: list[_Tester], which: Ints, x: Floats, widths: Ints) -> list[Tests]:
    """Return the tests of a `Candidates.block` by each of some ``testers``."""
    every = directions_of([tester.test for tester in testers], which, x, widths)
    return [tester(directions) for tester, directions in zip(testers, every, strict=True)]
