"""Read the labels that put columns into groups, such as each gene's pathway."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence

import pandas as pd

from ..errors import PlaqrError, PlaqrWarning, listing
from .read import read_file


def read_group_labels(
    path: str | os.PathLike[str], wanted: Sequence[str], encoding: str | None
) -> dict[str, pd.Series]:
    """Return a value for the keyword ``groups``, from the file at ``path`` in some ``encoding``.

    Its first column names the data's columns. The labels stand under the ``wanted`` names, of which
    it must have one, and stay as they were typed.
    """
    layout = (
        "The labels need a file with one table: the names of the data's columns, and then their "
        f"labels, under a header such as gene,{wanted[0]}."
    )
    try:
        with warnings.catch_warnings(action="ignore", category=PlaqrWarning):  # they come again
            names = list(read_file(path, encoding=encoding).frame.columns)
    except PlaqrError as error:
        raise PlaqrError(f"{error} {layout}") from None
    frame = read_file(path, names, encoding=encoding).frame
    # R and pandas may have written the rows' numbers before the names.
    is_counted = frame.index.dtype.kind == "i" and frame.shape[1] > 1
    if is_counted or isinstance(frame.index, pd.RangeIndex):
        frame = frame.set_index(frame.columns[0])
    if not (found := {name: frame[name] for name in wanted if name in frame}):
        raise PlaqrError(f"{os.fspath(path)} has the header {listing(names)}. {layout}")
    return found
