"""One view of pandas, polars, xarray, dicts and files."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import PlaqrError, listing
from .read import read_file


@dataclass(frozen=True)
class Table:
    """The user's data in one form, whatever form it came in.

    Attributes
    ----------
    frame
        The library's own copy of the data.
    blocks
        For each 2-D variable, the names of the columns that it became.
    labels
        For each coordinate along such a variable's columns, the label of each column that has one.
    """

    frame: pd.DataFrame
    blocks: Mapping[str, list[str]] = field(default_factory=dict)
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        """The column names, in order."""
        return [str(name) for name in self.frame.columns.tolist()]

    @cached_property
    def position(self) -> dict[str, int]:
        """The position of each column, by name."""
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @cached_property
    def plain(self) -> np.ndarray[Any, np.dtype[np.bool_]]:
        """Mark the columns that numpy already holds as real numbers."""
        dtypes = self.frame.dtypes.to_numpy()
        is_plain = {d: isinstance(d, np.dtype) and d.kind in "biuf" for d in set(dtypes)}
        return np.fromiter(map(is_plain.__getitem__, dtypes), bool, len(dtypes))

    def positions(self, names: Sequence[str]) -> list[int]:
        """Locate columns, refusing a name that two of them share."""
        if len(self.position) < len(self.names):
            seen = Counter(self.names)
            if twice := [name for name in dict.fromkeys(names) if seen[name] > 1]:
                raise PlaqrError(
                    f"The data has more than one column named {listing(twice)}. Rename or "
                    "remove the duplicates."
                )
        return [self.position[name] for name in names]

    def column(self, name: str) -> pd.Series[Any]:
        """Return one column, indexed by position."""
        return self.frame.iloc[:, self.positions([name])[0]].reset_index(drop=True)

    def columns_at(self, positions: np.ndarray[Any, np.dtype[np.int64]]) -> pd.DataFrame:
        """Return columns by position, without a copy where they are neighbours."""
        if len(positions) and (np.diff(positions) == 1).all():
            return self.frame.iloc[:, positions[0] : positions[-1] + 1]
        return self.frame.iloc[:, positions]

    def has_the_rows_of(self, other: Table) -> bool:
        """Whether some column that varies is the same in both tables, row for row."""
        shared = (name for name in self.position if name in other.position)
        pairs = (
            [
                table.frame.iloc[:, table.position[name]].reset_index(drop=True)
                for table in (self, other)
            ]
            for name in shared
        )
        return any(own.equals(theirs) and own.astype(str).nunique() > 1 for own, theirs in pairs)

    def __getstate__(self) -> dict[str, Any]:
        return {"frame": self.frame, "blocks": self.blocks, "labels": self.labels}


def as_table(data: Any, wanted: Collection[str] = (), text: Collection[str] = ()) -> Table:
    """Wrap any accepted kind of data.

    In a Dataset, ``wanted`` names show which dim is the rows. In a file, the columns named in
    ``text`` are read as text.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        data = read_file(data, text).frame
    if isinstance(data, pd.Series):  # one row, as frame.iloc[0] gives it
        data = data.to_frame().T.infer_objects()
    if isinstance(data, pd.DataFrame):
        # A deep copy also merges read_csv's block per column, which would slow every access.
        return Table(data.copy())
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, wanted)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return Table(_from_polars(data.lazy().collect()))
    if isinstance(data, Mapping):
        return _from_mapping(data)
    raise PlaqrError(
        "data must be a pandas or polars frame, an xarray Dataset, a dict of arrays or a file's "
        f"path; got {type(data).__name__}. Name arrays with a dict, as in {{'y': y, 'x': X}}."
    )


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
    index = data.get_index(rows)
    variables: dict[Any, Any] = {}
    for name in data.variables:
        variable = data[name]
        if rows not in variable.dims or name == rows:
            continue
        values: Any = variable.transpose(rows, ...).to_numpy()
        other = [dim for dim in variable.dims if dim != rows]
        if len(other) == 1 and other[0] in data.indexes:
            values = pd.DataFrame(values, index, data.indexes[other[0]], copy=False)
        if len(other) <= 1:
            variables[name] = values
    table = _from_mapping(variables, index)
    labels: dict[str, dict[str, str]] = {}
    for name, columns in table.blocks.items():
        for key, coordinate in data[name].coords.items() if name in data.variables else []:
            if coordinate.ndim == 1 and coordinate.dims not in ((rows,), (key,)):
                own = pd.Series(coordinate.to_numpy(), columns).dropna().astype(str)
                labels.setdefault(str(key), {}).update(zip(own.index, own, strict=True))
    return Table(table.frame, table.blocks, labels)


def _from_mapping(data: Mapping[Any, Any], index: pd.Index[Any] | None = None) -> Table:
    """Return a table of named scalars, vectors and (row, column) matrices.

    Labelled values are aligned to ``index``, which by default is that of the first of them.
    """
    values = {}
    for name, value in data.items():
        if isinstance(value, xr.DataArray) and 0 < value.ndim <= 2:
            value = value.to_pandas()
        if hasattr(value, "toarray"):  # a SciPy sparse matrix
            value = value.toarray()
        try:
            values[str(name)] = value, np.shape(value)
        except ValueError:
            raise PlaqrError(f"{name!r} is ragged. Give every row the same length.") from None
    lengths = {name: shape[0] for name, (_, shape) in values.items() if shape}
    if len(set(lengths.values())) > 1:
        by_length = {length: name for name, length in lengths.items()}
        found = ", ".join(f"{name!r} has {length}" for length, name in by_length.items())
        raise PlaqrError(
            f"The arrays differ in their number of rows: {found}. Give each one value per row, "
            "and a 2-D array as rows x columns."
        )
    labelled = [v.index for v, _ in values.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if index is None:
        index = labelled[0] if labelled else pd.RangeIndex(max(lengths.values(), default=1))
    vectors, matrices = {}, {}
    for name, (value, shape) in values.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            value = aligned(value, index, repr(name)).reset_index(drop=True)
        if len(shape) > 2:
            raise PlaqrError(f"{name!r} has {len(shape)} dimensions. Reshape it to rows x columns.")
        if len(shape) == 2:
            matrices[name] = value
        else:
            vectors[name] = value if shape else [value] * len(index)
    parts = [pd.DataFrame(vectors, index=pd.RangeIndex(len(index)))]
    blocks = _block_names(matrices, list(vectors))
    for name, matrix in matrices.items():
        parts.append(pd.DataFrame(matrix, copy=True).set_axis(blocks[name], axis=1))
    return Table(pd.concat(parts, axis=1).set_axis(index), blocks)


def _block_names(matrices: Mapping[str, Any], taken: list[str]) -> dict[str, list[str]]:
    """Return the names of each matrix's columns.

    They are its own labels, unless it has none or one of them is ``taken`` or in another matrix.
    Then they are ``name[label]``.
    """
    labels = {
        name: [str(label) for label in matrix.columns.tolist()]
        for name, matrix in matrices.items()
        if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex)
    }
    seen = Counter([*taken, *(label for own in labels.values() for label in set(own))])
    names = {}
    for name, matrix in matrices.items():
        if name in labels and all(seen[label] == 1 for label in labels[name]):
            names[name] = labels[name]
        else:
            subscripts = labels.get(name, range(np.shape(matrix)[1]))
            names[name] = [f"{name}[{label}]" for label in subscripts]
    return names


def aligned(values: Any, index: pd.Index[Any], what: str) -> Any:
    """Put labelled values in the order of the data's rows. Unlabelled ones go by position.

    ``values`` is a Series or a frame, ``index`` labels the rows, and ``what`` names it in an error.
    """
    own = values.index
    if own.equals(index):
        return values
    if own.is_unique and index.is_unique and index.isin(own).all():
        return values.loc[index]
    if len(own) == len(index) and own.equals(pd.RangeIndex(len(own))):
        return values
    raise PlaqrError(
        f"The index of {what} does not match the data's rows. Align them, or pass a plain array "
        "to match by position."
    )
