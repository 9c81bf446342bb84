"""What a model, a fit or a comparison says when it is printed."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass, replace

from ..files import PathLike, write_text
from ..formula.literals import whole
from ..keywords import checks_keywords
from .text_table import TextTable, printable, shorten


@checks_keywords
@dataclass(frozen=True, repr=False)
class Summary:
    """A summary that displays itself, as text or in a notebook, and exports its main table."""

    # The fields are private, so they are described here and not in the users' help.
    _title: str
    _facts: dict[str, str]  # The lines under the title, by heading.
    _tables: dict[str, TextTable]  # The tables, by heading. The last is the main one.
    _notes: list[str]  # The paragraphs under the tables.
    _most_rows: int = 30  # A table is cut to this many rows when shown, but not when exported.

    def _shown(self) -> list[tuple[str, TextTable, str]]:
        """Return each table's heading, its first rows, and a line about any rows that were cut."""
        shown = []
        for heading, table in self._tables.items():
            hidden = len(table.rows) - self._most_rows
            more = f"... and {hidden:,} more rows; to_csv() has them all" if hidden > 0 else ""
            shown.append((heading, replace(table, rows=table.rows[: self._most_rows]), more))
        return shown

    def __repr__(self) -> str:
        width = max(map(len, self._facts)) + 2
        facts = [f"{name + ':':<{width}}{shorten(v, 400)}" for name, v in self._facts.items()]
        parts = ["\n".join([self._title, *facts])]
        for heading, table, more in self._shown():
            parts.append("\n".join(filter(None, [heading, table.text(), more])))
        if self._notes:
            notes = (textwrap.fill(printable(n), 100, subsequent_indent="  ") for n in self._notes)
            parts.append("\n".join(notes))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        escape = html.escape
        facts = (
            f"{escape(k)}: <code>{escape(shorten(v, 400))}</code>" for k, v in self._facts.items()
        )
        parts = [f"<p><strong>{escape(self._title)}</strong><br>{'<br>'.join(facts)}</p>"]
        for heading, table, more in self._shown():
            parts += [f"<p>{escape(heading)}</p>", table.html()]
            if more:
                parts.append(f"<p>{more}</p>")
        parts += [f"<p>{escape(note)}</p>" for note in self._notes]
        # The classes keep a notebook from typesetting a name such as $x$.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _export(self, kind: str, path: PathLike | None, digits: int | None) -> str:
        """Return the main table as its method ``kind`` writes it, and save it to any ``path``."""
        table = list(self._tables.values())[-1]
        if digits is not None:
            table = replace(table, digits=whole(0, 15)("digits", digits))
        text: str = getattr(table, kind)()
        if path is not None:
            write_text(path, text)
        return text

    def to_markdown(self, path: PathLike | None = None, *, digits: int | None = None) -> str:
        """Export the main table, with all of its rows, as Markdown.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write it to.
        digits : int, optional
            The decimal places.

        Returns
        -------
        str
        """
        return self._export("markdown", path, digits)

    def to_latex(self, path: PathLike | None = None, *, digits: int | None = None) -> str:
        """Export the main table, with all of its rows, as a LaTeX ``tabular``.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write it to.
        digits : int, optional
            The decimal places.

        Returns
        -------
        str
        """
        return self._export("latex", path, digits)

    def to_csv(self, path: PathLike | None = None, *, digits: int | None = None) -> str:
        """Export the main table as CSV, by default at full precision.

        A name that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write it to.
        digits : int, optional
            The decimal places.

        Returns
        -------
        str
        """
        return self._export("csv", path, digits)
