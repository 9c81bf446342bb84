"""Conformalized quantile regression (Romano, Patterson and Candes 2019)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.scale import FEWEST_BEYOND
from ..core.tolerances import ROUNDING
from ..errors import PlaqrError, count, warn
from ..estimation.predictor import Predictor
from ..estimation.procedure import refit
from ..estimation.record import Record
from ..estimation.splits import Split, Splitter
from ..formula.recipe import Recipe
from ..tables.table import Table
from ..tables.values import per_row_values

_HELD_OUT_SHARE = 0.25
_ORIGINS = 5  # of the forecasts that calibrate a band in time
_CENSORED = (
    "predict_interval() must see whether each response lies in its band, and censoring hides that. "
    "Use predict() at the taus that are reached, and score() or partitions() to check their shares."
)


@dataclass(frozen=True)
class Band:
    """A prediction interval: two fitted quantiles, each moved outwards by a margin.

    Attributes
    ----------
    predictor
        The fit that predicts the quantiles. It has not seen the calibration rows, unless those
        were forecast from their own past.
    pair
        The positions of the lower and the upper quantile among its taus.
    margin
        The distance that is added on each side. A negative one narrows the band.
    calibration_rows
        The number of rows that the margin was found on.
    is_of_clusters
        Whether those were of new clusters, so that a new level of re() is allowed for.
    """

    predictor: Predictor
    pair: list[int]
    margin: float
    calibration_rows: int
    is_of_clusters: bool

    def around(self, table: Table, rows: Ints, *, strict: bool) -> Floats:
        """Return the (row, 2) lower and upper ends. ``strict`` is as in `Predictor.predict`."""
        ends = np.sort(self.predictor.predict(table, rows, strict=strict)[:, self.pair], axis=1)
        if strict and not self.is_of_clusters:
            self.predictor.blueprint.warn_of_new_levels(table, rows, self.predictor.code)
        # A negative margin may close the band to its middle, but must not turn it inside out.
        middle = ends.mean(axis=1)
        lower, upper = (ends + np.array([-self.margin, self.margin])).T
        return np.column_stack([np.minimum(lower, middle), np.maximum(upper, middle)])


def calibrate(record: Record, level: float, calibration: Table | None, seed: int) -> Band:
    """Return a band that covers a new response with probability at least ``level``.

    Parameters
    ----------
    record
        The user's fit. It is refitted if it lacks the two quantiles, or if rows are held out.
    level
        The coverage. The band starts from the quantiles (1 - level) / 2 and (1 + level) / 2.
    calibration
        Rows that the fit has not seen. With None, some training rows are held out instead. In
        time, the later half are forecast from a rolling origin, and the band is that of all rows.
    seed
        Chooses those rows.
    """
    record.loss.quantiles("A prediction interval")
    if record.audit.n_censored:
        raise PlaqrError(_CENSORED)
    # Rounding makes (1 - 0.8) / 2 equal to the 0.1 that a user typed.
    pair = [round((1 - level) / 2, 10), round((1 + level) / 2, 10)]
    recipe, cluster = _with_taus(record, pair), record.recipe.options.cluster
    times = None
    if calibration is not None:
        table, rows = calibration, np.arange(len(calibration.frame))
        record = _with_pair(record, pair)
        scores = _scores(record, pair, table, rows, strict=True)
    else:
        table, used = record.repeatable("predict_interval() without calibration rows")
        splitter = record.splitter(used)
        times, splits = splitter.times, _calibration_splits(splitter, level, seed)
        parts = [refit(recipe, record, used[split.train(len(used))]) for split in splits]
        tests = [used[split.test] for split in splits]
        found = [_scores(fit, pair, table, at) for fit, at in zip(parts, tests, strict=True)]
        scores, rows = np.concatenate(found), np.concatenate(tests)
        record = parts[0] if times is None else _with_pair(record, pair)
    if incomplete := int((~np.isfinite(scores)).sum()):
        warn(f"Left out {count(incomplete, 'calibration row')} with missing values.")
    scores = np.sort(scores[np.isfinite(scores)])
    draws, what = len(scores), "rows"
    if times is not None:
        draws, what = len(np.unique(times[np.isin(used, rows)])), "times"
    elif cluster is not None and (calibration is None or isinstance(cluster, str)):
        draws, what = per_row_values(table, cluster, "cluster").iloc[rows].nunique(), "clusters"
    if (rank := _margin_rank(len(scores), level, draws)) > len(scores):
        needed = math.ceil(level / (1 - level) - ROUNDING)
        raise PlaqrError(
            f"level={level:g} needs at least {needed} calibration {what}; got {draws}. "
            f"Lower the level, or give more {what}."
        )
    _warn_if_few(level, record.audit.n_used, len(scores))
    margin, positions = float(scores[rank - 1]), [record.taus.index(tau) for tau in pair]
    is_of_clusters = cluster is not None and record.recipe.options.time is None
    return Band(record.predictor, positions, margin, len(scores), is_of_clusters)


def _calibration_splits(splitter: Splitter, level: float, seed: int) -> list[Split]:
    """Return the splits whose test rows calibrate a band at a ``level``, drawn under ``seed``."""
    if splitter.times is not None:
        return splitter.folds(_ORIGINS, seed)
    rng, size = np.random.default_rng(seed), _held_out_size(splitter.n, level)
    if splitter.clusters is None:
        return [Split(rng.permutation(splitter.n)[:size])]
    return [splitter.drawn(size, rng)]


def _with_pair(record: Record, pair: list[float]) -> Record:
    """Return the fit if it has the ``pair`` of taus, or else a refit to all its rows that has."""
    if set(pair) <= set(record.taus):
        return record
    _, used = record.repeatable(f"Fitting the quantiles {pair[0]} and {pair[1]}")
    return refit(_with_taus(record, pair), record, used)


def _scores(
    record: Record, pair: list[float], table: Table, rows: Ints, *, strict: bool = False
) -> Floats:
    """Return how far some rows lie outside a fit's ``pair`` of quantiles: under 0 between them."""
    predicted = record.predictor.predict(table, rows, strict=strict)
    ends = np.sort(predicted[:, [record.taus.index(tau) for tau in pair]], axis=1)
    if np.nansum(censored := record.blueprint.censored(table, rows, record.recipe.code)):
        raise PlaqrError(_CENSORED)
    y = record.blueprint.recorded(table, rows, record.recipe.code) + censored  # 0, or else NaN
    return np.asarray(np.maximum(ends[:, 0] - y, y - ends[:, 1]))


def _warn_if_few(level: float, fitting: int, calibrating: int) -> None:
    """Warn where the band rests on a few extreme rows, so that its width is largely chance."""
    if min(fitting / 2, calibrating) * (1 - level) < FEWEST_BEYOND - ROUNDING:
        warn(
            f"The rows are too few for level={level:g}: with {fitting:,} to fit and "
            f"{calibrating:,} to calibrate, fewer than {FEWEST_BEYOND} lie beyond the band or "
            "one of its quantiles. Its width is then largely chance, and may even be less than at "
            "a lower level. Lower the level, or give more rows."
        )


def _with_taus(record: Record, pair: list[float]) -> Recipe:
    """Return the recipe at the two taus of ``pair``, and at any others that are fitted jointly."""
    options = record.recipe.options
    joint = options.group or options.noncrossing or record.audit.restricted
    return record.recipe.updated(tau=[*pair, *options.tau] if joint else pair)


def _margin_rank(size: int, level: float, draws: int | None = None) -> int:
    """Return the rank, from 1, of the margin among ``size`` calibration scores in rising order.

    It makes room for one more of the independent ``draws``: a row, or a whole cluster.
    """
    return math.ceil((size + (size / draws if draws else 1)) * level - ROUNDING)


def _held_out_size(n: int, level: float) -> int:
    """Return how many of ``n`` rows to hold out for calibration: about a quarter.

    With m rows the coverage is rank / (m + 1), which overshoots the level by an amount that depends
    on m. So among the sizes near a quarter, the one that overshoots least is taken.
    """
    sizes = range(max(int(n * _HELD_OUT_SHARE * 0.8), 1), n // 2 + 1)
    possible = [size for size in sizes if _margin_rank(size, level) <= size] or [n // 2]
    near = [size for size in possible if size <= n * _HELD_OUT_SHARE * 1.3] or possible[:1]

    def coverage_then_distance(size: int) -> tuple[float, float]:
        return round(_margin_rank(size, level) / (size + 1), 3), abs(size - n * _HELD_OUT_SHARE)

    return min(near, key=coverage_then_distance)
