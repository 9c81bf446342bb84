"""A worksheet as rows of text, so that one reader serves workbooks and text files."""

from __future__ import annotations

import io
from typing import Any

from ..errors import PlaqrError, listing, require
from .cells import EXACT
from .text import Lines

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # encrypted workbooks are in this container too


def old_worksheet(content: bytes, sheet: str | None) -> Lines:
    """Return the numbered rows of a sheet of an .xls file."""
    xlrd = require("xlrd", "excel", "reading .xls")

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype in (xlrd.XL_CELL_BOOLEAN, xlrd.XL_CELL_ERROR):
            return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else "#N/A"
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return _cell_text(int(cell.value) if is_whole else cell.value)

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
        sheets = {page.name: [list(map(text, row)) for row in page.get_rows()] for page in book}
    except Exception as error:  # xlrd raises many unrelated types
        raise PlaqrError(
            f"it is an encrypted or damaged Excel file ({error}). Save it as .xlsx or CSV."
        ) from error
    visible = [page.name for page in book if not page.visibility]
    return list(enumerate(sheets[_chosen(sheets, visible, sheet)], 1))


def _chosen(sheets: dict[str, list[list[str]]], visible: list[str], sheet: str | None) -> str:
    """Return the name ``sheet``, or else that of the one ``visible`` sheet that holds data."""
    filled = [name for name in visible if sum(any(row) for row in sheets[name]) > 1]
    name = sheet if sheet is not None else (filled or list(sheets))[0]
    if name not in sheets or (sheet is None and len(filled) > 1):
        raise PlaqrError(f"it has the sheets {listing(list(sheets), 20)}. Choose one with sheet=.")
    return name


def worksheet(content: bytes, sheet: str | None) -> Lines:
    """Return the numbered rows of a sheet of an .xlsx file."""
    openpyxl = require("openpyxl", "excel", "reading Excel")
    try:
        # openpyxl gives either the stored values or the formulas, so the workbook is read twice.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        sheets = {page.title: _sheet_rows(page) for page in values.worksheets}
        visible = [page.title for page in values.worksheets if page.sheet_state == "visible"]
        name = _chosen(sheets, visible, sheet)
        written = _sheet_rows(formulas[name])
    except PlaqrError:
        raise
    except Exception as error:  # openpyxl raises many unrelated types
        raise PlaqrError(f"it is not a valid workbook ({error}). Save it as .xlsx.") from error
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
