"""Test each candidate given a null model, and adjust for the number of candidates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...parallel import Runner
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

    def inside(self, *, p_values: bool = False) -> Tests:
        """Test each chosen candidate, given the others. Chi-squared forms may lack a p-value."""
        found, null = [], self.null
        for directions, residual, scores in null.inside:
            tests = null.test(directions, scores, p_values)
            if p_values:
                tests = null.effect_sizes(residual)(null.test, directions, tests)
            found.append(tests)
        return joined(found)

    def everything(self, *, p_values: bool = False, outside: Tests | None = None) -> Tests:
        """Test every candidate, in order. P-values of chi-squared forms bring on the shuffles.

        The effects are on the response's scale only beside ``p_values``.
        ``outside`` is the result of `outside_tests`, if that is known.
        """
        outside = outside or outside_tests([self], p_values, Runner())[0]
        order = np.arange(len(outside.df))
        order[self.chosen] = len(order) + np.arange(len(self.chosen))
        tests = joined([outside, self.inside(p_values=p_values)], order)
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

    def strongest_outside(self, alpha: float, allowed: Mask | None = None) -> int | None:
        """Return the strongest candidate outside the model, if it passes at ``alpha``.

        ``allowed`` marks those to choose from. By default all are.
        """
        strength = self.everything().strength
        strength[self.chosen] = -np.inf
        if allowed is not None:
            strength[~allowed] = -np.inf
        best = int(strength.argmax())
        return best if strength[best] > -np.inf and self.passes(best, alpha) else None


def share_maxima(models: Sequence[AdjustedTests]) -> None:
    """Let neighbours among some ``models`` that have one Gaussian law draw it only once."""
    for before, model in pairwise(models):
        first, second = before.maximum, model.maximum
        if isinstance(first, GaussianMaximum) and first.is_like(second):
            model.maximum = first


def outside_tests(models: Sequence[AdjustedTests], p_values: bool, runner: Runner) -> list[Tests]:
    """Test every candidate as if it were outside each of some ``models``, in one pass.

    The models share their data and their candidates. ``p_values`` is as in
    `AdjustedTests.everything`, and ``runner`` distributes the pass.
    """
    candidates, nulls = models[0].candidates, [model.null for model in models]
    sizes = [null.effect_sizes(null.residual) if p_values else None for null in nulls]
    jobs = [(null.test, null.scores, each) for null, each in zip(nulls, sizes, strict=True)]
    task = partial(_test_block, jobs, p_values)
    found, order = candidates.map(task, np.arange(len(candidates)), runner)
    return [joined([tests[at] for tests in found], order) for at in range(len(models))]


def _test_block(
    models: list[tuple[ScoreTest, Floats, EffectSizes | None]],
    p_values: bool,
    which: Ints,
    x: Floats,
    widths: Ints,
) -> list[Tests]:
    """Return the tests of a `Candidates.block` given each model: a test, its scores and sizes."""
    found, every = [], directions_of([test for test, _, _ in models], which, x, widths)
    for (test, scores, sizes), directions in zip(models, every, strict=True):
        tests = test(directions, scores, p_values)
        found.append(sizes(test, directions, tests) if sizes else tests)
    return found
