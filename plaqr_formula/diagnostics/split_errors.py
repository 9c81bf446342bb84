"""The standard error of a mean over splits that share their rows, and its degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints

_SLOWEST_WAVES = 8  # faster ones would miss the dependence between near times


def error_over_random_splits(
    values: Floats, test_rows: int, train_rows: int, row_sd: Any
) -> tuple[Floats, float]:
    """Allow for the overlap as Nadeau and Bengio (2003) do, by the share of rows held out.

    ``values`` is over (split, tau). The error is at least that which rows of SD ``row_sd`` give.
    """
    sd = np.maximum(values.std(axis=0, ddof=1), row_sd / np.sqrt(test_rows))
    return sd * np.sqrt(1 / len(values) + test_rows / train_rows), len(values) - 1


def error_over_origins(
    values: Floats, starts: Ints, stops: Ints, row_sd: Any
) -> tuple[Floats, float]:
    """Judge the mean of some forecasts by the slow waves in their series (Mueller 2007).

    Each split tests the rows from one of ``starts`` to one of ``stops``, in order of time. The
    overlap of those windows damps the waves, which is undone as if the rows were independent.
    ``values`` and ``row_sd`` are as in `error_over_random_splits`.
    """
    n = len(values)
    waves = np.cos(np.pi * np.outer(np.arange(min(n, _SLOWEST_WAVES + 1)), np.arange(n) + 0.5) / n)
    # The first wave is the mean. Each is a weighted sum of rows, which gives their covariance.
    steps = np.zeros((stops.max() + 1, len(waves)))
    np.add.at(steps, starts, (waves / (stops - starts) / n).T)
    np.add.at(steps, stops, -(waves / (stops - starts) / n).T)
    on_rows = steps.cumsum(axis=0)
    covariance = on_rows.T @ on_rows
    of_mean, of_waves = covariance[0, 0], covariance[1:, 1:]
    per_row = ((waves[1:] @ values / n) ** 2).sum(axis=0) / np.trace(of_waves)
    df = np.trace(of_waves) ** 2 / (of_waves**2).sum()  # by Satterthwaite's rule
    return np.sqrt(np.maximum(per_row, row_sd**2) * of_mean), float(df)
