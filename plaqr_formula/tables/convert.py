"""Turn pandas, polars, xarray, AnnData, dicts and files into a `Table`."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import PlaqrError, count, listing
from ..limits import check_cells
from . import genomic
from .expression import as_samples
from .matrices import Matrix, Piece, frame_pieces
from .read import read_file
from .table import Table, aligned


def as_table(data: Any, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    """Wrap any accepted kind of data.

    In a Dataset, ``wanted`` names show which dim is the rows. In a file, the columns named in
    ``text`` are read as text.
    """
    if isinstance(data, Table):
        return data
    if genomic.is_h5ad(data):  # read as a table, it would lose its sparseness and its labels
        data = genomic.read_h5ad(data)
    if genomic.is_bed(data):
        return _from_mapping(genomic.from_bed(data))
    if genomic.is_instance(data, "anndata", "AnnData"):
        return _from_mapping(genomic.from_anndata(data), data.obs_names)
    if isinstance(data, str | os.PathLike):
        data = as_samples(read_file(data, text))
    if isinstance(data, pd.Series):  # one row, as frame.iloc[0] gives it
        data = data.to_frame().T.infer_objects()
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        data = _from_polars(data.lazy().collect())
    if isinstance(data, pd.DataFrame):
        return Table.of(frame_pieces(data), data.columns, data.index)
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, wanted)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    raise PlaqrError(
        "data must be a pandas or polars frame, an xarray Dataset, an AnnData, a dict of arrays or "
        f"a file's path; got {type(data).__name__}. Name arrays with a dict, as in "
        "{'y': y, 'x': X}."
    )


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


def _from_dataset(data: xr.Dataset, wanted: Collection[str]) -> Table:
    """Return a Dataset's variables that run along its rows, and have at most one other dim.

    The rows are the most common dim of the ``wanted`` vectors, or failing those of all vectors.
    """
    vectors = [v for name, v in data.variables.items() if v.ndim == 1 and str(name) in wanted]
    vectors = vectors or [v.variable for v in data.data_vars.values() if v.ndim == 1]
    if not vectors and not any(v.ndim for v in data.data_vars.values()):
        return _from_mapping({name: v.item() for name, v in data.data_vars.items()})
    # With matrices alone, the dim whose labels are wanted columns is not the rows.
    dims = [v.dims[0] for v in vectors] or [
        dim
        for v in data.data_vars.values()
        for dim in v.dims
        if dim not in data.indexes or not set(map(str, data.indexes[dim])) & set(wanted)
    ]
    rows = Counter(dims or list(data.dims)).most_common(1)[0][0]
    variables: dict[Any, Any] = {}
    for name, variable in data.variables.items():
        if rows in variable.dims and name != rows and variable.ndim <= 2:
            own = data[name].transpose(rows, ...)
            variables[name] = own if own.ndim == 2 else own.to_numpy()
    return _from_mapping(variables, data.get_index(rows))


def _from_mapping(data: Mapping[Any, Any], index: pd.Index[Any] | None = None) -> Table:
    """Return a table of named scalars, vectors and (row, column) matrices.

    Labelled values are aligned to ``index``, which by default is that of the first of them.
    """
    values = {str(name): _unwrapped(str(name), value) for name, value in data.items()}
    shapes = {
        n: v.values.shape if isinstance(v, Matrix) else np.shape(v) for n, v in values.items()
    }
    # Genotypes are matched by id to the other variables, which may be of fewer samples.
    files = [n for n, v in values.items() if isinstance(getattr(v, "values", v), genomic.BedReader)]
    labelled = [
        own.index
        for own in (values[name] for name in sorted(values, key=files.__contains__))
        if isinstance(own, pd.Series | Matrix) and own.index is not None
    ]
    index = labelled[0] if index is None and labelled else index
    for name in files if index is not None else []:
        values[name] = _by_sample_id(values[name], index, values)  # type: ignore[arg-type]
        shapes[name] = values[name].values.shape
    lengths = {name: shape[0] for name, shape in shapes.items() if shape}
    if len(set(lengths.values())) > 1:
        by_length = {length: name for name, length in lengths.items()}
        found = ", ".join(f"{name!r} has {length}" for length, name in by_length.items())
        raise PlaqrError(
            f"The arrays differ in their number of rows: {found}. Give each one value per row, "
            "and a 2-D array as rows x columns."
        )
    if index is None:
        index = pd.RangeIndex(max(lengths.values(), default=1))
    vectors, matrices = {}, {}
    for name, value in values.items():
        if isinstance(value, Matrix):
            matrices[name] = _in_order(value, index, name)
        elif isinstance(value, pd.Series):
            vectors[name] = aligned(value, index, repr(name)).reset_index(drop=True)
        else:
            vectors[name] = value if shapes[name] else [value] * len(index)
    pieces: list[Piece] = [pd.DataFrame(vectors, index=pd.RangeIndex(len(index)))]
    pieces += [piece for name, matrix in matrices.items() for piece in matrix.pieces(name)]
    blocks = _block_names(matrices, list(vectors))
    labels: dict[str, dict[str, str]] = {}
    for name, matrix in matrices.items():
        for key, given in matrix.labels.items():
            own = pd.Series(given, blocks[name]).dropna().astype(str)
            labels.setdefault(key, {}).update(zip(own.index, own, strict=True))
    names = pd.Index([*vectors, *(column for own in blocks.values() for column in own)])
    return replace(Table.of(pieces, names, index), blocks=blocks, labels=labels)


def _unwrapped(name: str, value: Any) -> Any:
    """Return a variable as a `Matrix`, a Series, another vector, or a scalar."""
    if genomic.is_bed(value):
        return genomic.bed_matrix(value)
    try:
        dims = 2 if isinstance(value, Matrix) else len(np.shape(value))
    except ValueError:
        raise PlaqrError(f"{name!r} is ragged. Give every row the same length.") from None
    if dims > 2:
        raise PlaqrError(f"{name!r} has {dims} dimensions. Reshape it to rows x columns.")
    if dims == 2:
        return Matrix.of(value)
    if dims == 1 and isinstance(value, xr.DataArray):
        return value.to_pandas()
    if hasattr(value, "__dask_graph__"):
        return value.compute()
    return value.toarray() if hasattr(value, "toarray") else value


def _by_sample_id(matrix: Matrix, index: pd.Index[Any], others: Mapping[str, Any]) -> Matrix:
    """Return the genotypes of the samples in ``index``, which is that of the ``others``."""
    own = matrix.index
    assert own is not None
    if index is own or (isinstance(index, pd.RangeIndex) and index.start == 0):
        for name, vector in others.items():
            if np.shape(vector) == own.shape and str(np.asarray(vector)[0]) in own:
                ids = pd.Index(np.asarray(vector).astype(str))
                if ids.is_unique and ids.isin(own).all() and not ids.equals(own):
                    raise PlaqrError(
                        f"{name!r} holds the samples' ids in another order than the .fam file. "
                        f"Make it the index, as by frame.set_index({name!r})."
                    )
        return replace(matrix, index=None)
    ids = index.get_level_values(-1).astype(str)  # of a family's id and a person's, the second
    if not own.is_unique or not (is_known := ids.isin(own)).all():
        raise PlaqrError(
            f"The .fam file repeats the id {listing(list(own[own.duplicated()]))}. Correct it."
            if not own.is_unique
            else f"The .fam file lacks {(~is_known).sum():,} of {count(len(ids), 'sample')}: "
            f"{listing(list(ids[~is_known]))}. Its own are {listing(list(own), 3)}. Remove those "
            "rows, or spell the ids alike."
        )
    return replace(matrix, values=matrix.values[own.get_indexer(ids)], index=None)


def _in_order(matrix: Matrix, index: pd.Index[Any], name: str) -> Matrix:
    """Return the matrix called ``name`` with its rows in the order of ``index``."""
    if matrix.index is None or matrix.index.equals(index):
        return matrix
    rows = aligned(pd.Series(range(len(matrix.index)), matrix.index), index, repr(name)).to_numpy()
    if np.array_equal(rows, np.arange(len(matrix.index))):
        return matrix
    values = matrix.values
    return replace(matrix, values=getattr(values, "iloc", values)[rows])


def _block_names(matrices: Mapping[str, Matrix], taken: list[str]) -> dict[str, list[str]]:
    """Return the names of each matrix's columns.

    They are its own labels, unless it has none or one of them is ``taken`` or in another matrix.
    Then they are ``name[label]``.
    """
    labels = {
        name: [str(label) for label in matrix.columns.tolist()]
        for name, matrix in matrices.items()
        if matrix.columns is not None and not isinstance(matrix.columns, pd.RangeIndex)
    }
    seen = Counter([*taken, *(label for own in labels.values() for label in set(own))])
    names = {}
    for name, matrix in matrices.items():
        if name in labels and all(seen[label] == 1 for label in labels[name]):
            names[name] = labels[name]
        else:
            subscripts = labels.get(name, range(matrix.values.shape[1]))
            names[name] = [f"{name}[{label}]" for label in subscripts]
    return names
