"""Turn pandas, polars, xarray, AnnData, dicts and files into a `Table`."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import PlaqrError
from ..limits import check_cells
from . import plink
from .anndata_files import from_anndata, is_anndata, is_h5ad, read_h5ad
from .expression import as_samples
from .mapping import from_mapping
from .matrices import frame_pieces, labels_along
from .read import read_file
from .table import Table


@singledispatch
def as_table(data: Any, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    """Wrap any accepted kind of data. Each kind registers itself below, by its type.

    In a Dataset, ``wanted`` names show which dim is the rows. In a file or a dict, what is named
    in ``text`` is taken as text.
    """
    # These types are of optional packages, which are not imported just to be asked.
    if plink.is_fileset(data):
        return from_mapping(*plink.from_bed(data))
    if is_anndata(data):
        return from_mapping(from_anndata(data), data.obs_names)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return as_table(_from_polars(data.lazy().collect()))
    raise PlaqrError(
        "data must be a pandas or polars frame, an xarray Dataset, an AnnData, a dict of arrays or "
        f"a file's path; got {type(data).__name__}. Name arrays with a dict, as in "
        "{'y': y, 'x': X}."
    )


@as_table.register(Table)
def _from_table(data: Table, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    return data


@as_table.register(str)
@as_table.register(os.PathLike)
def _from_path(data: Any, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    if plink.is_fileset(data):
        return from_mapping(*plink.from_bed(data))
    # Read as a table, an AnnData would lose its sparseness and its labels.
    return as_table(read_h5ad(data) if is_h5ad(data) else as_samples(read_file(data, text)))


@as_table.register(pd.DataFrame)
@as_table.register(pd.Series)  # one row, as frame.iloc[0] gives it
def _from_pandas(data: Any, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    frame = data.to_frame().T.infer_objects() if data.ndim == 1 else data
    table = Table.of(frame_pieces(frame), frame.columns, frame.index)
    return replace(table, labels=plink.labels_of(frame), fam=plink.fam_of(frame))


@as_table.register(Mapping)
def _from_dict(data: Any, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    return from_mapping(data, text=text)


def as_frame(data: Any) -> pd.DataFrame:
    """Return any accepted kind of data as one frame, which is not to be written to."""
    if isinstance(data, pd.DataFrame):
        return data
    table = as_table(data)
    if not table.stores:
        return table.frame
    check_cells(len(table.frame), len(table.names))
    parts = [
        table.frame.set_axis(places, axis=1).reset_index(drop=True)
        if store is None
        else pd.DataFrame(store.floats(within), columns=places)
        for store, places, within in table.by_owner(np.arange(len(table.names)))
    ]
    frame = pd.concat(parts, axis=1).sort_index(axis=1)
    frame.index, frame.columns = table.frame.index, pd.Index(table.names)
    return frame


def _from_polars(frame: Any) -> pd.DataFrame:
    """Convert column by column, which unlike ``to_pandas`` needs no pyarrow."""
    columns = {}
    for series in frame.iter_columns():
        values = series.to_numpy()
        if values.ndim != 1:
            raise PlaqrError(f"Column {series.name!r} is nested. Unnest it, or pass a dict.")
        if type(series.dtype).__name__ in ("Enum", "Categorical"):
            levels = series.dtype.categories if type(series.dtype).__name__ == "Enum" else None
            values = pd.Categorical(values, None if levels is None else levels.to_list())
        columns[series.name] = values
    return pd.DataFrame(columns)


@as_table.register(xr.Dataset)
def _from_dataset(
    data: xr.Dataset, wanted: Collection[str] = (), text: Collection[str] = ()
) -> Table:
    """Return a Dataset's variables that run along its rows, and have at most one other dim.

    The rows are the most common dim of the ``wanted`` vectors, or failing those of all vectors.
    """
    vectors = [v for name, v in data.variables.items() if v.ndim == 1 and str(name) in wanted]
    vectors = vectors or [v.variable for v in data.data_vars.values() if v.ndim == 1]
    if not vectors and not any(v.ndim for v in data.data_vars.values()):
        scalars = {str(name): v.item() for name, v in data.data_vars.items()}
        return from_mapping(scalars, text=scalars)
    # With matrices alone, the dim whose labels are wanted columns is not the rows.
    dims = [v.dims[0] for v in vectors] or [
        dim
        for v in data.data_vars.values()
        for dim in v.dims
        if dim not in data.indexes or not set(map(str, data.indexes[dim])) & set(wanted)
    ]
    rows = Counter(dims or list(data.dims)).most_common(1)[0][0]
    variables = {
        name: data[name].transpose(rows, ...)
        for name, variable in data.variables.items()
        if rows in variable.dims and name != rows and variable.ndim <= 2
    }
    return from_mapping(variables, labels_along(data, rows))
