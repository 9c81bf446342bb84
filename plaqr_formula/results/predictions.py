"""Predictions, residuals and prediction intervals, labelled by row."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Ints
from ..errors import one_thread_at_a_time, warn
from ..estimation.record import Record
from ..formula.literals import flag, probability
from ..inference.conformal import calibrate
from ..tables.convert import as_table
from ..tables.genomic import COUNTED, require_same_alleles
from ..tables.letter_case import respelled
from ..tables.table import Table
from .coefficients import stamp
from .text_columns import text_columns


def rows_to_predict(record: Record, new: Any, purpose: str) -> tuple[Table, Ints]:
    """Return the data ``new`` as a table, with the positions of all its rows.

    None stands for the training data. If the fit lacks it, the error names ``purpose``.
    """
    if new is None:
        table = record.data(purpose)[0]
    elif isinstance(new, xr.Dataset):
        every = np.arange(len(record.blueprint.labels))
        table = as_table(new, set(record.blueprint.variables(every)))
    elif isinstance(new, str | os.PathLike):
        table = as_table(new, text=text_columns(record))
    else:
        table = as_table(new)
    if new is not None:
        wanted = record.blueprint.variables(record.needed()) + record.blueprint.response_columns
        table, notes = respelled(table, wanted, {*wanted, *record.blueprint.features})
        for note in notes:
            warn(note)
    if record.table is not None and COUNTED in table.labels:
        require_same_alleles(record.table, table, record.blueprint.variables(record.needed()))
    return table, np.arange(len(table.frame))


def row_labels(table: Table, rows: Ints) -> pd.Index[Any]:
    """Return the ``obs`` coordinate of some rows."""
    return table.frame.index[rows].to_flat_index().rename("obs")


@one_thread_at_a_time
def predictions(record: Record, new: Any, lam: float | None, rearrange: bool) -> xr.DataArray:
    """Return the (obs, tau) quantiles that the fit ``record`` predicts.

    ``new``, ``lam`` and ``rearrange`` are as in `Fit.predict`.
    """
    table, rows = rows_to_predict(record, new, "predict() without new data")
    values = record.predict(table, rows, lam, strict=new is not None)
    if flag("rearrange", rearrange):
        fitted_taus = ~np.isnan(values).all(axis=0)
        values[:, fitted_taus] = np.sort(values[:, fitted_taus], axis=1)
    coords = {"obs": row_labels(table, rows), "tau": record.taus}
    return xr.DataArray(values, coords, ("obs", "tau"), record.blueprint.response)


@one_thread_at_a_time
def residuals(record: Record) -> xr.DataArray:
    """Return the (obs, tau) residuals of the rows that were used."""
    table, rows = record.data("residuals()")
    y = record.blueprint.observed(table, rows, record.recipe.code)
    coords = {"obs": row_labels(table, rows), "tau": record.taus}
    return xr.DataArray(
        y[:, None] - record.predict(table, rows), coords, ("obs", "tau"), "residual"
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
        "level": level,
        "taus": [band.record.taus[at] for at in band.pair],
        "margin": band.margin,
        "calibration_rows": band.calibration_rows,
    }
    variables = {"lower": ("obs", lower), "upper": ("obs", upper)}
    return xr.Dataset(variables, {"obs": row_labels(table, rows)}, attrs)
