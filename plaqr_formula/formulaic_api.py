"""All that the library asks of formulaic, as plain data. No other module imports it.

formulaic parses the algebra of terms, lends its transforms, and codes evaluated factors as
columns. It calls some of the classes used here unstable, so an upgrade should need no change
outside this file.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser import DefaultFormulaParser
from formulaic.parser import types as parsed
from formulaic.transforms import TRANSFORMS as TRANSFORMS

# A factor, in formulaic's sense, is one operand of an interaction, whether or not it has levels.
# It is its code and its kind: "lookup" for a column's name, "python" for an expression, or
# "literal" for a number. A term is a product of factors.
Factor = tuple[str, str]
Term = tuple[Factor, ...]
Parts = list[tuple[float, list[tuple[str, bool]]]]


@dataclass(frozen=True)
class Node:
    """A node of a parsed formula.

    ``text`` is an operator of the term algebra, or a factor's code if there are no ``operands``.
    """

    text: str
    operands: list[Node]


@dataclass(frozen=True)
class Coding:
    """How one term became columns.

    Attributes
    ----------
    term
        The term.
    parts
        The products of factors that make its columns, each as (scale, [(code, reduced)]). A reduced
        factor has lost its reference level.
    columns
        The names of the columns.
    """

    term: Term
    parts: Parts
    columns: list[str]


def parse_tree(code: str) -> Node:
    """Return the operators of the right side of a formula, without expanding them."""

    def leaf_or_operator(item: Any) -> Node:
        return Node(item.operator.symbol if hasattr(item, "args") else item.token, [])

    tree = DefaultFormulaParser(include_intercept=False).get_ast(code)
    root = leaf_or_operator(tree)
    pending = [(tree, root)]
    while pending:  # a long sum is too deep for recursion
        item, node = pending.pop()
        for operand in getattr(item, "args", ()):
            node.operands.append(leaf_or_operator(operand))
            pending.append((operand, node.operands[-1]))
    return root


def expand_terms(code: str) -> list[Term]:
    """Return the terms of the right side of a formula, lowest order first. It adds no intercept."""
    formula: Any = Formula(code, _parser=DefaultFormulaParser(include_intercept=False))
    return [tuple((f.expr, f.eval_method.value) for f in term.factors) for term in formula]


def is_stateful(function: Any) -> bool:
    """Whether a function keeps what it learns from the training rows in a ``_state`` dict."""
    return getattr(function, "__is_stateful_transform__", False) is True


def unwrapped(values: Any) -> Any:
    """Return a factor's values without the instructions for coding that a transform attaches."""
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def is_categorical(values: Any) -> bool:
    """Whether a factor's values are levels, as text and the result of ``C()`` are."""
    if isinstance(values, FactorValues) and values.__formulaic_metadata__.kind.value != "unknown":
        return values.__formulaic_metadata__.kind is parsed.Factor.Kind.CATEGORICAL
    values = unwrapped(values)
    if not isinstance(values, pd.Series | pd.Categorical):
        return False
    return values.dtype in ("object", "str") or isinstance(values.dtype, pd.CategoricalDtype)


def recoded(values: Any, replacement: Any) -> Any:
    """Return ``replacement`` with any instructions for coding that ``values`` carries."""
    if isinstance(values, FactorValues):
        return FactorValues(replacement, metadata=values.__formulaic_metadata__)
    return replacement


def code_terms(
    terms: Sequence[Term],
    values: Mapping[str, Any],
    rows: int,
    levels: Mapping[str, list[Any]],
    *,
    full_rank: bool = True,
    codings: Sequence[Coding] | None = None,
) -> tuple[list[Coding], dict[str, list[Any]], list[Any]]:
    """Turn evaluated factors into the columns of terms.

    Parameters
    ----------
    terms
        The terms to code.
    values
        From each factor's code to its values, one for each row.
    rows
        The number of rows.
    levels
        The levels of the factors for which they are known already.
    full_rank
        Whether to drop the reference levels that earlier terms span.
    codings
        Repeat these codings, in place of working them out.

    Returns
    -------
    tuple
        Each term's coding, each categorical factor's levels, and each term's (row, column) matrix.
    """
    kind = parsed.Factor.Kind.CATEGORICAL
    # A frame keeps each column's cells together, which on many rows is several times as fast.
    output = "pandas" if rows > 10_000 else "numpy"
    spec = ModelSpec(
        formula=SimpleFormula(map(_looked_up, terms), _ordering="none"),  # type: ignore[arg-type]
        output=output,
        na_action="ignore",  # type: ignore[arg-type]
        ensure_full_rank=full_rank,
        structure=None if codings is None else [_structure(coding) for coding in codings],
        encoder_state={code: (kind, {"categories": list(known)}) for code, known in levels.items()},
    )
    materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(rows)), context=values)
    result: Any = materializer.get_model_matrix(spec)
    found = [
        Coding(term, [_part(scoped) for scoped in coded.scoped_terms], list(coded.columns))
        for term, coded in zip(terms, result.model_spec.structure or [], strict=True)
    ]
    states = {code: state for code, (_, state) in result.model_spec.encoder_state.items()}
    levels = {code: state["categories"] for code, state in states.items() if "categories" in state}
    stops = np.cumsum([len(coding.columns) for coding in found])
    matrix = result.__wrapped__
    if output == "pandas":  # its keys are the columns' names, which two terms may share
        names = [name for coding in found for name in coding.columns]
        matrix = np.array([matrix[name] for name in names], dtype=float).reshape(-1, rows).T
    matrix = np.asarray(matrix, dtype=float)
    return found, levels, np.split(matrix, stops[:-1], axis=1) if terms else []


def parts_of(terms: Sequence[Term], values: Mapping[str, Any], full_rank: bool) -> list[Parts]:
    """Return the `Coding.parts` that `code_terms` would find, without making any column."""

    def stand_in(factor: Any) -> Any:
        given = getattr(factor, "__formulaic_metadata__", None)
        is_told = given is not None and given.kind.value != "unknown"
        spans = given.spans_intercept if given and is_told else is_categorical(factor)
        return FactorValues(np.ones(1), kind="numerical", spans_intercept=spans)

    stand_ins = {code: stand_in(factor) for code, factor in values.items()}
    return [coding.parts for coding in code_terms(terms, stand_ins, 1, {}, full_rank=full_rank)[0]]


def code_factor(
    code: str, values: Any, rows: int, levels: list[Any] | None, reduced: bool
) -> tuple[list[str], list[Any] | None, Any]:
    """Return a factor's column names, any levels, and its matrix, which is sparse if it has levels.

    ``levels`` are those that are known already. A ``reduced`` factor loses its reference level.
    """
    if not is_categorical(values):
        terms = [(("1", "literal"),), ((code, "lookup"),)]
        codings, _, matrices = code_terms(terms, {code: values}, rows, {}, full_rank=reduced)
        return codings[1].columns, None, matrices[1]
    encoder = isinstance(values, FactorValues) and values.__formulaic_metadata__.encoder
    state = {} if levels is None else {"categories": list(levels)}
    coded = (encoder or TRANSFORMS["C"](values).__formulaic_metadata__.encoder)(
        values,
        reduced_rank=reduced,
        drop_rows=[],
        encoder_state=state,
        model_spec=ModelSpec(formula=SimpleFormula(), output="sparse"),
    )
    about = coded.__formulaic_metadata__
    names = [about.get_format().format(name=code, field=field) for field in about.column_names]
    return names, state["categories"], unwrapped(coded)


def _looked_up(term: Term) -> parsed.Term:
    """Return a term whose factors formulaic looks up by their code, and does not evaluate."""
    return parsed.Term(
        parsed.Factor(code, eval_method="literal" if kind == "literal" else "lookup")
        for code, kind in term
    )


def _part(scoped: ScopedTerm) -> tuple[float, list[tuple[str, bool]]]:
    """Return one of formulaic's products of factors as an item of `Coding.parts`."""
    return scoped.scale, [(factor.factor.expr, factor.reduced) for factor in scoped.factors]


def _structure(coding: Coding) -> EncodedTermStructure:
    """Return a coding in the form that makes formulaic repeat it."""
    term = _looked_up(coding.term)
    factors = {factor.expr: EvaluatedFactor(factor, None) for factor in term.factors}  # type: ignore[arg-type]
    scoped = [
        ScopedTerm([ScopedFactor(factors[code], reduced) for code, reduced in part], scale)
        for scale, part in coding.parts
    ]
    return EncodedTermStructure(term, scoped, list(coding.columns))
