"""Score each fit along a path, and decide where an automatic path stops."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...core.penalties import Penalty
from ...core.problem import BEYOND, Problem, Solution
from ...core.rules import Rule
from ...formula.options import PathOptions
from .ridge import EffectiveDf

_GROSS = 50  # times the distance between the response's 5% and 95% points
_PATIENCE = 30  # columns past the best model so far
_GROUPS = 10  # a path has room for this many of the widest
_FEW_COLUMNS = 100  # this many are cheap enough to follow to the end


def log_loss(problem: Problem, loss: Floats) -> Floats:
    """Return the log of the summed check losses, or of the residual sum of squares.

    ``loss`` holds the problem's mean loss at each tau, and the result is in the data's units.
    """
    power = problem.loss.power
    floor = 1e-12**power  # exact fits then tie, and the smallest of them wins
    gain: Floats | float = 0.0
    if problem.censoring is not None:
        # Part of this loss is an estimate, and the sum could reach zero. So below the pilot's loss
        # the logarithm gives way to its tangent.
        pilot = np.maximum(problem.censoring.pilot_at(problem.loss.labels, problem.w)[1], floor)
        loss = loss + problem.hidden_loss
        loss, gain = np.maximum(loss, pilot), np.maximum(1 - loss / pilot, 0)
    logged = np.log(np.maximum(loss, floor) * (problem.n * power)) - gain
    return np.asarray(logged + math.log(problem.loss_scale))


def gross_rows(problem: Problem) -> Mask:
    """Mark responses so far out that their loss would drown every difference between models.

    Only a loss that resists outliers has any: under another, they move the fit itself.
    """
    low, middle, high = np.quantile(problem.y, [0.05, 0.5, 0.95], method="closest_observation")
    if len(problem.y) <= 40:  # the 5% points may be the outlier itself
        low, high = np.sort(problem.y)[[1, -2]] if len(problem.y) > 4 else (middle, middle)
    if not problem.loss.is_piecewise_linear or high == low:
        return np.zeros(len(problem.y), dtype=bool)
    return np.abs(problem.y - middle) > _GROSS * (high - low)


def capped_loss(problem: Problem, residual: Floats, gross: Mask) -> Floats:
    """Return each (tau, row) loss, with a gross row's residual cut to the largest of the others."""
    if np.count_nonzero(gross):
        cap = np.abs(residual[:, ~gross]).max(axis=1, keepdims=True)
        residual = np.clip(residual, -cap, cap)
    return problem.losses(residual)


@dataclass(frozen=True)
class Score:
    """The size of one fit and its criterion. Each array runs over tau.

    Attributes
    ----------
    size, features
        The numbers of penalized columns, and of features, that are nonzero. A ridge's size is
        its ``df``.
    df
        The columns that the criterion charges for.
    criterion
        The information criterion.
    """

    size: Floats
    features: Ints
    df: Floats
    criterion: Floats

    def __getitem__(self, rows: slice) -> Score:
        return Score(self.size[rows], self.features[rows], self.df[rows], self.criterion[rows])


class Scorer:
    """Scores the solutions of one problem by one rule.

    ``penalty`` is that of the original columns, even if ``problem`` has been rotated. For a ridge,
    ``effective`` gives the degrees of freedom.
    """

    def __init__(
        self, problem: Problem, penalty: Penalty, rule: Rule, effective: EffectiveDf | None = None
    ) -> None:
        self._problem, self._penalty, self._effective = problem, penalty, effective
        self._unpenalized = (penalty.admitted & ~penalty.penalized).sum(axis=1)
        self._price = rule.price_of_df(problem.loss, problem.n, penalty.candidates)
        self._gross = gross_rows(problem)

    def __call__(self, lam: float | Floats, solution: Solution, coef: Floats) -> Score:
        """Count the (tau, column) coefficients of a solution at ``lam``, and price them.

        A factor, a curved part or a group counts with all of its columns, even if only one is
        nonzero, unless the penalty selects within groups. A column under a roughness penalty counts
        with its share of a degree of freedom. At one tau, the rows may be of several lambdas.
        """
        problem, penalty = self._problem, self._penalty
        is_used = (coef != 0) & penalty.penalized
        size = features = charged = is_used.sum(axis=1)
        if penalty.has_curved_parts:
            features = np.array([len(np.unique(penalty.owner[used])) for used in is_used])
        if not penalty.groups.are_single and not penalty.kind.is_sparse_group:
            widths = penalty.groups.widths
            charged = np.array([widths[np.unique(penalty.group[used])].sum() for used in is_used])
        loss, df = solution.loss, charged + self._unpenalized
        if self._effective is not None:
            size = df = self._effective(lam, solution)
        elif problem.smoothing is not None:
            discount = problem.smoothing.discount(coef)
            is_charged = is_used | (penalty.admitted & ~penalty.penalized)
            if not penalty.kind.is_sparse_group:
                is_charged |= [np.isin(penalty.group, penalty.group[used]) for used in is_used]
            size = size - (discount * is_used).sum(axis=1)
            df = df - (discount * is_charged).sum(axis=1)
        if self._gross.any():
            loss = capped_loss(problem, solution.residual, self._gross) @ problem.w
        return Score(size, features, df, log_loss(problem, loss) + self._price * df)


def log_rows(n: int) -> float:
    """Return how many rows a sparse model should have for each column: log n, and at least 2."""
    return math.log(max(n, 8))


def size_limit(n: int, penalty: Penalty, options: PathOptions) -> float:
    """Return the most penalized columns that a path on n rows may select, or a ridge's most df."""
    if options.lam is not None or options.max_size is not None:
        return options.max_size or math.inf
    if penalty.penalized.sum() <= n / 4:
        return math.inf
    cross_validates = options.rule.cross_validates
    if not penalty.kind.selects:
        return math.inf if cross_validates else n // 2
    limit = n / (2 if cross_validates else log_rows(n))
    if penalty.whole is not None:
        # Groups enter many columns at a time. A criterion must still not near an exact fit.
        room = _GROUPS * penalty.groups.widths[penalty.whole].max()
        limit = max(limit, room if cross_validates else min(room, n / 2))
    return max(int(limit), 1)


def _open_columns(penalty: Penalty) -> int:
    """Return the most penalized columns that any tau may select."""
    return int((penalty.admitted & penalty.penalized).sum(axis=1).max())


def may_end_early(penalty: Penalty, options: PathOptions) -> bool:
    """Whether a path may end before its size limit, once the best fit is well behind.

    A ridge's never does: it holds every column from the start, so its end costs no more.
    """
    columns = _open_columns(penalty)
    is_users = options.max_size or options.lam
    return bool(columns > _FEW_COLUMNS) and penalty.kind.selects and not is_users


def is_short(penalty: Penalty, options: PathOptions) -> bool:
    """Whether the plan ends this path as soon as noise enters."""
    return options.plan.short_path and may_end_early(penalty, options)


class Stop:
    """Watches the fits of one path, in order.

    A path ends past the size limit. Under a criterion it also ends once lambda lets noise in
    and many columns have entered without a better score; the rest would take most of the time.
    ``limit`` is that size, and ``possible`` says whether either can happen.
    """

    def __init__(self, problem: Problem, penalty: Penalty, options: PathOptions) -> None:
        columns = _open_columns(penalty)
        self._highest_cost = penalty.highest_cost
        self.limit = size_limit(problem.n, penalty, options)
        self._impatient = may_end_early(penalty, options) and not options.rule.cross_validates
        # Among very many columns, hundreds enter by chance before lambda is down to two SDs.
        self._is_short = is_short(penalty, options)
        self._noisy = NormalDist().inv_cdf(1 - _PATIENCE / 2 / columns) if self._is_short else 2.0
        self._best = math.inf, 0  # the least criterion so far, and the size of that model
        self.possible = bool(self._impatient or columns > self.limit)

    @property
    def harmless_size(self) -> float:
        """The size up to which the next few fits are unlikely to end the path."""
        return min(self.limit, self._best[1] + _PATIENCE) if self._impatient else self.limit

    def noise_level(self, solution: Solution) -> float:
        """Return the lambda that equals the SD of a useless column's gradient."""
        variances = (solution.dual**2).sum(axis=1)
        # On large data, one tau would hold hundreds of useless columns before the last had any.
        variance = variances.max() if self._is_short else variances.min()
        return math.sqrt(variance) / self._highest_cost

    def recall_empty(self, empty: Score, score: Score) -> None:
        """Count the ``empty`` model as seen, if the first ``score`` is of one already far larger.

        A coarse pass skips the small models, and a wide factor would then seem the best so far.
        """
        if self._best[0] == math.inf and score.size.max() > _PATIENCE:
            self._best = empty.criterion.sum(), 0

    def reached(self, lam: float, solution: Solution, score: Score) -> bool:
        """Whether this fit lies past the end."""
        size = int(max(score.size.tolist()))
        self._best = min(self._best, (sum(score.criterion.tolist()), size))
        if size > self.limit or BEYOND in solution.status:
            return True
        stale = self._impatient and size > self._best[1] + _PATIENCE
        return stale and lam < self._noisy * self.noise_level(solution)
