"""From the text of a formula to terms, with every name checked against the data."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection

from pandas.api.types import infer_dtype

from ...formula.span import Span
from ...formulaic_api import Term
from ...tables.table import Table
from .algebra import expand
from .names import columns_in, decode, encode, rewrite
from .spelling import as_python

# Returns the columns that a dot stands for. It is called only if there is a dot.
Dot = Callable[[], list[str]]


def lookup(name: str) -> Term:
    """Return the term that is just one column of the data."""
    return ((encode(name), "lookup"),)


class Translator:
    """Reads parts of a formula for one table, given the names of the user's own functions."""

    def __init__(self, table: Table, functions: Collection[str]) -> None:
        self.table, self._functions = table, functions

    def code(self, span: Span, dot: Dot | None = None) -> str:
        """Return part of a formula with its names encoded, and its calls as Python."""
        if span.text in self.table.position and span.text not in ("0", "1", "."):
            return encode(span.text)
        return as_python(rewrite(span, self.table, self._functions, dot), span, self._is_boolean)

    def terms(self, span: Span, dot: Dot | None = None) -> list[Term]:
        """Return the terms that part of a formula expands to, without an intercept."""
        code = self.code(span, dot)
        if code.isidentifier():
            return [((code, "lookup"),)]
        return [] if code == "0" else expand(code, span)

    def variable(self, span: Span, what: str) -> Term:
        """Return one variable. Its operators are arithmetic, and not the algebra of terms.

        ``what`` names its role in an error, such as "The response".
        """
        if span.text in self.table.position:
            return lookup(span.text)
        code = rewrite(span, self.table, self._functions, arithmetic=True)
        value = _only_argument(as_python(f"I({code})", span, self._is_boolean))
        if value is None or not columns_in(code := ast.unparse(value)):
            raise span.error(f"{what} must be one variable, or arithmetic such as log(a) - b.")
        return ((code, "lookup" if isinstance(value, ast.Name) else "python"),)

    def _is_boolean(self, code: str) -> bool:
        name = decode(code)
        return name in self.table.position and infer_dtype(self.table.column(name)) == "boolean"


def _only_argument(call: str) -> ast.expr | None:
    """Return what stands in ``I(...)``, or in ``I({...})``, if that is one expression."""
    try:
        tree = ast.parse(call, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None
    match tree:
        case ast.Call(args=[ast.Set([value])] | [value], keywords=[]):
            return None if isinstance(value, ast.Starred) else value
    return None
