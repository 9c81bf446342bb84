"""Read the code inside a term's calls as a statistician means it, and write it as Python.

Python takes ``^`` for exclusive or, and binds ``&`` and ``|`` more tightly than a comparison.
So left as they are, ``x^2 + z`` and ``p & x > 0`` would fail, or quietly mean something else.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from functools import reduce

from ...formula.span import STRING, Span

# This matches the signs that R and Python read differently. It also matches whole strings, so that
# signs within them are left alone.
_OPERATORS = re.compile(rf"{STRING}|&&?|\|\|?|!(?!=)|\^|%(in|/)?%", re.DOTALL)
# Python's words for these have the precedence that R gives to the signs.
_WORDS = {"&": " and ", "|": " or ", "!": " not "}
_UNSUPPORTED = {"%in%": "np.isin(g, ['a', 'b'])", "%%": "x % 2", "%/%": "x // 2"}


def as_python(code: str, span: Span, is_boolean: Callable[[str], bool]) -> str:
    """Respell each call and each pair of braces in formula text whose names are encoded.

    ``span`` is blamed for a fault. ``is_boolean`` says whether a name stands for a column of
    truth values.
    """
    outline = Span(code, code, 0).outline()
    parts, copied = [], 0
    # This matches name(...), (...) or {...} at the top level. The last group is the inside.
    for match in re.finditer(r"([\w.]*)\s*\((\0+)\)|\{(\0+)\}", outline):
        start, stop = match.span(match.lastindex or 0)
        inside = code[start:stop]
        if match.group(1) == "":  # brackets that group terms
            if "|" in Span(inside, inside, 0).outline():
                raise span.error(
                    "Write random intercepts as re(id); there are no random slopes. C(id) gives "
                    "unshrunken intercepts, and cluster=id allows for dependent rows."
                )
            inside = as_python(inside, span, is_boolean)
        else:
            inside = _arguments(inside, span, is_boolean)
        parts += [code[copied:start], inside]
        copied = stop
    return "".join(parts) + code[copied:]


def _arguments(text: str, span: Span, is_boolean: Callable[[str], bool]) -> str:
    """Respell what stands between the brackets of one call."""
    caret = "^" if _only_exclusive_or(text, is_boolean) else "**"

    def respell(match: re.Match[str]) -> str:
        sign = match.group()
        if sign in _UNSUPPORTED:
            raise span.error(f"Inside a call, {sign} is written as in {_UNSUPPORTED[sign]}.")
        return caret if sign == "^" else _WORDS.get(sign[0], sign)

    respelled = _OPERATORS.sub(respell, text)
    if respelled == text:
        return text
    try:
        # Arguments parse only within a call, so they are wrapped in f(...) and then cut out again.
        call = ast.parse(f"f({respelled})", mode="eval")
        return ast.unparse(_Elementwise().visit(call))[2:-1]
    except (SyntaxError, ValueError, RecursionError):
        return text  # the parser of terms will word the error


def _only_exclusive_or(text: str, is_boolean: Callable[[str], bool]) -> bool:
    """Whether every ``^`` stands between two truth values, where a power would make no sense."""

    def is_logical(node: ast.AST) -> bool:
        match node:
            case ast.Name(name):
                return is_boolean(name)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
                return is_logical(left) and is_logical(right)
            case ast.UnaryOp(ast.Invert(), operand):
                return is_logical(operand)
        return isinstance(node, ast.Compare)

    try:
        nodes = ast.walk(ast.parse(f"f({text})", mode="eval"))
        return all(is_logical(n) for n in nodes if isinstance(getattr(n, "op", 0), ast.BitXor))
    except (SyntaxError, ValueError, RecursionError):
        return False


class _Elementwise(ast.NodeTransformer):
    """Turns ``and``, ``or`` and ``not`` back into the signs that work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = [self.visit(value) for value in node.values]
        return reduce(lambda left, right: ast.BinOp(left, sign, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))
