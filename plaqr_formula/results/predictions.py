"""Predictions, residuals and prediction intervals, labelled by row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Floats, Ints
from ..core.quantile_function import lies_past
from ..errors import count, one_thread_at_a_time, warn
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
    warn_if_unseen(record, values)
    coords = {"obs": row_labels(table, rows), "tau": record.taus}
    return xr.DataArray(values, coords, ("obs", "tau"), record.blueprint.response)


def warn_if_unseen(record: Record, values: Floats) -> None:
    """Warn of the (row, tau) quantiles that lie where censoring has let no response be seen."""
    end, event = record.audit.last_seen, record.blueprint.event
    if end is None or event is None:
        return
    is_past = lies_past(values, end, event.sign)
    if rows := int(is_past.any(axis=1).sum()):
        taus = ", ".join(str(record.taus[t]) for t in np.flatnonzero(is_past.any(axis=0)))
        where = "past the end of the follow-up" if event.sign > 0 else "under the detection limit"
        warn(
            f"In {count(rows, 'row')} the quantile at tau={taus} lies {where}, where "
            f"{record.blueprint.response} is {end:.4g}. No response was seen there, so it rests on "
            "the form of the model alone. Report it as beyond that value."
        )


@one_thread_at_a_time
def residuals(record: Record) -> xr.DataArray:
    """Return the (obs, tau) residuals of the rows that were used."""
    table, rows = record.data("residuals()")
    blueprint, code = record.blueprint, record.recipe.code
    y = blueprint.recorded(table, rows, code)
    coords: dict[str, Any] = {"obs": row_labels(table, rows), "tau": record.taus}
    if blueprint.event is not None:
        coords["censored"] = "obs", blueprint.censored(table, rows, code) != 0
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
