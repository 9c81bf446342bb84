"""Conformalized quantile regression (Romano, Patterson and Candes 2019)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, count, warn
from ..estimation.procedure import refit
from ..estimation.record import Record
from ..formula.recipe import Recipe
from ..tables.table import Table

_HELD_OUT = 0.25
_FEWEST_BEYOND = 5


@dataclass(frozen=True)
class Band:
    """Two quantiles of a fit, and the margin that calibration adds on each side."""

    record: Record
    pair: list[int]
    margin: float
    calibration_rows: int

    def around(self, table: Table, rows: Ints, *, strict: bool) -> Floats:
        """Return (row, 2) lower and upper ends."""
        ends = np.sort(self.record.predict(table, rows, strict=strict)[:, self.pair], axis=1)
        middle = ends.mean(axis=1)  # a negative margin may close the band, but not invert it
        lower, upper = (ends + np.array([-self.margin, self.margin])).T
        return np.column_stack([np.minimum(lower, middle), np.maximum(upper, middle)])


def calibrate(record: Record, level: float, calibration: Table | None, seed: int) -> Band:
    """Fit the level's two quantiles if need be, and find the margin on rows they never saw."""
    record.loss.quantiles("A prediction interval")
    pair = [round((1 - level) / 2, 10), round((1 + level) / 2, 10)]
    has_pair = set(pair) <= set(record.taus)
    if calibration is None:
        table, used = record.repeatable("predict_interval() without calibration rows")
        order = np.random.default_rng(seed).permutation(used)
        rows = order[: _held_out_size(len(used), level)]
        record = refit(_with_taus(record, pair), record, np.sort(order[len(rows) :]))
    else:
        table, rows = calibration, np.arange(len(calibration.frame))
        if not has_pair:
            _, used = record.repeatable(f"Fitting the quantiles {pair[0]} and {pair[1]}")
            record = refit(_with_taus(record, pair), record, used)
    positions = [record.taus.index(tau) for tau in pair]
    predicted = record.predict(table, rows, strict=calibration is not None)
    ends = np.sort(predicted[:, positions], axis=1)
    y = record.blueprint.observed(table, rows, record.recipe.code)
    scores = np.sort(np.maximum(ends[:, 0] - y, y - ends[:, 1]))
    if incomplete := int((~np.isfinite(scores)).sum()):
        warn(f"Left out {count(incomplete, 'calibration row')} with missing values.")
    scores = scores[np.isfinite(scores)]
    if (rank := _rank(len(scores), level)) > len(scores):
        raise PlaqrError(
            f"level={level:g} needs at least {math.ceil(level / (1 - level) - 1e-9)} calibration "
            f"rows; got {len(scores)}. Lower the level, or give more rows."
        )
    _warn_if_few(level, record.n_used, len(scores))
    return Band(record, positions, float(scores[rank - 1]), len(scores))


def _warn_if_few(level: float, fitting: int, calibrating: int) -> None:
    """Warn where the band rests on a few extreme rows, so that its width is largely chance."""
    if min(fitting * (1 - level) / 2, calibrating * (1 - level)) < _FEWEST_BEYOND - 1e-9:
        warn(
            f"The rows are too few for level={level:g}: with {fitting:,} to fit and "
            f"{calibrating:,} to calibrate, fewer than {_FEWEST_BEYOND} lie beyond the band or "
            "one of its quantiles. Its width is then largely chance, and may even be less than at "
            "a lower level. Lower the level, or give more rows."
        )


def _with_taus(record: Record, pair: list[float]) -> Recipe:
    """Keep the other taus only where they bear on these two."""
    options = record.recipe.options
    joint = options.group or options.noncrossing or record.restricted
    return record.recipe.updated(tau=[*pair, *options.tau] if joint else pair)


def _rank(size: int, level: float) -> int:
    return math.ceil((size + 1) * level - 1e-9)


def _held_out_size(n: int, level: float) -> int:
    """Return about a quarter of the rows: the number whose exact coverage is nearest the level."""
    sizes = range(max(int(n * _HELD_OUT * 0.8), 1), n // 2 + 1)
    possible = [size for size in sizes if _rank(size, level) <= size] or [n // 2]
    near = [size for size in possible if size <= n * _HELD_OUT * 1.3] or possible[:1]
    return min(near, key=lambda m: (round(_rank(m, level) / (m + 1), 3), abs(m - n * _HELD_OUT)))
