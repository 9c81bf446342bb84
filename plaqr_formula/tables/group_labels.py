"""Read the labels that put columns into groups, such as each gene's pathway."""

from __future__ import annotations

import os
import warnings

import pandas as pd

from ..errors import PlaqrError, PlaqrWarning
from .read import read_file


def read_group_labels(path: str | os.PathLike[str], encoding: str | None) -> dict[str, pd.Series]:
    """Return a value for the keyword ``groups``, from the file at ``path`` in some ``encoding``.

    Its first column names the data's columns. Each other one has labels, which stay as typed.
    """
    with warnings.catch_warnings(action="ignore", category=PlaqrWarning):  # they come again below
        names = list(read_file(path, encoding=encoding).frame.columns)
    frame = read_file(path, names, encoding=encoding).frame
    # R and pandas may have written the rows' numbers before the names.
    is_counted = frame.index.dtype.kind == "i" and frame.shape[1] > 1
    if is_counted or isinstance(frame.index, pd.RangeIndex):
        frame = frame.set_index(frame.columns[0])
    if not frame.shape[1]:
        raise PlaqrError(
            f"{os.fspath(path)} has one column. Give the names of the data's columns first, and "
            "their labels beside them, under a header such as gene,pathway."
        )
    return {str(name): labels for name, labels in frame.items()}
