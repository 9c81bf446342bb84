"""One table as text, HTML, Markdown, LaTeX or CSV, with users' names escaped for each."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby, zip_longest
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Ints
from ..core.chunks import ranges
from .latex import escaped

TAU = "\N{GREEK SMALL LETTER TAU}"
_ROWS_AT_ONCE = 2048
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


class Interval(NamedTuple):
    """An ``estimate`` with its ``lower`` and ``upper`` bounds, which are NaN if it has none."""

    estimate: float
    lower: float
    upper: float


class OneLine(Interval):
    """An interval that stands on the line of its estimate, as medical journals print it."""


class WithError(NamedTuple):
    """An ``estimate`` with its standard error ``se``, which is NaN if it has none."""

    estimate: float
    se: float


Cell = str | int | float | Interval | WithError | None


def printable(text: str) -> str:
    """Spell out control characters, which would break a line or drive a terminal."""
    # The ranges are Unicode's control characters. repr() spells one out, between two quotes.
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match.group())[1:-1], text)


def shorten(text: str, width: int) -> str:
    """Cut text to ``width`` by dropping its middle, since long names often differ at their ends."""
    text = printable(text)
    if len(text) <= width:
        return text
    room = width - len("...")
    head = room * 3 // 5
    tail = room - head
    return f"{text[:head]}...{text[-tail:]}"


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        return "'" + text
    return text


def _csv_value(cell: object) -> object:
    """Return a cell as the CSV writer should get it: text made safe, and NaN as nothing."""
    if isinstance(cell, str):
        return spreadsheet_text(cell)
    is_nan = cell != cell
    return "" if is_nan else cell


def columns_csv(columns: Mapping[str, Any], order: Ints) -> Iterator[str]:
    """Yield in pieces what `TextTable.csv` would, for millions of rows in some ``order``."""
    yield ",".join(map(_field, columns)) + "\r\n"
    # Neighbouring columns of numbers are spelled together.
    blocks: list[Any] = []
    for dtype, run in groupby(columns.values(), lambda column: column.dtype):
        alike, is_numeric = list(run), dtype in (np.float64, np.int64)
        blocks += [np.column_stack(alike)] if is_numeric else map(_fields, alike)
    for rows in ranges(len(order), _ROWS_AT_ONCE):
        parts = (block.take(order[rows], axis=0) for block in blocks)
        texts = (_numbers(part) if part.ndim == 2 else part.tolist() for part in parts)
        yield "\r\n".join([*map(",".join, zip(*texts, strict=True)), ""])


def _numbers(block: Any) -> list[str]:
    """Return each row of a matrix as its fields, with commas between them."""
    import orjson  # it spells numbers as Python does and ten times as fast, but for exponents

    lines = orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY).decode()[2:-2].split("],[")
    is_odd = ~((np.abs(block) >= 1e-4) & (np.abs(block) < 1e15)) & (block != 0)
    for row, at in np.argwhere(is_odd).tolist():
        fields = lines[row].split(",")
        fields[at] = str(_csv_value(block.item(row, at)))
        lines[row] = ",".join(fields)
    return lines


def _fields(cells: Any) -> Any:
    """Return an array of the `_field` of each cell. One that repeats is spelled once."""
    return np.fromiter(map(cache(_field), cells.tolist()), object, len(cells))


def _field(cell: object) -> str:
    """Return a cell as the CSV writer would spell it."""
    text = "" if cell is None else str(_csv_value(cell))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


@dataclass(frozen=True)
class TextTable:
    """A table that can write itself in several formats.

    Attributes
    ----------
    header, rows
        The columns' headings, and the cells of each row.
    labels
        How many of the first columns name the row. They are aligned left, and the others right.
    note, footer
        A line under the table in Markdown and LaTeX, and rows that are set apart at the end.
    groups
        The name and the width of each run of columns, after the labels, that has a heading above.
    significant, digits
        How many digits a number shows, unless its decimal places are given.
    is_typeset
        Whether errors and intervals stand under their estimates, and LaTeX has true minus signs.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1
    note: str = ""
    footer: Sequence[Sequence[Cell]] = ()
    groups: Sequence[tuple[str, int]] = ()
    significant: int = 4
    digits: int | None = None
    is_typeset: bool = False

    def _number(self, value: float) -> str:
        if math.isnan(value):
            return ""
        if self.digits is not None:
            return f"{value:z.{self.digits}f}"
        # Four significant digits would write 12345 as 1.234e+04, which is longer and says less.
        if 10**self.significant - 0.5 <= abs(value) < 1e7:
            return f"{value:.0f}"
        return f"{value:{'#' * self.is_typeset}.{self.significant}g}".removesuffix(".")

    def _parts(self, cell: Cell) -> tuple[str, str]:
        """Return a cell's text, and that of any error. A feature that a model lacks is a dot."""
        if isinstance(cell, Interval | WithError):
            estimate, *rest = map(self._number, cell)
            if isinstance(cell, WithError):
                return estimate, f"({rest[0] or 'no error'})"
            if isinstance(cell, OneLine):
                return f"{estimate} ({' to '.join(rest) if rest[0] else 'no interval'})", ""
            return estimate, f"[{', '.join(rest) if rest[0] else 'no interval'}]"
        if isinstance(cell, float):
            return self._number(cell), ""
        return "." if cell is None else printable(str(cell)), ""

    def text_of(self, cell: Cell) -> str:
        """Return a cell as it stands within a line of text."""
        return " ".join(filter(None, self._parts(cell)))

    def _body(self, rows: Sequence[Sequence[Cell]]) -> list[list[str]]:
        """Return some rows as lines of text."""
        lines = []
        for row in rows:
            above, below = map(list, zip(*map(self._parts, row), strict=True))
            if self.is_typeset:
                lines += [above, below] if any(below) else [above]
            else:
                lines.append([f"{a} {b}" if b else a for a, b in zip(above, below, strict=True)])
        return lines

    @property
    def _full_header(self) -> list[str]:
        """Each column's heading, after the name of any group."""
        names = [""] * self.labels + [name for name, width in self.groups for _ in range(width)]
        return [f"{a}, {b}" if a else b for a, b in zip_longest(names, self.header, fillvalue="")]

    def _lines(self) -> list[list[str]]:
        """Return the header and then each row, with every cell formatted for reading."""
        return self._body([self._full_header, *self.rows, *self.footer])

    def text(self, width: int = 100) -> str:
        """Align the columns, continuing below as R does when they do not fit."""
        columns = []
        for at, cells in enumerate(zip(*self._lines(), strict=True)):
            short = [shorten(cell, 44) for cell in cells]
            size = max(map(len, short))
            columns.append([c.ljust(size) if at < self.labels else c.rjust(size) for c in short])
        # Each block repeats the label columns, and takes as many others as fit, but at least one.
        blocks = [columns[: self.labels + 1]]
        for column in columns[self.labels + 1 :]:
            if sum(len(c[0]) + 2 for c in (*blocks[-1], column)) > width:
                blocks.append(columns[: self.labels])
            blocks[-1].append(column)
        return "\n\n".join(
            "\n".join("  ".join(line).rstrip() for line in zip(*block, strict=True))
            for block in blocks
        )

    def html(self) -> str:
        """Return a table element."""

        def line(cells: Sequence[Cell], tag: str) -> str:
            inside = []
            for at, (text, error) in enumerate(map(self._parts, cells)):
                side, text = "left" if at < self.labels else "right", html.escape(text)
                if error:
                    text += f"<br><small>{error}</small>" if self.is_typeset else f" {error}"
                inside.append(f'<{tag} style="text-align:{side}">{text}</{tag}>')
            return f"<tr>{''.join(inside)}</tr>"

        head = line(self._full_header, "th")
        body = (line(row, "td") for row in (*self.rows, *self.footer))
        return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"

    def markdown(self) -> str:
        """Return a pipe table."""
        header, *rows = (
            # A backslash goes before each character that some dialect of Markdown interprets.
            [re.sub(r"([\\`*_\[\]<>|$&~#!@])", r"\\\1", cell) for cell in line]
            for line in self._lines()
        )
        rule = [":--"] * self.labels + ["--:"] * (len(header) - self.labels)
        table = "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *rows))
        return f"{table}\n{self.note}\n" if self.note else table

    def latex(self) -> str:
        """Return a tabular that needs no package."""

        def ruled(rows: Sequence[Sequence[Cell]]) -> list[str]:
            lines = [list(map(escaped, line)) for line in self._body(rows)]
            for line in lines if self.is_typeset else []:
                line[self.labels :] = [re.sub(r"(?<!e)-", "$-$", c) for c in line[self.labels :]]
            return [*(" & ".join(line) + r" \\" for line in lines), r"\hline"] if lines else []

        sides = "l" * self.labels + "r" * (len(self.header) - self.labels)
        spans = (
            rf"\multicolumn{{{n}}}{{c}}{{{escaped(printable(name))}}}" for name, n in self.groups
        )
        above = [" & ".join([*[""] * self.labels, *spans]) + r" \\"] if self.groups else []
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", *above, *ruled([self.header])]
        lines += [*(ruled(self.rows) or [r"\hline"]), *ruled(self.footer)]
        if self.note:
            lines += [rf"\multicolumn{{{len(sides)}}}{{l}}{{\footnotesize {escaped(self.note)}}}"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def csv(self) -> str:
        """Return a column for each part of a cell, and 0 for an absent feature.

        Numbers have full precision, unless their decimal places are given.
        """
        columns: list[list[object]] = []
        for at, name in enumerate(self._full_header):
            cells = [0.0 if row[at] is None else row[at] for row in (*self.rows, *self.footer)]
            columns.append([name, *(c[0] if isinstance(c, tuple) else c for c in cells)])
            for part in next((c._fields[1:] for c in cells if isinstance(c, tuple)), ()):
                columns.append([f"{name} {part}", *(getattr(c, part, "") for c in cells)])
        if self.digits is not None:
            columns = [
                [round(c, self.digits) if isinstance(c, float) else c for c in column]
                for column in columns
            ]
        out = io.StringIO()
        # With the default line ending, the writer quotes both kinds of line break in a name.
        csv.writer(out).writerows(
            [_csv_value(cell) for cell in line] for line in zip(*columns, strict=True)
        )
        return out.getvalue()
