"""Decide what a column holds: numbers or a factor's levels. Anything doubtful is an error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pandas.api import types

from ..core.arrays import Ints, Mask
from ..core.chunks import medians_of, ranges
from ..errors import PlaqrError, count, listing, suggest
from ..parallel import Runner
from .matrices import series_of
from .row_order import locate
from .table import Table

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_MOST_LEVELS = 100
CHUNK_CELLS = 4_000_000


def is_numeric(series: pd.Series[Any]) -> bool:
    """Whether a column holds real numbers or booleans, whatever its storage."""
    if types.is_object_dtype(series.dtype):
        return types.infer_dtype(series.dropna()) in _NUMBERS
    if isinstance(series.dtype, pd.CategoricalDtype) or types.is_complex_dtype(series.dtype):
        return False
    return types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype)


def numbers(table: Table, name: str) -> NDArray[np.float64]:
    """Return a column as floats, with NaN where it is missing."""
    series = table.column(name)
    if not is_numeric(series):
        values = series.dropna()
        stray = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
        example = (stray if len(stray) else values).head(1).tolist()
        raise PlaqrError(
            f"Column {name!r} must be numeric, but has dtype {series.dtype} and holds "
            f"{listing(example)}. Convert it, for example with pandas.to_numeric."
        )
    if types.is_object_dtype(series.dtype):
        series = series.where(series.notna(), np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def fill_numbers(table: Table, names: Sequence[str], rows: Any, out: NDArray[np.float64]) -> None:
    """Copy the columns ``names`` of ``table`` into the (row, column) array ``out``.

    ``rows`` holds the positions of the rows to take. The columns go a few at a time, so that there
    is never a second copy of them all.
    """
    positions = table.positions(names)
    every_row = len(rows) == len(table.frame) and (np.diff(rows) > 0).all()
    for store, places, within in table.by_owner(positions):
        # A store may have to read much to give a little, so it is asked for more at a time.
        cells = CHUNK_CELLS * (1 if store is None else 5)
        for part in ranges(len(places), max(cells // max(len(table.frame), 1), 1)):
            wanted = positions[places[part]]
            if store is not None:
                block = store.floats(within[part])
            elif table.plain[wanted].all():
                block = table.in_frame(within[part]).to_numpy(dtype=float)
            else:
                block = np.column_stack([numbers(table, table.names[at]) for at in wanted])
            out[:, places[part]] = block if every_row else block[rows]


def count_gaps(table: Table, names: list[str], rows: Ints, runner: Runner) -> tuple[Ints, Mask]:
    """Count the missing cells of the columns ``names`` in some ``rows``, and mark rows with any.

    ``runner`` spreads any pass over a store of the ``table``.
    """
    counts, has_gap = np.zeros(len(names), dtype=np.int64), np.zeros(len(rows), dtype=bool)
    for store, places, within in table.by_owner(table.positions(names)):
        if store is not None:
            counts[places], in_store = store.gaps(rows, within, runner)
            has_gap |= in_store
            continue
        for part in ranges(len(places), max(CHUNK_CELLS // len(table.frame), 1)):
            if (missing := table.in_frame(within[part]).isna().to_numpy()).any():
                counts[places[part]] = missing[rows].sum(axis=0)
                has_gap |= missing[rows].any(axis=1)
    return counts, has_gap


def find_medians(table: Table, names: list[str], rows: Ints, runner: Runner) -> dict[str, float]:
    """Return the median of each column. The arguments are as in `count_gaps`."""
    medians = np.empty(len(names))
    for store, places, within in table.by_owner(table.positions(names)):
        if store is not None:
            medians[places] = store.medians(rows, within, runner)
            continue
        for part in ranges(len(places), max(CHUNK_CELLS // len(rows), 1)):
            block = np.empty((len(rows), len(places[part])), order="F")
            fill_numbers(table, [names[at] for at in places[part].tolist()], rows, block)
            medians[places[part]] = medians_of(block)
    return dict(zip(names, medians.tolist(), strict=True))


def check_factor(series: pd.Series[Any], name: str) -> None:
    """Refuse a column that would become dummies although it is unlikely to be a factor."""
    values = series.dropna()
    kind = types.infer_dtype(values)
    insist = f"write C({name}) if it really is a factor"
    if kind.startswith(("date", "time", "period", "complex", "interval")):
        raise PlaqrError(
            f"Column {name!r} holds {kind} values. Convert it to numbers (such as days since a "
            f"start), put a date in s(), leave it out, or {insist}."
        )
    try:
        levels = pd.Series(values.unique()).astype(str)
    except TypeError:
        raise PlaqrError(f"Column {name!r} holds lists or other objects. Leave it out.") from None
    if kind != "categorical":
        as_number = pd.to_numeric(levels.str.replace(",", "."), errors="coerce")
        stray = levels[as_number.isna()].tolist()
        # Text that is mostly numbers is a numeric column with typing errors. A few levels that
        # include a word, such as 1, 2 and "3+", are a factor.
        if len(stray) < len(levels) / 2 and (not stray or len(levels) > 5):
            cause = f" because of {listing(stray)}" if stray else f", such as {levels[0]!r}"
            raise PlaqrError(
                f"Column {name!r} holds numbers stored as text{cause}. Convert it with "
                f"pandas.to_numeric(errors='coerce'), or {insist}."
            )
    many = len(levels) > _MOST_LEVELS and kind != "categorical"
    if many or len(levels) > max(len(values) / 2, 5):
        raise PlaqrError(
            f"Column {name!r} has {count(len(levels), 'distinct value')} in "
            f"{count(len(values), 'row')}, so it looks like an id. Leave it out, as in "
            f"lin(., -{name}), or {insist}."
        )


def per_row_values(table: Table, value: Any, what: str) -> pd.Series[Any]:
    """Return a value for each row of ``table``, from the ``value`` of the option called ``what``.

    That is either a column's name or the values themselves.
    """
    if isinstance(value, str):
        if value not in table.position:
            raise PlaqrError(
                f"{what}={value!r} is not a column of the data.{suggest(value, table.names)}"
            )
        return table.column(value)
    value = in_order_of(value, table.frame.index, table.frame, what)
    if len(value) != len(table.frame):
        raise PlaqrError(
            f"{what} has {count(len(value), 'value')} but the data has "
            f"{count(len(table.frame), 'row')}. Give one for each row."
        )
    return pd.Series(value).reset_index(drop=True)


def in_order_of(values: Any, index: pd.Index[Any], columns: Any, what: str) -> Any:
    """Put a Series or a labelled DataArray in the order of some rows. All else goes by position.

    ``index`` and ``columns`` are the data's, and ``what`` names the ``values`` in an error.
    """
    if is_array := isinstance(values, xr.DataArray):
        values = series_of(values) if values.ndim == 1 and values.indexes else values.to_numpy()
    if not isinstance(values, pd.Series):
        return values
    return values.iloc[locate(values.index, index, columns, what, or_in_order=is_array)]


def label_codes(table: Table, value: Any, rows: Any, what: str) -> NDArray[np.int64]:
    """Return labels of folds or clusters as 0, 1, 2, ..., for the positions ``rows``.

    ``table``, ``value`` and ``what`` are as in `per_row_values`.
    """
    codes, labels = pd.factorize(per_row_values(table, value, what).iloc[rows])
    if (codes < 0).any():
        raise PlaqrError(f"{what} is missing in {count((codes < 0).sum(), 'row')}. Label them all.")
    if len(labels) < 2:
        raise PlaqrError(f"{what} has one label on the rows used. It needs at least two.")
    return np.asarray(codes, dtype=np.int64)
