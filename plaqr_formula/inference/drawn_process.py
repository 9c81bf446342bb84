"""A model's fits on a grid of levels, with their bootstrap, and the populations that they imply.

A draw reweights both the fits and the rows whose distributions are averaged.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..backends import fit_freely
from ..core.arrays import Floats, Ints, Mask
from ..core.chunks import ranges
from ..core.problem import Problem
from ..core.row_mixture import Mixture
from ..core.scale import hall_sheather
from ..estimation.evidence.calibration import Dependence
from ..estimation.point_mass import FEWEST_TIES
from ..estimation.procedure import runner_for
from ..estimation.record import Record
from ..limits import check_memory
from ..parallel import Tick
from .bootstrap import drawn_coefficients
from .method import Method
from .penalized import bias_root, column_shares
from .refit import unpenalized_problem
from .validity import Estimands, Verdict, judge, judge_levels

_BATCH = 25  # draws
_SLACK = 1e-9  # fits through the same tied response differ in their rounding


@dataclass(frozen=True)
class DrawnProcess:
    """Unpenalized fits of some columns of a ``record``, from which populations get their ``taus``.

    Attributes
    ----------
    problem, columns, maps, offsets
        As `unpenalized_problem` returns them, but the problem is at the levels of the grid.
    coef, rows
        The standardized (1 + draw, level, column) coefficients, and what gave the draws' weights.
    """

    record: Record
    taus: list[float]
    problem: Problem
    columns: Ints
    maps: Floats
    offsets: Floats
    coef: Floats
    rows: Dependence

    @classmethod
    def of(
        cls, record: Record, columns: Ints, taus: list[float], rows: Dependence, draws: int
    ) -> DrawnProcess:
        """Fit the ``columns``, and refit them in so many ``draws`` of the ``rows``."""
        remedy = "Use a smaller model, or fewer draws."
        check_memory("The population's design (row x column)", rows.n, len(columns), remedy, 8)
        every = list(range(len(record.taus)))
        problem, columns, maps, offsets = unpenalized_problem(record, every, columns)
        levels = _grid(taus, problem.n, column_shares(problem).sum())
        problem = problem.at_quantiles(*levels.tolist())
        size = math.prod(problem.coef_shape)
        check_memory("The bootstrap (draw x coefficient)", draws, size, remedy, 3)
        backend = record.recipe.options.engine_choice
        drawn = drawn_coefficients(problem, backend, rows, draws, runner_for(record.recipe))
        if problem.smoothing is not None:  # as in other intervals, the bias counts as an error
            root = bias_root(problem, problem.x.gram(problem.w))
            z = np.random.default_rng([rows.seed, draws]).standard_normal((draws, root.shape[1]))
            drawn += (z @ root.T).reshape(drawn.shape)
        coef = np.concatenate([fit_freely(problem, backend).coef[None], drawn])
        return cls(record, taus, problem, columns, maps, offsets, coef, rows)

    @cached_property
    def _levels(self) -> Floats:
        return np.array(self.problem.loss.as_check_loss().taus)

    def quantiles(self, x: Floats, groups: list[Ints]) -> tuple[Floats, Mask]:
        """Return the quantiles of some ``groups`` of rows, less the centre of the response.

        ``x`` holds the (row, column) values in the data's units, and last the offset. The result
        is over (tau, group, 1 + draw), with a (tau, group) mask of those in a point mass.
        """
        x = np.column_stack([x[:, :-1] @ self.maps, x[:, -1]]) / self.problem.y_scale
        coef = np.pad(self.coef, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        # Rows that are alike, as under at=, share one distribution.
        mark, kinds = x @ np.random.default_rng(0).normal(size=x.shape[1]), {}
        for at, rows in enumerate(groups):
            if len(rows) and np.isfinite(mark[rows]).all():
                _, first, kind = np.unique(mark[rows], return_index=True, return_inverse=True)
                kinds[at] = rows, x[rows[first]], kind
        found = np.full((len(self.taus), len(groups), len(coef)), np.nan)

        def invert(draws: slice, tick: Tick) -> Floats:
            part = found[..., draws].copy()
            for k, draw in enumerate(range(len(coef))[draws]):
                w = self.problem.w * (self.rows.weights(draw - 1) if draw else 1)
                for at, (rows, distinct, kind) in kinds.items():
                    shares = np.bincount(kind, w[rows]).astype(float)
                    mix = Mixture(self._levels, distinct @ coef[draw].T, shares)
                    part[:, at, k] = [*map(mix.quantile, self.taus, found[:, at, 0])]
            tick()
            return part

        found[..., :1] = invert(slice(1), Tick())  # the draws start from these
        runner = replace(runner_for(self.record.recipe), threads=True)
        found = np.concatenate(runner.map(invert, ranges(len(coef), _BATCH), "Population"), axis=2)
        is_piled, smooth = np.zeros(found.shape[:2], dtype=bool), found.copy()
        for value, low, high in self.piles:
            is_within = (low - _SLACK <= smooth) & (smooth <= high + _SLACK)
            found[is_within], is_piled = value, is_piled | is_within[..., 0]
        return found * self.problem.y_scale, is_piled

    @cached_property
    def piles(self) -> list[tuple[float, float, float]]:
        """Each standardized point mass of the response, and the span over which the fits smear it.

        As in `rows_in_mass`, that is a tie that fills the window of a density estimate.
        """
        problem, (table, rows) = self.problem, self.record.data("Inference")
        y, n = self.record.blueprint.recorded(table, rows, self.record.recipe.code), problem.n
        values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
        values, shares = (values - self.offsets[0]) / problem.y_scale, np.bincount(which, problem.w)
        fitted = problem.x.combine(self.coef[0]).T + (values[which] - problem.y)[:, None]
        mix, ends, piles = Mixture(self._levels, fitted, problem.w), np.cumsum(shares), []
        for at in np.flatnonzero(counts >= FEWEST_TIES):
            level = np.clip(ends[at] - shares[at] / 2, *self._levels[[0, -1]])
            if shares[at] >= 2 * hall_sheather(level, n):
                span = np.clip([ends[at] - shares[at], ends[at]], *self._levels[[0, -1]])
                low = -np.inf if at == 0 else mix.quantile(span[0])
                high = np.inf if at == len(values) - 1 else mix.quantile(span[1])
                piles.append((values[at], min(low, values[at]), max(high, values[at])))
        return piles

    def verdicts(self, asked: Ints, rows: Dependence, method: Method) -> list[Verdict]:
        """Judge at each tau whether there are data enough for the errors of the columns ``asked``.

        A point mass is judged in `quantiles`, since it matters where the population's lies.
        """
        record, problem, columns = self.record, self.problem, self.columns
        names, width = [record.blueprint.labels[j] for j in columns], len(record.blueprint.features)
        estimands = Estimands(names, self.maps, columns < width, np.isin(columns, asked), problem.x)
        levels = judge_levels(record, problem, estimands)
        nothing = np.zeros(len(columns), dtype=bool), columns[:0], self.maps[:0]
        verdicts = []
        for t in np.searchsorted(self._levels, self.taus):
            residual = problem.residual(self.coef[0, [t]])[0]
            own = judge(problem.part([t]), estimands, rows, method, residual, *nothing)
            omissions = own.omissions + levels.omissions
            verdicts.append(Verdict(own.invalid | levels.invalid, omissions, own.doubts))
        return verdicts


def _grid(taus: list[float], n: int, size: float) -> Floats:
    """Return the levels to fit, among them the ``taus``, for n rows and a model of some ``size``.

    They are even in the logit. The error of joining them goes with the square of their spacing,
    which therefore shrinks as the root of a standard error does.
    """
    wanted = min(0.01, min(min(taus), 1 - max(taus)) / 5)
    end = -special.logit(np.clip(max(5, 2 * size) / n, wanted, 0.1))
    steps = math.ceil(end / min(5 / n**0.25, 0.7))
    logits = np.linspace(-end, end, 2 * steps + 1)
    is_apart = np.abs(logits[:, None] - special.logit(taus)).min(axis=1) > end / steps / 2
    return np.union1d(special.expit(logits[is_apart]), taus)
