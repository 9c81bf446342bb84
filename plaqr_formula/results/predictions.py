"""Predictions, residuals and prediction intervals, labelled by row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Ints
from ..errors import one_thread_at_a_time
from ..estimation.record import Record
from ..formula.literals import flag, probability
from ..inference.conformal import calibrate
from ..inference.method import kinship_note
from ..tables.table import Table
from .coefficients import stamp


def rows_to_predict(record: Record, new: Any, purpose: str) -> tuple[Table, Ints]:
    """Return the data ``new`` as a table, with the positions of all its rows.

    None stands for the training data. If the fit lacks it, the error names ``purpose``.
    """
    table = record.data(purpose).table if new is None else record.predictor.table_of(new)
    return table, np.arange(len(table.frame))


def row_labels(table: Table, rows: Ints) -> pd.Index[Any]:
    """Return the ``obs`` coordinate of some rows."""
    return table.frame.index[rows].to_flat_index().rename("obs")


@one_thread_at_a_time
def predictions(record: Record, new: Any, lam: float | None, rearrange: bool) -> xr.DataArray:
    """Return the (obs, tau) quantiles that the fit ``record`` predicts.

    ``new``, ``lam`` and ``rearrange`` are as in `Fit.predict`.
    """
    record = replace(record, predictor=record.predictor_at(lam))  # its columns are the ones checked
    table, rows = rows_to_predict(record, new, "predict() without new data")
    values = record.predictor.predict(table, rows, strict=new is not None)
    if flag("rearrange", rearrange):
        fitted_taus = ~np.isnan(values).all(axis=0)
        values[:, fitted_taus] = np.sort(values[:, fitted_taus], axis=1)
    coords = {"obs": row_labels(table, rows), "tau": record.taus}
    return xr.DataArray(values, coords, ("obs", "tau"), record.blueprint.response)


@one_thread_at_a_time
def residuals(record: Record) -> xr.DataArray:
    """Return the (obs, tau) residuals of the rows that were used."""
    table, rows = record.data("residuals()")
    y = record.predictor.observed(table, rows)
    coords = {"obs": row_labels(table, rows), "tau": record.taus}
    return xr.DataArray(
        y[:, None] - record.predictor.predict(table, rows), coords, ("obs", "tau"), "residual"
    )


def interval(
    record: Record, new: Any, level: float, calibration: Any, seed: int | None
) -> xr.Dataset:
    """Return the ``lower`` and ``upper`` ends, over obs, of the prediction intervals of ``record``.

    ``new``, ``level``, ``calibration`` and ``seed`` are as in `Fit.predict_interval`.
    """
    level = probability("level", level)
    table, rows = rows_to_predict(record, new, "predict_interval() without new data")
    given = None if calibration is None else rows_to_predict(record, calibration, "")[0]
    band = calibrate(record, level, given, record.seed(seed))
    lower, upper = band.around(table, rows, strict=new is not None).T
    attrs = {
        **stamp(record),
        **kinship_note(record),
        "level": level,
        "taus": [band.predictor.taus[at] for at in band.pair],
        "margin": band.margin,
        "calibration_rows": band.calibration_rows,
    }
    variables = {"lower": ("obs", lower), "upper": ("obs", upper)}
    return xr.Dataset(variables, {"obs": row_labels(table, rows)}, attrs)
