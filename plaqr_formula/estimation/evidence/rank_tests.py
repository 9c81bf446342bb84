"""Test each candidate, given a model, by the rank scores of that model.

A column x has the statistic ``x'd / sqrt(mean(d^2) |x~|^2)``, where d holds the scores and x~ is
what the model's columns leave of x. Its law does not involve the density of the errors. Several
columns, or several taus, take the sum of the squares of such statistics, made uncorrelated.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy import linalg, special

from ...backends import Backend, Solver
from ...core.arrays import Floats, Ints, Mask
from ...core.columns import dependent_columns
from ...core.problem import Cost
from .family import Directions, Family
from .scores import rank_scores
from .shuffles import DRAWS
from .tails import as_normal, by_kurtosis, by_moments, saddlepoint

_CELLS_PER_CHUNK = 1_000_000
_MOST_PER_CHUNK = 512  # the shuffled statistics of this many columns stay in the cache
_PROHIBITIVE = 1e6  # a cost that drives a coefficient to zero, and keeps the solver's warm start
_NEAR_NORMAL = 1.9  # nearer zero than this, the normal law is good enough
_TIE = 1e-4  # a shuffle this close to the data ties with it, in spite of its rounding
FINEST = 1 / (DRAWS + 1)  # the least p-value that shuffling can show


@dataclass(frozen=True)
class Tests:
    """The tests of some candidates. Each array runs over them.

    Attributes
    ----------
    statistic
        Signed and of variance one if ``df`` is 1, and otherwise a chi-squared form.
    df
        Its degrees of freedom; 0 if the model spans the candidate.
    strength
        The statistic on one scale for every ``df``, that of a one-sided normal test.
    p_value
        Not adjusted. It is NaN if it was not asked for, or needs the shuffles.
    """

    statistic: Floats
    df: Ints
    strength: Floats
    p_value: Floats


class Given:
    """A model, fitted without a penalty, given which every candidate is tested.

    A candidate that is in the model is tested given the rest of it.

    Parameters
    ----------
    family
        The candidates.
    chosen
        Those that are in the model.
    scores
        The (tau, row) scores, if they are not to be those of the model's own fit.
    """

    def __init__(self, family: Family, chosen: Iterable[int], scores: Floats | None = None) -> None:
        self.family, self.chosen = family, np.array(sorted(chosen), dtype=np.int64)
        problem, self._shuffles = family.problem, family.shuffles
        self._weights, self._shrinkage = family.weights, family.shrinkage
        free = family.base[~np.isin(family.base, self._shrinkage.columns)]
        columns = np.append(free, family.candidates.columns(self.chosen))
        rooted = self._values(columns) * np.sqrt(self._weights)[:, None]
        kept = np.delete(np.arange(len(columns)), dependent_columns(rooted))
        # The scores are orthogonal to the first columns. The shrunken ones follow them.
        self._rank, self.columns = len(kept), np.append(columns[kept], self._shrinkage.columns)
        basis, self._triangle = np.linalg.qr(rooted[:, kept])
        self._basis = basis / np.sqrt(self._weights)[:, None]  # orthonormal under the weights
        self._model = problem.on_columns(self.columns)
        # The user's backend does not apply, since the many small refits need the warm simplex.
        self._solver = Solver(self._model, Backend())
        self.residual, self.scores = self._fit(self._solver, np.ones(len(self.columns), bool))
        if scores is not None:
            self.scores = scores
        # The shuffles fill these in: each draw's greatest strength, and each form's moments.
        self._largest, self._moments = (
            np.full(DRAWS, -np.inf),
            np.zeros((3, len(family.candidates))),
        )
        self._is_shuffled = False

    def _values(self, columns: Ints) -> Floats:
        return self._shrinkage.of_columns(self.family.problem.x.take(columns))

    def _fit(self, solver: Solver, in_model: Mask) -> tuple[Floats, Floats]:
        """Return the (tau, row) residuals and scores of a fit on some of the model's columns."""
        problem = self._model
        if not len(in_model):
            residual = np.tile(problem.y, (len(problem.loss), 1))
            return residual, problem.loss.slopes(residual)
        costs = np.where(in_model, 0.0, _PROHIBITIVE)
        solution = solver.solve(Cost(np.tile(costs, (len(problem.loss), 1))))
        return solution.residual, rank_scores(problem, solution, in_model)

    # What is left of the candidates

    @cached_property
    def _inside(self) -> list[tuple[Directions, Floats]]:
        """For each chosen candidate, its directions and the scores of the model without it."""
        found = []
        for candidate in self.chosen.tolist():
            own = np.isin(self.columns, self.family.candidates.columns([candidate]))
            rest = np.zeros((len(self._weights), 1))
            if own.any():
                # With Z = QR, the columns of Q R^-T are what the others leave of each column.
                inverse = linalg.solve_triangular(
                    self._triangle, np.eye(self._rank)[:, own[: self._rank]], trans="T"
                )
                rest = self._basis @ (inverse / np.linalg.norm(inverse, axis=0))
            directions = self.family.directions(
                np.array([candidate]), rest, np.array([rest.shape[1]])
            )
            found.append((directions, self._fit(self._solver.fork(), ~own)[1]))
        return found

    @cached_property
    def _others(self) -> Ints:
        return np.delete(np.arange(len(self.family.candidates)), self.chosen)

    def _outside(self, others: Ints) -> Iterator[Directions]:
        """Yield the directions of some candidates that are not in the model, a chunk at a time."""
        family = self.family
        widths = family.candidates.widths[others]
        size = min(max(_CELLS_PER_CHUNK // len(self._weights), 1), _MOST_PER_CHUNK)
        cuts = np.flatnonzero(np.diff(np.cumsum(widths) // size)) + 1
        for part, own in zip(np.split(others, cuts), np.split(widths, cuts), strict=True):
            if len(part):
                x = self._values(family.candidates.columns(part))
                rest = x - self._basis @ ((self._basis.T * self._weights) @ x)
                yield self.family.directions(part, rest, own)

    # The statistics

    def null_variance(self, vectors: Floats) -> Floats:
        """Return the variance of each (row, vector) weighted sum of the first tau's scores."""
        (own,), (shared,) = self._shuffles.variances(self.scores[:1])
        sums = self._shuffles.cluster_sums(vectors)
        return own * (vectors**2).sum(axis=0) + shared * (sums**2).sum(axis=0)

    def _standardized(self, directions: Directions, scores: Floats) -> tuple[Floats, Floats]:
        """Return the (tau, vector) statistics, and the variances that the shuffles assume."""
        vectors, shuffles = directions.vectors, self._shuffles
        own, shared = self._shuffles.variances(scores)
        sums, assumed = scores @ vectors, own[:, None] + shared[:, None] * directions.clustering
        if self._model.loss.is_piecewise_linear:
            if shuffles.clusters is None:
                return sums / np.sqrt(assumed), assumed
            # Shuffling whole clusters allows for their levels, but not for slopes of their own.
            means = shuffles.cluster_sums(vectors) / shuffles.sizes[:, None]
            vectors = vectors - means[shuffles.clusters]
        # Slopes, or the unequal spread of least-squares residuals, show in the clusters' sums.
        # These only ever add to the variance: a rare column that misses every row beyond the
        # quantile would seem to have none.
        share = shuffles.cluster_sums(vectors**2)
        z, df = np.empty_like(sums), np.inf
        if shuffles.clusters is not None:
            # The number of equal clusters that a vector is worth, less one.
            df = np.maximum(share.sum(axis=0) ** 2 / ((share**2).sum(axis=0) + 1e-300) - 1, 1)
        for t, score in enumerate(scores):
            parts = shuffles.cluster_sums(vectors * score[:, None])
            parts -= share * parts.sum(axis=0) / np.maximum(share.sum(axis=0), 1e-12)
            expected = own[t] * share.sum(axis=0)
            expected += shared[t] * (shuffles.cluster_sums(vectors) ** 2).sum(axis=0)
            estimated = np.maximum((parts**2).sum(axis=0), expected)
            variance = assumed[t] + estimated - expected
            # Only the estimated part of the variance is uncertain (Satterthwaite 1946).
            uncertain = np.clip(estimated / variance, 1e-6, 1)
            z[t] = as_normal(sums[t] / np.sqrt(variance), df / uncertain**2)
        return z, assumed

    def _test(self, directions: Directions, scores: Floats, p_values: bool) -> Tests:
        """Test some candidates against (tau, row) scores."""
        scores, n = _whitened(self._shrinkage.of_scores(scores)), len(self._weights)
        z, variance = self._standardized(directions, scores)
        if n - self._rank < 3:  # the model all but passes through every row
            z = np.zeros_like(z)
        df = directions.rank * len(scores)
        square = np.add.reduceat((z**2).sum(axis=0), directions.starts)
        first = np.add.reduceat(z[0], directions.starts)
        p = np.where(df == 0, 1.0, np.nan)
        if p_values:
            # The scores are orthogonal to the model, so they vary in fewer than n directions.
            shrunk = np.abs(first) * np.sqrt(max(1 - self._rank / n, 0))
            p[df == 1] = 2 * special.ndtr(-shrunk[df == 1])
            if len(far := np.flatnonzero((df == 1) & (shrunk > _NEAR_NORMAL))):
                at, sums = directions.starts[far], self._shuffles.cluster_sums
                weights = sums(directions.vectors[:, at]) / np.sqrt(variance[0, at])
                means = sums(scores.T)[:, 0] / self._shuffles.sizes
                p[far] = saddlepoint(shrunk[far], weights, means)
        return Tests(np.where(df == 1, first, square), df, _strength(square, df), p)

    def inside(self, *, p_values: bool = False) -> Tests:
        """Test each chosen candidate, given the others. Chi-squared forms get no p-value."""
        return _joined([self._test(*own, p_values) for own in self._inside])

    def everything(self, *, p_values: bool = False) -> Tests:
        """Test every candidate, in order. P-values of chi-squared forms bring on the shuffles."""
        parts = [self._test(own, self.scores, p_values) for own in self._outside(self._others)]
        parts.append(self.inside(p_values=p_values))
        tests = _joined(parts, np.argsort(np.append(self._others, self.chosen)))
        if p_values and (forms := tests.df > 1).any():
            self._finish_shuffling()
            shrunk = tests.statistic[forms] * max(1 - self._rank / len(self._weights), 0)
            tests.p_value[forms] = by_moments(shrunk, tests.df[forms], self._moments[:, forms])
        return tests

    def against(self, scores: Floats) -> Floats:
        """Return the (vector, candidate) p-values of those outside the model, without shuffles.

        Each row of the (vector, row) ``scores`` is tested by itself.
        """
        parts, spare = [], 1 - self._rank / len(self._weights)
        for directions in self._outside(self._others):
            leverages = np.add.reduceat(directions.vectors**2, directions.starts, axis=1)
            tests = (self._test(directions, own[None], p_values=False) for own in scores)
            forms = [np.where(t.df == 1, t.statistic**2, t.statistic) * spare for t in tests]
            parts.append(by_kurtosis(np.array(forms), leverages, scores))
        return np.hstack(parts)

    # The adjustment

    def passes(self, candidate: int, alpha: float) -> bool:
        """Whether one candidate's adjusted p-value is at most ``alpha``.

        This takes only as many shuffles as it needs: none for a sure one, and few for a weak one.
        """
        if candidate in self.chosen:
            own = self._inside[int(np.searchsorted(self.chosen, candidate))]
        else:
            own = next(self._outside(np.array([candidate]))), self.scores
        test = self._test(*own, p_values=True)
        if not self._is_sure(test)[0]:
            for _ in self._shuffle():
                if (self._largest >= test.strength[0] - _TIE).sum() > alpha * DRAWS + 1:
                    return False
        if alpha < FINEST and test.df[0] > 1:  # only its own p-value can go that low
            return bool(self.adjusted(self.everything(p_values=True))[candidate] <= alpha)
        return bool(self.adjusted(test)[0] <= alpha)

    def newcomer(self, alpha: float, allowed: Mask | None = None) -> int | None:
        """Return the strongest candidate outside the model, if it passes at ``alpha``.

        ``allowed`` marks those to choose from. By default all are.
        """
        strength = self.everything().strength
        strength[self.chosen] = -np.inf
        if allowed is not None:
            strength[~allowed] = -np.inf
        strongest = int(strength.argmax())
        return (
            strongest if strength[strongest] > -np.inf and self.passes(strongest, alpha) else None
        )

    def adjusted(self, tests: Tests) -> Floats:
        """Return, for each test, the chance that any candidate would be as strong by chance.

        This is the single-step max-T adjustment of Westfall and Young (1993). Below the finest
        p-value that it can show, Bonferroni's bound takes over.
        """
        bound = np.nan_to_num(tests.p_value * len(self.family.candidates), nan=1.0)
        is_sure = self._is_sure(tests)
        if is_sure.all():
            return bound
        self._finish_shuffling()
        beaten = DRAWS - np.searchsorted(np.sort(self._largest), tests.strength - _TIE)
        shuffled = (beaten + 1) / (DRAWS + 1)
        adjusted = np.where(is_sure | (beaten == 0), np.minimum(bound, FINEST), shuffled)
        return np.fmax(adjusted, tests.p_value)

    def _is_sure(self, tests: Tests) -> Mask:
        return (tests.p_value * len(self.family.candidates) < FINEST) & (tests.df == 1)

    def _finish_shuffling(self) -> None:
        for _ in self._shuffle():
            pass

    def _shuffle(self) -> Iterator[None]:
        """Find the greatest strength of any candidate in each shuffle, pausing after each chunk."""
        if self._is_shuffled:
            return
        self._moments[:] = 0.0  # an earlier pass may have been left unfinished
        # Single precision is twice as fast, and ample for ranking.
        scores: Any = _whitened(self._shrinkage.of_scores(self.scores)).astype(np.float32)
        free = self._values(self.columns[: self._rank]) * self._model.w[:, None]
        model = np.linalg.qr(free)[0].astype(np.float32)
        done = 0
        for rows in self._shuffles.batches():
            shuffled = scores[:, rows].reshape(-1, rows.shape[1])
            # True scores are orthogonal to the model, so these are sized as if they were too.
            own, shared = self._shuffles.variances(shuffled - (shuffled @ model) @ model.T)
            top, done = self._largest[done : done + len(rows)], done + len(rows)
            for directions in chain(self._outside(self._others), (d for d, _ in self._inside)):
                sums = shuffled @ directions.vectors.astype(np.float32)
                np.maximum(
                    top, self._strongest(directions, sums, own, shared, len(scores)), out=top
                )
                yield
        self._is_shuffled = True

    def _strongest(
        self, directions: Directions, sums: Floats, own: Floats, shared: Floats, taus: int
    ) -> Floats:
        """Return the greatest strength in each draw, and add to the forms' moments.

        ``sums`` is over (tau x draw, vector), and the two variances are over tau x draw.
        """
        squares = np.square(sums, out=sums)
        if self._shuffles.clusters is None:
            squares /= own[:, None]
        else:
            squares /= own[:, None] + shared[:, None] * directions.clustering.astype(np.float32)
        if taus > 1:
            squares = squares.reshape(taus, -1, squares.shape[1]).sum(axis=0)
        if len(directions.starts) < squares.shape[1]:
            squares = np.add.reduceat(squares, directions.starts, axis=1)
        df, top = directions.rank * taus, np.full(len(squares), -np.inf)
        for value in np.unique(df[df > 0]).tolist():
            alike = squares if (df == value).all() else squares[:, df == value]
            top = np.maximum(top, _strength(alike.max(axis=1), np.array(value)))
            if value > 1:
                forms = alike * np.float32(1 - self._rank / len(self._weights))
                powers = [
                    power.sum(axis=0) for power in (forms, forms * forms, forms * forms * forms)
                ]
                self._moments[:, directions.candidates[df == value]] += np.array(powers) / DRAWS
        return top


def _whitened(scores: Floats) -> Floats:
    """Return uncorrelated combinations of (tau, row) scores, each with a mean square of one."""
    values, vectors = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    if values[-1] < 1e-16:  # an exact fit
        return np.zeros((1, scores.shape[1]))
    if len(scores) == 1:
        return scores / np.sqrt(values)
    kept = values > 1e-8 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ scores


def _strength(square: Floats, df: Ints) -> Floats:
    """Turn chi-squared statistics into normal ones, by the cube root of Wilson and Hilferty."""
    spread = 2 / (9 * np.maximum(df, 1))
    normal = (np.cbrt(square / np.maximum(df, 1)) - 1 + spread) / np.sqrt(spread)
    return np.where(df > 0, normal, -np.inf)


def _joined(parts: list[Tests], order: Ints | slice = slice(None)) -> Tests:
    def join(name: str) -> Floats:
        return np.concatenate([np.empty(0), *(getattr(part, name) for part in parts)])[order]

    return Tests(join("statistic"), join("df").astype(np.int64), join("strength"), join("p_value"))
