"""Read a linear hypothesis such as ``"a = b, 2 * c = 1"``. It is parsed, and never evaluated."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, suggest
from ..formula.literals import refuse
from ..formula.span import BACKTICKED, unquote

_EXAMPLE = "as in 'a = b, c = 0' or 'a + 2 * b = 1'"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


@dataclass(frozen=True)
class Hypothesis:
    """``rows @ b = values``, where b holds the coefficients of some ``features``, in rising order.

    ``rows`` is over (restriction, feature).
    """

    features: Ints
    rows: Floats
    values: Floats


def parse_hypothesis(text: str, features: list[str]) -> Hypothesis:
    """Return the restrictions of some equations in the names of features, joined by commas."""
    if not isinstance(text, str):
        raise refuse("The hypothesis", f"a string, {_EXAMPLE}", text)
    code, named = _with_symbols(text, features)
    restrictions = []
    for equation in code.split(","):
        sides = [_linear(side, named, text) for side in re.split("==?", equation)]
        if len(sides) == 1:  # a name alone is tested against zero
            sides.append(np.zeros(len(named) + 1))
        restrictions += [left - right for left, right in pairwise(sides)]
    table = np.array(restrictions)
    rows = table[:, :-1]
    if not np.isfinite(table).all() or np.linalg.matrix_rank(rows) < len(rows):
        raise PlaqrError(
            f"In {text!r} an equation names no feature, or repeats or contradicts the others. "
            "Remove it."
        )
    return Hypothesis(np.array(named, dtype=np.int64), rows, -table[:, -1])


def _with_symbols(text: str, features: list[str]) -> tuple[str, list[int]]:
    """Write each feature as ``_j``, for its position j, and return those positions in order.

    A name is taken as it is printed, such as ``g[T.b]``. One that is a number needs backticks.
    """
    position = {name: at for at, name in enumerate(features)}
    present = [n for n in features if n and n.partition("(")[0] in text]
    present = sorted((n for n in present if not re.fullmatch(_NUMBER, n)), key=len, reverse=True)
    names = {name: _spellings(name) for name in present}
    names = {name: pattern for name, pattern in names.items() if re.search(pattern, text)}
    # The last choice takes any other word, with what is in its brackets, for the error.
    known = (rf"{pattern}(?![\w.])" for pattern in names.values())
    token = "|".join([*known, BACKTICKED, _NUMBER, r"[\w.]+(\(.*?\))?(\[.*?\])?"])
    named = set()

    def symbol(match: re.Match[str]) -> str:
        word = match.group()
        if re.fullmatch(_NUMBER, word):
            return word
        name = word if word in position else unquote(word) or word
        if name not in position:
            alike = [other for other, pattern in names.items() if re.fullmatch(pattern, name)]
            name = alike[0] if len(alike) == 1 else name
        if name not in position:
            raise PlaqrError(
                f"The hypothesis names {name!r}, which is not a feature.{suggest(name, features)} "
                "To test a whole factor or curve, use test_terms()."
            )
        named.add(position[name])
        return f" _{position[name]} "

    code = re.sub(token, symbol, text)
    if not named:
        raise PlaqrError(f"The hypothesis {text!r} names no feature. Write it {_EXAMPLE}.")
    return code, sorted(named)


def _spellings(name: str) -> str:
    """Return a pattern for a name, with the code in its brackets as it may have been typed.

    ``I(z^2)`` is printed as ``I(z ** 2)``. Outside brackets a blank counts: ``a - b`` is not the
    column ``a-b``.
    """
    if not (call := re.fullmatch(r"([^(]*)(\(.*\))([^)]*)", name)):
        return re.escape(name)
    either = {"**": r"(?:\*\*|\^)", "'": "['\"]", "`": "`?"}
    words = re.findall(r"\*\*|[\w.]+|\S", call[2])
    code = r"\s*".join(either.get(word, re.escape(word)) for word in words)
    return re.escape(call[1]) + code + re.escape(call[3])


def _linear(side: str, named: list[int], text: str) -> Floats:
    """Return one side of an equation as the multipliers of the named features, then a constant."""
    basis = np.eye(len(named) + 1)

    def value(node: ast.expr) -> Floats:
        match node:
            case ast.Name(symbol):
                return basis[named.index(int(symbol[1:]))]
            case ast.Constant(int(number) | float(number)):
                return float(number) * basis[-1]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return value(left) + (value(right) if isinstance(sign, ast.Add) else -value(right))
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                one, other = value(left), value(right)
                if isinstance(sign, ast.Mult) and not one[:-1].any():
                    return one[-1] * other
                if not other[:-1].any() and (isinstance(sign, ast.Mult) or other[-1] != 0):
                    return one * other[-1] if isinstance(sign, ast.Mult) else one / other[-1]
        raise ValueError

    try:
        return value(ast.parse(side.strip(), mode="eval").body)
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        raise PlaqrError(
            f"{text!r} is not a set of linear equations. Write it {_EXAMPLE}."
            + " Name an interaction in the order in which coef() prints it." * (":" in text)
        ) from None
