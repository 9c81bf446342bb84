"""Named vectors and matrices as one table. Every container but a frame is first made of these."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from ..errors import PlaqrError, listing, warn
from . import plink
from .anndata_files import is_anndata, matrix_of_anndata
from .gaps import with_gaps_marked
from .ids import PERSON, are_ids, ids_of, named_ids
from .labels import Labels
from .matrices import Matrix, series_of
from .repeats import numbered
from .row_order import locate, refuse_stray_ids, warn_if_renumbered
from .table import Table


def from_mapping(
    data: Mapping[Any, Any], index: pd.Index[Any] | None = None, text: Collection[str] = ()
) -> Table:
    """Return a table of named scalars, vectors and (row, column) matrices.

    With an ``index``, they are all in its order already. A scalar that is named in ``text`` is a
    level, and not a path.
    """
    values = {str(k): _unwrapped(str(k), value, str(k) in text) for k, value in data.items()}
    if index is None:
        values, index = _matched(values)
    _require_one_length(values)
    matrices = {name: value for name, value in values.items() if isinstance(value, Matrix)}
    vectors = {
        name: _unlabelled(value) if np.ndim(value) else [value] * len(index)
        for name, value in values.items()
        if name not in matrices
    }
    pieces = [with_gaps_marked(pd.DataFrame(vectors, index=pd.RangeIndex(len(index))), None)]
    pieces += [piece for name, matrix in matrices.items() for piece in matrix.pieces(name)]
    blocks = _block_names(matrices, list(vectors))
    names, start = list(chain(vectors, *blocks.values())), len(vectors)
    labels: dict[str, Labels] = {}
    for name, matrix in matrices.items():
        for key, given in matrix.labels.items():
            texts = labels.setdefault(key, Labels(names, np.full(len(names), None))).texts
            known = pd.Series(given)
            if known.dtype != object or types.infer_dtype(known, skipna=False) != "string":
                known = known.dropna().astype(str)
            texts[start + known.index.to_numpy()] = known.to_numpy(object)
        start += len(blocks[name])
    columns = pd.Index(np.fromiter(names, object, len(names)))
    fam = next(filter(None, map(plink.fam_of, matrices.values())), None)
    return replace(Table.of(pieces, columns, index), blocks=blocks, labels=labels, fam=fam)


def _unwrapped(name: str, value: Any, is_text: bool) -> Any:
    """Return a variable as a `Matrix`, a Series, another vector, or a scalar."""
    if isinstance(value, Matrix) or (is_text and isinstance(value, str)):
        return value
    if plink.is_fileset(value):
        return plink.bed_matrix(value)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and _names_a_file(value)):
        raise PlaqrError(
            f"{name!r} is the path {os.fspath(value)}, and names no PLINK files, which alone are "
            "read from a dict. Read any other file with read_table(), or join_expression()."
        )
    if is_anndata(value):
        return matrix_of_anndata(value)
    try:
        dims = len(np.shape(value))
    except ValueError:
        raise PlaqrError(f"{name!r} is ragged. Give every row the same length.") from None
    if dims > 2:
        raise PlaqrError(f"{name!r} has {dims} dimensions. Reshape it to rows x columns.")
    if isinstance(value, pd.DataFrame) and not are_ids(value.index):
        ids = named_ids(value.index, value, [PERSON])
        value = value if ids is None else value.set_index(ids.names)
    if dims == 2:
        return Matrix.of(value)
    if dims == 1 and isinstance(value, xr.DataArray):
        return series_of(value)
    if hasattr(value, "__dask_graph__"):
        return value.compute()
    return value.toarray() if hasattr(value, "toarray") else value


def _names_a_file(text: str) -> bool:
    return "." in text and os.path.isfile(os.path.expanduser(text))


def _labels(value: Any) -> pd.Index[Any] | None:
    return value.index if isinstance(value, pd.Series | Matrix) else None


def _unlabelled(vector: Any) -> Any:
    return vector.reset_index(drop=True) if isinstance(vector, pd.Series) else vector


def _length(value: Any) -> int | None:
    shape = value.values.shape if isinstance(value, Matrix) else np.shape(value)
    return shape[0] if shape else None


def _require_one_length(values: Mapping[str, Any]) -> None:
    by_length = {n: name for name, value in values.items() if (n := _length(value)) is not None}
    if len(by_length) > 1:
        found = ", ".join(f"{name!r} has {length}" for length, name in by_length.items())
        raise PlaqrError(
            f"The arrays differ in their number of rows: {found}. Give each one value per row, "
            "and a 2-D array as rows x columns; or give ids by which to match them."
        )


def _matched(values: dict[str, Any]) -> tuple[dict[str, Any], pd.Index[Any]]:
    """Put all that has labels in one order, and return it with the labels of the rows."""
    # Genotypes in a file come last, since the other variables may be of fewer people.
    is_file = {name: plink.is_in_file(value) for name, value in values.items()}
    names = sorted(values, key=is_file.__getitem__)
    labels = {name: found for name in names if (found := _labels(values[name])) is not None}
    plain = {name: value for name, value in values.items() if name not in labels and _length(value)}
    if not labels:
        lengths = [n for value in values.values() if (n := _length(value)) is not None]
        return values, pd.RangeIndex(max(lengths, default=1))
    first, index = next(iter(labels)), _leading_labels(values, labels)
    _require_one_length({**plain, first if index is labels[first] else "the ids": index})
    values, rows = dict(values), {}
    columns = {name: value for name, value in plain.items() if not isinstance(value, Matrix)}

    def needs_id_column(name: str) -> tuple[bool, bool]:
        return isinstance(values[name], Matrix), are_ids(labels[name]) != are_ids(index)

    for name in sorted(labels, key=needs_id_column):  # the others go first, and may be that column
        if labels[name] is not index:
            warn_if_renumbered(labels[name], index, repr(name))
            rows[name] = locate(labels[name], index, columns, repr(name), or_in_order=is_file[name])
            values[name] = _at(values[name], rows[name])
        if not isinstance(values[name], Matrix):
            columns[name] = values[name]
    moved = [k for k, at in rows.items() if not np.array_equal(at, np.arange(len(labels[k])))]
    if first in moved:
        return values, index
    # A plain array is more likely to be in the order of another vector than in that of a matrix.
    rivals = [
        k for k in moved if len(labels[k]) == len(index) and not isinstance(values[k], Matrix)
    ]
    if plain and rivals and first not in rows and isinstance(values[first], Matrix):
        warn(
            f"{listing(list(plain))} has no labels, and was taken to be in the order of {first!r}, "
            f"which is not that of {rivals[0]!r}. Give it labels too."
        )
    return values, plink.people(labels[first]) if is_file[first] else labels[first]


def _leading_labels(values: dict[str, Any], labels: dict[str, pd.Index[Any]]) -> pd.Index[Any]:
    """Return the first of the ``labels``, or those of the vectors that hold its ids as a column."""
    first, index = next(iter(labels.items()))
    without_ids = {
        name: value
        for name, value in values.items()
        if not isinstance(value, Matrix) and np.ndim(value)
        if name not in labels or not are_ids(labels[name])
    }
    if not (without_ids and are_ids(index)):
        return index
    counted = pd.RangeIndex(len(next(iter(without_ids.values()))))
    numbers = next((labels[name] for name in without_ids if name in labels), counted)
    if ids_of(numbers, without_ids, index) is not None:
        return numbers
    if isinstance(values[first], Matrix):
        refuse_stray_ids(without_ids, index, repr(first))
    return index


def _at(value: Any, rows: Any) -> Any:
    """Return some rows of a Series or a `Matrix`."""
    if np.array_equal(rows, np.arange(len(value.index))):
        return value
    return value.take(rows)


def _block_names(matrices: Mapping[str, Matrix], taken: list[str]) -> dict[str, list[str]]:
    """Return the names of each matrix's columns.

    They are its own labels, unless it has none or one of them is ``taken`` or in another matrix.
    Then they are ``name[label]``.
    """
    labels = {
        name: list(map(str, matrix.columns.tolist()))
        for name, matrix in matrices.items()
        if matrix.columns is not None and not isinstance(matrix.columns, pd.RangeIndex)
    }
    # A frame's columns are named by its user, so there a repeat is an error where it is used.
    labels |= {
        name: numbered(texts)
        for name, texts in labels.items()
        if not isinstance(matrices[name].values, pd.DataFrame)
    }
    names = {}
    for name, matrix in matrices.items():
        others = set(taken).union(*(texts for other, texts in labels.items() if other != name))
        if name in labels and others.isdisjoint(labels[name]):
            names[name] = labels[name]
        else:
            subscripts = labels.get(name, range(matrix.values.shape[1]))
            names[name] = [f"{name}[{label}]" for label in subscripts]
    return names
