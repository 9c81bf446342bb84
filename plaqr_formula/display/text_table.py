"""One table as text, HTML, Markdown, LaTeX or CSV, with users' names escaped for each."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Interval(NamedTuple):
    """An ``estimate`` with its ``lower`` and ``upper`` bounds, which are NaN if it has none."""

    estimate: float
    lower: float
    upper: float


Cell = str | int | float | Interval | None

_LATEX: dict[str, str | int | None] = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    # After the \\ that ends a row, LaTeX would take these for its arguments.
    **{char: "{" + char + "}" for char in "[]*"},
}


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


def show(cell: Cell) -> str:
    """Format a cell for reading. None, a feature that is not in the model, is a dot."""
    if cell is None:
        return "."
    if isinstance(cell, Interval) and math.isnan(cell.lower):
        return f"{show(cell.estimate)} [no interval]"
    if isinstance(cell, Interval):
        return f"{show(cell.estimate)} [{show(cell.lower)}, {show(cell.upper)}]"
    if isinstance(cell, float):
        if math.isnan(cell):
            return ""
        # Four significant digits would write 12345 as 1.234e+04, which is longer and says less.
        return f"{cell:.0f}" if 1e4 <= abs(cell) < 1e7 else f"{cell:.4g}"
    return printable(str(cell))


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


@dataclass(frozen=True)
class TextTable:
    """A table that can write itself in several formats.

    Attributes
    ----------
    header, rows
        The columns' headings, and the cells of each row.
    labels
        How many of the first columns name the row. They are aligned left, and the others right.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1

    def _lines(self) -> list[list[str]]:
        """Return the header and then each row, with every cell formatted for reading."""
        return [[show(cell) for cell in row] for row in (self.header, *self.rows)]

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

        def line(cells: list[str], tag: str) -> str:
            sides = ["left"] * self.labels + ["right"] * (len(cells) - self.labels)
            parts = zip(sides, map(html.escape, cells), strict=True)
            inside = "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in parts)
            return f"<tr>{inside}</tr>"

        header, *rows = self._lines()
        body = "".join(line(row, "td") for row in rows)
        return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"

    def markdown(self) -> str:
        """Return a pipe table."""
        header, *rows = (
            # A backslash goes before each character that some dialect of Markdown interprets.
            [re.sub(r"([\\`*_\[\]<>|$&~#!@])", r"\\\1", cell) for cell in line]
            for line in self._lines()
        )
        rule = [":--"] * self.labels + ["--:"] * (len(header) - self.labels)
        return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *rows))

    def latex(self) -> str:
        """Return a tabular that needs no package."""
        header, *rows = (
            " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in line) + r" \\"
            for line in self._lines()
        )
        sides = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def csv(self) -> str:
        """Return full precision, with an interval as three columns and an absent feature as 0."""
        columns: list[list[object]] = []
        for at, name in enumerate(self.header):
            cells = [0.0 if row[at] is None else row[at] for row in self.rows]
            columns.append([name, *(c.estimate if isinstance(c, Interval) else c for c in cells)])
            if any(isinstance(cell, Interval) for cell in cells):
                for end in ("lower", "upper"):
                    columns.append([f"{name} {end}", *(getattr(c, end, "") for c in cells)])
        out = io.StringIO()
        # With the default line ending, the writer quotes both kinds of line break in a name.
        csv.writer(out).writerows(
            [_csv_value(cell) for cell in line] for line in zip(*columns, strict=True)
        )
        return out.getvalue()
