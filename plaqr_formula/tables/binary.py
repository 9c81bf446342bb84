"""Formats that store their own types, each read by the library that is kept for it."""

from __future__ import annotations

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PlaqrError, listing, one_thread_at_a_time, require, warn
from ..limits import check_cells

Reader = Callable[[bytes, str | None], pd.DataFrame]


def _parquet(content: bytes, sheet: str | None) -> pd.DataFrame:
    require("pyarrow", "parquet", "reading Parquet")
    return pd.read_parquet(io.BytesIO(content))


def _feather(content: bytes, sheet: str | None) -> pd.DataFrame:
    require("pyarrow", "parquet", "reading Feather")
    return pd.read_feather(io.BytesIO(content))


def _by_readstat(function: str) -> Reader:
    """Return the reader that calls a function of pyreadstat, and makes factors of value labels."""

    def read(content: bytes, sheet: str | None) -> pd.DataFrame:
        library = require("pyreadstat", "formats", "reading Stata, SPSS and SAS files")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "data")).write_bytes(content)
            frame, about = getattr(library, function)(str(path), dates_as_pandas_datetime=True)
        for name in frame.columns:
            if (
                pd.api.types.infer_dtype(frame[name]) == "string"
            ):  # these formats have no NA for text
                frame[name] = frame[name].where(frame[name] != "")
            elif frame[name].dtype == object:
                frame[name] = frame[name].infer_objects()
        return _with_labels(frame, about.variable_value_labels)

    return read


def _with_labels(frame: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> pd.DataFrame:
    """Turn each column whose values all have labels into a factor, in the order of its codes."""
    partly = []
    for name, own in labels.items():
        present = sorted(frame[name].dropna().unique())
        if all(code in own for code in present):
            levels = list(dict.fromkeys(own[code] for code in present))
            frame[name] = pd.Categorical(frame[name].map(own), levels)
        elif codes := [f"{code} = {own[code]}" for code in present if code in own]:
            partly.append(f"{name!r} ({', '.join(codes[:3])})")
    if partly:
        warn(
            f"Only some values have labels in {', '.join(partly[:10])}, so the codes were "
            "kept as they are. If a code stands for a missing answer, set it to NaN."
        )
    return frame


@one_thread_at_a_time
def _r(content: bytes, sheet: str | None) -> pd.DataFrame:
    """Return the data frame or matrix in an R file, or the one named ``sheet`` among several."""
    rdata = require("rdata", "formats", "reading R's files")
    is_workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes |= dict.fromkeys(
        ("tbl_df", "spec_tbl_df", "grouped_df", "data.table"), classes["data.frame"]
    )
    classes["Date"] = lambda days, _: pd.to_datetime(days, unit="D").to_numpy()
    classes["POSIXct"] = lambda seconds, _: pd.to_datetime(seconds, unit="s").to_numpy()
    with warnings.catch_warnings(action="ignore"):  # of classes that it takes as plain vectors
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf8")
    objects = {str(k): own for k, own in found.items()} if is_workspace else {"": found}
    tables = {name: own for name, own in objects.items() if getattr(own, "ndim", 0) == 2}
    if not tables:
        raise PlaqrError("it holds no data frame or matrix. Save one by itself with saveRDS().")
    if sheet not in tables and (sheet is not None or len(tables) > 1):
        raise PlaqrError(
            f"it holds the tables {listing(list(tables), 20)}. Choose one with sheet=."
        )
    table = tables[sheet] if sheet is not None else next(iter(tables.values()))
    frame = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
    frame.columns = pd.Index([str(name) for name in frame.columns])
    if np.array_equal(frame.index, np.arange(1, len(frame) + 1)):  # R's default row names
        frame = frame.reset_index(drop=True)
    return frame.rename_axis(None)


def _h5ad(content: bytes, sheet: str | None) -> pd.DataFrame:
    """Return the columns of ``obs``, and then a dense column for each variable."""
    data = open_h5ad(io.BytesIO(content))
    if data.X is None:
        return data.obs
    check_cells(*data.shape)
    return pd.concat([data.obs, data.to_df()], axis=1)


def open_h5ad(source: Any) -> Any:
    """Return the AnnData in a file, which is given by its path or as a stream."""
    anndata = require("anndata", "anndata", "reading .h5ad")
    import h5py

    try:
        with h5py.File(source, "r") as file:
            parts = {
                key: anndata.io.read_elem(file[key]) for key in ("obs", "var", "X") if key in file
            }
        if "obs" not in parts:
            raise ValueError("it has no obs")
        return anndata.AnnData(**parts)
    except Exception as error:  # HDF5 and anndata raise many unrelated types
        raise PlaqrError(
            f"it is not AnnData that can be read ({error}). Open it yourself, and pass the data."
        ) from None


# Each format's name, a pattern for its first bytes, and its reader.
_FORMATS: list[tuple[str, bytes, Reader]] = [
    ("Parquet", rb"PAR1", _parquet),
    ("Feather", rb"ARROW1|FEA1", _feather),
    ("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", _by_readstat("read_dta")),
    ("SPSS", rb"\$FL[23]", _by_readstat("read_sav")),
    ("SAS", rb"\x00{12}\xc2\xea\x81\x60", _by_readstat("read_sas7bdat")),
    ("SAS", rb"HEADER RECORD\*{7}LIB", _by_readstat("read_xport")),
    ("R data", rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", _r),
    ("AnnData", rb"\x89HDF", _h5ad),
]


def read_binary(content: bytes, sheet: str | None) -> pd.DataFrame | None:
    """Return the table in a file's ``content``, or None if it is in none of these formats."""
    for name, start, read in _FORMATS:
        if re.match(start, content):
            if sheet is not None and read is not _r:
                raise PlaqrError(f"it is {name}, which has no sheets. Remove sheet=.")
            try:
                return read(content, sheet)
            except (PlaqrError, MemoryError, Warning):
                raise
            except Exception as error:  # each library raises many unrelated types
                raise PlaqrError(f"it is not valid {name} ({error}). Get a new copy.") from error
    return None
