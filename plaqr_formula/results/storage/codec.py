"""Plain values, and the training table, to and from forms that hold no code."""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import PlaqrError
from ...tables.table import Table

# For each kind that `_tagged` names, this rebuilds the value from its content.
_DECODERS: dict[str, Any] = {
    "tuple": tuple,
    "dict": dict,
    "array": lambda v: np.array(v[0], dtype=np.dtype(v[1])).reshape(v[2]),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda v: pd.Period(*v),
    "interval": lambda v: pd.Interval(*v),
    "decimal": decimal.Decimal,
}


def encode(value: Any) -> Any:
    """Return a value as JSON types. Whatever JSON lacks becomes ``{kind: content}``."""
    # numpy's dates and durations (kinds M and m) are left alone, since item() may give an integer.
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    kind, content = _tagged(value)
    return {kind: encode(content)}


def _tagged(value: Any) -> tuple[str, Any]:
    """Return the kind of a value that JSON lacks, and simpler content that describes it."""
    match value:
        case tuple():
            return "tuple", list(value)
        case Mapping():
            return "dict", [list(pair) for pair in value.items()]
        case np.ndarray() | pd.Series():
            array = np.asarray(value)
            return "array", [array.ravel().tolist(), array.dtype.str, list(array.shape)]
        case datetime.datetime() | np.datetime64():
            return "timestamp", pd.Timestamp(value).isoformat()
        case datetime.date() | datetime.time():
            return type(value).__name__, value.isoformat()
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", pd.Timedelta(value).value
        case pd.Period():
            return "period", [str(value), value.freqstr]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case decimal.Decimal():
            return "decimal", str(value)
    raise PlaqrError(
        f"A value of type {type(value).__name__} cannot be saved. Convert it to numbers or text "
        "before fitting, or use pickle."
    )


def decode(value: Any) -> Any:
    """Invert `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _DECODERS[kind](decode(content))
    return value


def pack_table(table: Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a table's description, and a (row, column) netCDF variable for each numeric dtype.

    The description holds the names, the index, and the values of all other columns.
    """
    frame, dtypes = table.frame, table.frame.dtypes.astype(str).to_numpy()
    numeric = {d: np.flatnonzero((dtypes == d) & table.plain) for d in dtypes[table.plain]}
    variables = {}
    for dtype, at in numeric.items():
        # netCDF has no 16-bit floats.
        values = table.columns_at(at).to_numpy(np.float32 if dtype == "float16" else None)
        variables[f"data_{dtype}"] = ("data_row", f"data_{dtype}_column"), values
    description = {
        "names": table.names,
        "blocks": table.blocks,
        "labels": table.labels,
        "index": frame.index.tolist(),
        "numeric": numeric,
        "other": {int(at): _pack_column(frame.iloc[:, at]) for at in np.flatnonzero(~table.plain)},
    }
    return description, variables


def _pack_column(column: pd.Series[Any]) -> dict[str, Any]:
    """Return a column that is not plain numbers as a list, or as a factor's levels and codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels, codes = column.cat.categories.tolist(), column.cat.codes.to_numpy()
        return {"levels": levels, "codes": codes, "ordered": column.cat.ordered}
    return {"values": column.tolist()}


def unpack_table(description: dict[str, Any], stored: xr.Dataset) -> Table:
    """Invert `pack_table`."""
    rows = pd.RangeIndex(len(description["index"]))
    parts = [
        pd.DataFrame(stored[f"data_{dtype}"].to_numpy(), columns=at)
        for dtype, at in description["numeric"].items()
    ]
    other = {
        at: pd.Series(column["values"], dtype=object).infer_objects()
        if "values" in column
        else pd.Categorical.from_codes(column["codes"], column["levels"], column["ordered"])
        for at, column in description["other"].items()
    }
    # The columns are still labelled by their positions, so sorting restores their order.
    frame = pd.concat([*parts, pd.DataFrame(other, index=rows)], axis=1).sort_index(axis=1)
    frame = frame.set_axis(description["names"], axis=1).set_axis(pd.Index(description["index"]))
    return Table(frame, description["blocks"], description.get("labels", {}))
