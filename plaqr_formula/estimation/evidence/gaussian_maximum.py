"""The max-T adjustment without shuffles, from a Gaussian law with the statistics' correlations.

Each test keeps its own p-value, which allows for skewed and rare columns, and the law says only how
often tests pass together. The chance that any passes is Bonferroni's bound times the mean of 1 / S,
where S counts those that pass given that a random one does (Owen, Maximov and Chertkov 2019).
So the result is never above that bound, and is about as precise far out in the tail as near it.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse, special

from ...core.arrays import Floats, Ints
from ...core.tolerances import TINY
from ...parallel import Runner
from .calibration.dependence import DRAWS
from .null_model import NullModel
from .score_test import ScoreTest, Tests, orthonormal
from .shuffled_maximum import FINEST

_MOST_COLUMNS = 2048  # of more, only evenly spaced runs of neighbours are drawn
_RUNS, _RUN = 16, 32  # their number, and the columns in each
_SKETCHED_ROWS = 1024  # these give a correlation to 0.03, and a strong one far more closely
_LEVELS = 12  # the p-values between which the adjustment is interpolated


class GaussianMaximum:
    """The law of the least p-value among the candidates of a ``null`` model."""

    def __init__(self, null: NullModel) -> None:
        self._null, self._count = null, len(null.candidates)
        scores = null.whitened_scores
        self._taus, self._correlation = len(scores), null.candidates.dependence.correlation(scores)

    def is_like(self, other: object) -> bool:
        """Whether another model of the same candidates has this law, as other taus often do."""
        if not isinstance(other, GaussianMaximum):
            return False
        mine, theirs = (
            (law._taus, law._correlation, law._null.chosen.tolist()) for law in (self, other)
        )
        return mine == theirs and self._null.test.leaves_the_same(other._null.test)

    def adjusted(self, tests: Tests) -> Floats:
        """Return, for each test, the chance that any candidate would have so small a p-value.

        Below the finest p-value that shuffles could show, it is Bonferroni's bound, as with them.
        """
        p, bound = tests.p_value, np.minimum(tests.p_value * self._count, 1.0)
        if (bound <= FINEST).all():
            return bound
        levels, chances = np.log(self._chances)
        chance = np.exp(np.interp(np.log(np.maximum(p, TINY)), levels, chances))
        return np.minimum(np.maximum(chance, np.maximum(p, FINEST)), bound)

    def passes(self, test: Tests, alpha: float) -> bool:
        """Whether one test passes. Mostly its p-value, or Bonferroni's bound, settles that."""
        if test.p_value[0] * self._count <= alpha:
            return True
        return bool(max(test.p_value[0], FINEST) <= alpha and self.adjusted(test)[0] <= alpha)

    @cached_property
    def _chances(self) -> tuple[Floats, Floats]:
        """Some rising p-values, and a bound on the chance that any candidate is under each."""
        null, levels = self._null, np.geomspace(FINEST / self._count, 1, _LEVELS)
        widths = null.candidates.groups.widths
        # Those in the model, and those that would fill a run, count as independent.
        pool = null.others[widths[null.others] <= _RUN]
        effective = np.full(_LEVELS, float(self._count - len(pool)))
        if len(pool):
            sample = _in_runs(pool, float(widths[pool].mean()))
            # A stretch between two runs may hold independent candidates that no run has seen.
            unseen = (len(pool) - len(sample)) / _RUNS
            effective += self._effective(sample, levels) * len(pool) / len(sample) + unseen
        return levels, np.maximum.accumulate(levels * effective)

    def _effective(self, sample: Ints, levels: Floats) -> Floats:
        """Return the number of tests for which Bonferroni's bound is exact, at some levels."""
        candidates = self._null.candidates
        task = partial(_sketched, self._null.test, self._correlation)
        found, order = candidates.map(task, sample, Runner())
        blocks = [block for part in found for block in part]
        if not (blocks := [blocks[at] for at in order if blocks[at].size]):
            return np.zeros(len(levels))
        rng = np.random.default_rng(candidates.dependence.seed)
        return len(blocks) * _mean_reciprocal(blocks, self._taus, levels, rng)


def _in_runs(pool: Ints, width: float) -> Ints:
    """Return all the candidates of a ``pool``, or of a large one some runs of neighbours."""
    if len(pool) * width <= _MOST_COLUMNS:
        return pool
    starts = np.arange(_RUNS) * len(pool) // _RUNS
    return pool[(starts[:, None] + np.arange(int(_RUN / width))).ravel()]


def _sketched(
    test: ScoreTest, correlation: float, positions: Ints, x: Floats, widths: Ints
) -> list[Floats]:
    """Return each candidate's orthonormal vectors, on few rows but with about the same angles.

    Every row is added, with a random sign, to one of the few (Clarkson and Woodruff 2013). A sample
    of the rows would instead miss those that a rare column rests on.
    """
    directions, dependence = test.outside(positions, x, widths), test.calibration.dependence
    root = dependence.covariance_root(directions.vectors, correlation)
    rng, rows = np.random.default_rng(dependence.seed), len(root)
    # Signs that are not all of one size cannot cancel exactly.
    signs = rng.choice([-1.0, 1.0], rows) * rng.uniform(0.99, 1.01, rows)
    places = rng.permutation(rows) % _SKETCHED_ROWS, np.arange(rows)
    sketch = sparse.csr_array((signs, places)) @ root
    sketch /= np.maximum(np.linalg.norm(sketch, axis=0), TINY)
    blocks = (
        sketch[:, a : a + rank] for a, rank in zip(directions.starts, directions.rank, strict=True)
    )
    return [orthonormal(block) if block.shape[1] > 1 else block for block in blocks]


def _mean_reciprocal(
    blocks: list[Floats], taus: int, levels: Floats, rng: np.random.Generator
) -> Floats:
    """Return the mean of 1 / S at each level, where S counts the ``blocks`` that pass together.

    In each draw one block's statistics are stretched until it passes, and the others follow by
    their regression on these. So each chi-squared form is a quadratic in the stretch.
    """
    ranks = np.array([block.shape[1] for block in blocks])
    vectors: Any = np.hstack(blocks).astype(np.float32)
    if len(vectors) > 2 * vectors.shape[1]:  # a triangle has the same angles, and takes fewer draws
        vectors = np.linalg.qr(vectors, mode="r")
    forced, draws = np.arange(DRAWS) * len(blocks) // DRAWS, np.arange(DRAWS)
    rows, columns = np.nonzero(forced[:, None] == np.repeat(np.arange(len(blocks)), ranks))
    gram, terms = vectors.T @ vectors, np.zeros((3, DRAWS, ranks.sum()), np.float32)
    for _ in range(taus):
        z = rng.standard_normal((DRAWS, len(vectors)), np.float32) @ vectors
        pull = sparse.csr_array((z[rows, columns], (rows, columns)), z.shape) @ gram
        for term, product in zip(terms, (z * z, 2 * z * pull, pull * pull), strict=True):
            term += product
    if len(blocks) < ranks.sum():
        terms = np.add.reduceat(terms, np.cumsum(ranks) - ranks, axis=2)
    (constant, linear, square), means = terms, []
    df, kind = np.unique(ranks * taus, return_inverse=True)
    beyond = (rng.permutation(DRAWS) + 0.5) / DRAWS  # how far past the level the forced one lies
    for level in levels:
        target = special.chdtri(df[kind[forced]], level * beyond)
        size = np.maximum(constant[draws, forced], np.float32(1e-20))
        stretch = (np.sqrt(target / size) - 1).astype(np.float32)[:, None]
        critical = special.chdtri(df, level).astype(np.float32)[kind]
        passing = (square * stretch + linear) * stretch + constant >= critical
        means.append(np.mean(1 / np.maximum(np.count_nonzero(passing, axis=1), 1)))
    return np.array(means)
