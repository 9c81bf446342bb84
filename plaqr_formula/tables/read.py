"""Read a data file as people really save them."""

from __future__ import annotations

import io
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import PlaqrError, listing, require
from ..keywords import checks_keywords
from .cells import EXACT, Contents, to_frame
from .genomic import bed_frame, is_bed
from .text import decode, split_cells
from .unpack import ZIP, content_of


@checks_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, compressed or not, or the genotypes of a PLINK .bed.

    The format, encoding, separator, decimal mark, title rows and R's row names are detected.
    Where a file can be read two ways, the error says which argument settles it.

    Parameters
    ----------
    path : str or path-like
        The file. Its content, not its ending, decides the format, except for ``.bed``.
    sheet : str, optional
        The Excel sheet, if more than one holds data.
    encoding : str, optional
        A text file's encoding, such as ``"cp1250"``.
    sep : str, optional
        A text file's separator.
    decimal : {".", ","}, optional
        The decimal mark.

    Returns
    -------
    pandas.DataFrame
        Numbers as numbers, missing values as NaN, and row names as the index.
    """
    return read_file(path, sheet=sheet, encoding=encoding, sep=sep, decimal=decimal).frame


def read_file(
    path: str | os.PathLike[str],
    text: Collection[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
) -> Contents:
    """Read the file at ``path``, and return its frame together with the text of its cells.

    The columns named in ``text`` stay as they were typed. ``sheet``, ``encoding``, ``sep`` and
    ``decimal`` are as in `read_table`.
    """
    if decimal not in (None, ".", ","):
        raise PlaqrError(f"decimal must be '.' or ','; got {decimal!r}.")
    if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
        raise PlaqrError(f"sep must be one character, such as ';'; got {sep!r}.")
    if is_bed(path):
        return Contents(bed_frame(path))
    try:
        content = content_of(Path(path).expanduser())
        is_workbook = content.startswith(ZIP)
        if sheet is not None and not is_workbook:
            raise PlaqrError("it is not an Excel workbook, so it has no sheets. Remove sheet=.")
        if content.startswith(b"PAR1"):
            return Contents(_parquet(content))
        if is_workbook:
            return to_frame(_worksheet(content, sheet), decimal, ",", text)
        # This is the signature of the container that .xls files and encrypted workbooks use.
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise PlaqrError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        rows, separator = split_cells(decode(content, encoding), sep)
        return to_frame(rows, decimal, separator, text)
    except PlaqrError as error:
        raise PlaqrError(f"Cannot read {os.fspath(path)}: {error}") from error.__cause__
    except MemoryError:
        raise PlaqrError(
            f"Cannot read {os.fspath(path)}: it does not fit in the memory that this process may "
            "use. Allow more, or keep fewer rows or columns."
        ) from None


def _parquet(content: bytes) -> pd.DataFrame:
    require("pyarrow", "parquet", "reading Parquet")
    try:
        return pd.read_parquet(io.BytesIO(content))
    except Exception as error:  # pyarrow raises many unrelated types
        raise PlaqrError(f"it is not valid Parquet ({error}). Get a new copy.") from error


def _worksheet(content: bytes, sheet: str | None) -> list[tuple[int, list[str]]]:
    """Return a sheet's numbered rows as text, so that one reader serves every format."""
    openpyxl = require("openpyxl", "excel", "reading Excel")
    try:
        # openpyxl gives either the stored values or the formulas, so the workbook is read twice.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        sheets = {page.title: _sheet_rows(page) for page in values.worksheets}
        visible = [page.title for page in values.worksheets if page.sheet_state == "visible"]
        filled = [name for name in visible if sum(any(row) for row in sheets[name]) > 1]
        name = sheet if sheet is not None else (filled or list(sheets))[0]
        written = _sheet_rows(formulas[name]) if name in sheets else []
    except Exception as error:  # openpyxl raises many unrelated types
        raise PlaqrError(f"it is not a valid workbook ({error}). Save it as .xlsx.") from error
    if name not in sheets or (sheet is None and len(filled) > 1):
        raise PlaqrError(f"it has the sheets {listing(list(sheets), 20)}. Choose one with sheet=.")
    for number, (row, source) in enumerate(zip(sheets[name], written, strict=True), 1):
        uncomputed = [f for v, f in zip(row, source, strict=True) if not v and f.startswith("=")]
        # A formula that holds "" may rightly have an empty value.
        if uncomputed and '""' not in uncomputed[0]:
            raise PlaqrError(
                f"row {number} has the formula {uncomputed[0]!r} with no stored value. Open and "
                "save the workbook in a spreadsheet program."
            )
    return list(enumerate(sheets[name], 1))


def _sheet_rows(page: Any) -> list[list[str]]:
    """Return a worksheet's rows as text, padded to one width."""
    page.reset_dimensions()  # some writers record the wrong extent
    rows = [[_cell_text(value) for value in row] for row in page.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _cell_text(value: Any) -> str:
    # With exactly three decimals, a number would look as if its dot separated thousands.
    if isinstance(value, float) and repr(value)[-4:-3] == "." and "e" not in repr(value):
        return repr(value) + EXACT
    return "" if value is None else str(value)
