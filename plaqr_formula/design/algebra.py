"""Expand formulaic's term algebra, having first bounded how many terms it makes."""

from __future__ import annotations

import math
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser

from .. import limits
from ..formula.span import Span
from .names import columns_in, decode

Factor = tuple[str, str]  # code, and formulaic's way to evaluate it
Term = tuple[Factor, ...]

INTERCEPT: Term = (("1", "literal"),)


def expand(code: str, span: Span, *, intercept: bool) -> list[Term]:
    """Return the terms of encoded formula text, blaming ``span`` for any fault."""
    parser = DefaultFormulaParser(include_intercept=intercept)
    try:
        too_many = _most_terms(parser.get_ast(code)) > limits.TERMS
        formula: Any = [] if too_many else Formula(code, _parser=parser)
        terms = [tuple((f.expr, f.eval_method.value) for f in term.factors) for term in formula]
        for term in terms:
            columns_of(term)
    except Exception as error:  # formulaic passes on whatever Python's own parser raises
        reason = decode(str(error).split("\n")[0])
        glob = " A glob works only as an argument of lin()." if "*" in span.text else ""
        raise span.error(f"This is not a valid term: {reason}{glob}") from None
    if too_many:
        raise span.error(
            f"This expands to more than {limits.TERMS:,} terms, which is the limit. Use fewer "
            "interactions, and put plain columns in lin()."
        )
    return terms


def columns_of(term: Term) -> list[str]:
    """Return the columns that a term reads."""
    return [name for code, method in term if method != "literal" for name in columns_in(code)]


def label_of(term: Term) -> str:
    """Return a term as the user would write it."""
    return ":".join(decode(code) for code, _ in term)


def _most_terms(tree: Any) -> float:
    """Bound from above the terms that formulaic holds at any stage of the expansion."""
    nodes = [tree]
    for node in nodes:  # a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    size: dict[int, float] = {}
    for node in reversed(nodes):
        parts = [size[id(arg)] for arg in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else ""
        if symbol in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            exponent = min(int(power), 1000) if power.isdecimal() else 1
            # formulaic walks the whole Cartesian power, though few of its terms are distinct.
            walked = (
                max(parts[0], 2) ** exponent if exponent * math.log(parts[0] + 1) < 99 else 1e99
            )
            distinct = sum(math.comb(int(parts[0]), k + 1) for k in range(min(exponent, 20)))
            bound = max(distinct, walked / 20)
        else:
            product = math.prod(parts)
            bound = {":": product, "*": product + sum(parts)}.get(symbol, sum(parts) or 1)
        size[id(node)] = min(bound, 1e9)
    return max(size.values())
