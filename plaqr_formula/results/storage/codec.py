"""Plain values, and the training table, to and from forms that hold no code."""

from __future__ import annotations

import base64
import datetime
import decimal
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ... import limits
from ...core.chunks import compressed
from ...core.stores import LocalStore
from ...errors import PlaqrError
from ...tables.relationships import Relationships
from ...tables.table import Fam, Stored, Table

_LONG_TEXT, _COMPRESSED = 10_000_000, "zlib+base64:"
_SPARSE_PARTS = "data", "indices", "indptr"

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


def to_text(value: Any) -> str:
    """Return a value as JSON, which is compressed if it is very long."""
    text = json.dumps(encode(value))
    if len(text) <= _LONG_TEXT:
        return text
    return _COMPRESSED + base64.b64encode(zlib.compress(text.encode(), 1)).decode()


def from_text(text: str) -> Any:
    """Invert `to_text`."""
    if text.startswith(_COMPRESSED):
        packed = base64.b64decode(text.removeprefix(_COMPRESSED))
        text = zlib.decompressobj().decompress(packed, limits.SAVED_BYTES).decode()
    return decode(json.loads(text))


def _is_plain(items: list[Any]) -> bool:
    """Whether a list is the same in JSON, which spares a call for each of a million items."""
    return set(map(type, items)) <= {str, int, float, bool}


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
        return value if _is_plain(value) else [encode(item) for item in value]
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
        return value if _is_plain(value) else [decode(item) for item in value]
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _DECODERS[kind](decode(content))
    return value


def pack_table(table: Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a table's description, and a (row, column) netCDF variable for each numeric dtype.

    The description holds the names, the index, and the values of all other columns.
    """
    frame, plain = table.frame, table.plain[table.places[0] < 0]
    dtypes = frame.dtypes.astype(str).to_numpy()
    numeric = {d: np.flatnonzero((dtypes == d) & plain) for d in dtypes[plain]}
    variables: dict[str, Any] = {}
    for dtype, at in numeric.items():
        # netCDF has no 16-bit floats.
        values = table.in_frame(at).to_numpy(np.float32 if dtype == "float16" else None)
        variables[f"data_{dtype}"] = ("data_row", f"data_{dtype}_column"), values
    description = {
        "names": [str(name) for name in frame.columns.tolist()],
        "blocks": table.blocks,
        "labels": table.labels,
        "index": frame.index.tolist(),
        "index_names": [name if name is None else str(name) for name in frame.index.names],
        "fam": table.fam and [_pack_labels(table.fam.ids), table.fam.rows],
        "numeric": numeric,
        "other": {int(at): _pack_column(frame.iloc[:, at]) for at in np.flatnonzero(~plain)},
    }
    for number, stored in enumerate(table.stores):
        about, arrays = _pack_store(stored)
        description.setdefault("stores", []).append(about)
        for name, values in arrays.items():
            dims = "data_row", f"matrix{number}_column"
            variables[f"matrix{number}_{name}"] = (
                dims if values.ndim == 2 else f"matrix{number}_{name}_at",
                values,
            )
    return description, variables


def _pack_store(stored: Stored) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the description of a large matrix, and its arrays in their own type."""
    store = stored.store
    about = {"start": stored.start, "names": stored.names, "gap": store.gap}
    if store.is_sparse:
        return about, {name: getattr(store.values, name) for name in _SPARSE_PARTS}
    if np.prod(store.shape, dtype=float) * store.values.dtype.itemsize > limits.SAVED_BYTES:
        raise PlaqrError(
            f"A matrix of {store.shape[0]:,} x {store.shape[1]:,} is too large to save with the "
            "fit. Save without data=True."
        )
    values = store.values[:, :]
    values = values.compute() if hasattr(values, "compute") else values
    if sparse.issparse(values):
        values = compressed(values, store.gap)
        return about, {name: getattr(values, name) for name in _SPARSE_PARTS}
    if np.ma.is_masked(values) or values.dtype == np.float16:
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return about, {"values": np.asarray(values)}


def _unpack_store(about: dict[str, Any], stored: xr.Dataset, prefix: str, rows: int) -> Stored:
    """Invert `_pack_store`, for a matrix of so many ``rows`` whose arrays have this ``prefix``."""
    if f"{prefix}_values" in stored:
        values = stored[f"{prefix}_values"].to_numpy()
    else:
        parts = tuple(stored[f"{prefix}_{name}"].to_numpy() for name in _SPARSE_PARTS)
        values = sparse.csc_array(parts, (rows, len(about["names"])))
        values.check_format()
    return Stored(about["start"], about["names"], LocalStore(values, about["gap"], is_own=True))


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
    if len(names := description.get("index_names", [])) == frame.index.nlevels:
        frame.index.names = names
    stores = tuple(
        _unpack_store(about, stored, f"matrix{at}", len(rows))
        for at, about in enumerate(description.get("stores", []))
    )
    fam = Fam(_unpack_labels(found[0]), found[1]) if (found := description.get("fam")) else None
    return Table(frame, description["blocks"], description.get("labels", {}), stores, fam)


def _pack_labels(labels: pd.Index[Any]) -> list[Any]:
    return [labels.tolist(), [name if name is None else str(name) for name in labels.names]]


def _unpack_labels(packed: list[Any]) -> pd.Index[Any]:
    labels = pd.Index(packed[0])
    return labels.set_names(packed[1]) if len(packed[1]) == labels.nlevels else labels


def pack_kinship(matrix: Relationships) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the description of a kinship matrix, and its netCDF variables."""
    values = matrix.values
    about = {
        "size": matrix.shape[0],
        "ids": None if matrix.ids is None else _pack_labels(matrix.ids),
    }
    if sparse.issparse(values):
        parts = {f"kinship_{name}": getattr(values, name) for name in _SPARSE_PARTS}
        return about, {name: (f"{name}_at", part) for name, part in parts.items()}
    if values.nbytes > limits.SAVED_BYTES:
        raise PlaqrError("The kinship matrix is too large to save. Save without data=True.")
    return about, {"kinship_values": (("kinship_row", "kinship_column"), values)}


def unpack_kinship(about: dict[str, Any], stored: xr.Dataset) -> Relationships:
    """Invert `pack_kinship`. A description that is empty stands for a matrix that was left out."""
    if not about:
        return Relationships(None)
    if "kinship_values" in stored:
        values = stored["kinship_values"].to_numpy()
    else:
        parts = tuple(stored[f"kinship_{name}"].to_numpy() for name in _SPARSE_PARTS)
        values = sparse.csr_array(parts, (about["size"],) * 2)
        values.check_format()
    return Relationships(values, about["ids"] and _unpack_labels(about["ids"]))
