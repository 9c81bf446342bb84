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
    """An estimate and its bounds."""

    estimate: float
    lower: float
    upper: float


Cell = str | int | float | Interval | None

_LATEX: dict[str, str | int | None] = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # after a row's end these would be arguments
}


def printable(text: str) -> str:
    """Spell out control characters, which would break a line or drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match.group())[1:-1], text)


def shorten(text: str, width: int) -> str:
    """Cut out the middle, since long names often differ only at their ends."""
    text = printable(text)
    head = (width - 3) * 3 // 5
    return text if len(text) <= width else f"{text[:head]}...{text[head - width + 3 :]}"


def show(cell: Cell) -> str:
    """Format a cell for reading. None, a feature that is not in the model, is a dot."""
    if cell is None:
        return "."
    if isinstance(cell, Interval) and math.isnan(cell.lower):
        return f"{show(cell.estimate)} [no interval]"
    if isinstance(cell, Interval):
        return f"{show(cell.estimate)} [{show(cell.lower)}, {show(cell.upper)}]"
    if isinstance(cell, float):
        return (
            "" if math.isnan(cell) else f"{cell:.0f}" if 1e4 <= abs(cell) < 1e7 else f"{cell:.4g}"
        )
    return printable(str(cell))


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


@dataclass(frozen=True)
class TextTable:
    """A header and rows. The first ``labels`` columns name the row."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1

    def _lines(self) -> list[list[str]]:
        return [[show(cell) for cell in row] for row in (self.header, *self.rows)]

    def text(self, width: int = 100) -> str:
        """Align the columns, continuing below as R does when they do not fit."""
        columns = []
        for at, cells in enumerate(zip(*self._lines(), strict=True)):
            short = [shorten(cell, 44) for cell in cells]
            size = max(map(len, short))
            columns.append([c.ljust(size) if at < self.labels else c.rjust(size) for c in short])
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
            [spreadsheet_text(c) if isinstance(c, str) else c if c == c else "" for c in line]
            for line in zip(*columns, strict=True)
        )
        return out.getvalue()
