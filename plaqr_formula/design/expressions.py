"""Evaluate terms with formulaic, keeping its model spec as plain data that can be saved."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser import types as parsed
from numpy.typing import NDArray

from .. import limits
from ..errors import PlaqrError, count, listing
from ..formula.recipe import UserCode
from ..tables.columns import check_factor, is_numeric, numbers
from ..tables.table import Table
from .algebra import Term, columns_of, label_of
from .names import decode, encode, encode_function
from .safety import require_known

Matrix = NDArray[np.float64]
Rows = NDArray[np.int64]

_AS_FACTOR = re.compile(r"\bC\((\w+)[,)]")


@dataclass(frozen=True)
class Coding:
    """How formulaic coded one term: its parts as (scale, [(factor, reduced)]), and its columns."""

    term: Term
    parts: list[tuple[float, list[tuple[str, bool]]]]
    columns: list[str]

    @property
    def labels(self) -> list[str]:
        """The columns' names, with the data's own names restored."""
        codes = sorted((code for code, _ in self.term), key=len, reverse=True)
        pattern = "|".join(map(re.escape, codes))
        return [re.sub(pattern, lambda m: decode(m.group()), name) for name in self.columns]

    def structure(self) -> EncodedTermStructure:
        """Return the same in formulaic's own classes."""
        term = _formulaic_term(self.term)
        factors = {factor.expr: EvaluatedFactor(factor, None) for factor in term.factors}  # type: ignore[arg-type]
        scoped = [
            ScopedTerm([ScopedFactor(factors[code], reduced) for code, reduced in part], scale)
            for scale, part in self.parts
        ]
        return EncodedTermStructure(term, scoped, list(self.columns))


@dataclass(frozen=True)
class Expressions:
    """Terms with the state learned from the training rows."""

    codings: list[Coding]
    transforms: dict[str, Any]
    levels: dict[str, list[Any]]
    numeric: list[str]

    def replay(
        self, which: Sequence[int], frame: pd.DataFrame, code: UserCode, *, strict: bool = True
    ) -> list[Matrix]:
        """Return the chosen terms' matrices. An unseen level is an error, or NaN if not strict."""
        codings = [self.codings[at] for at in which]
        structure = [coding.structure() for coding in codings]
        return _materialize([c.term for c in codings], frame, code, self, strict, structure)[1]


def learn(
    terms: list[Term],
    frame: pd.DataFrame,
    code: UserCode,
    *,
    full_rank: bool,
    like: Expressions | None,
) -> tuple[Expressions, list[Matrix]]:
    """Evaluate terms on training rows. ``like`` lends its levels and the state of transforms."""
    _check_size(terms, frame, vet_factors=like is None)
    spec, matrices = _materialize(terms, frame, code, like, True, ensure_full_rank=full_rank)
    codings = [
        Coding(
            term,
            [
                (s.scale, [(f.factor.expr, f.reduced) for f in s.factors])
                for s in coded.scoped_terms
            ],
            list(coded.columns),
        )
        for term, coded in zip(terms, spec.structure or [], strict=True)
    ]
    numeric = [decode(str(name)) for name, column in frame.items() if is_numeric(column)]
    return Expressions(codings, dict(spec.transform_state), _levels(spec), numeric), matrices


def frame_for(
    terms: Sequence[Term],
    table: Table,
    rows: Rows,
    medians: dict[str, float],
    like: Expressions | None = None,
) -> pd.DataFrame:
    """Gather the columns that terms read, in dtypes that formulaic and numpy treat safely."""
    codes = [code for term in terms for code, _ in term]
    as_factor = {decode(name) for code in codes for name in _AS_FACTOR.findall(code)}
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for term in terms for name in columns_of(term)):
        series = table.column(name).iloc[rows]
        kind = pd.api.types.infer_dtype(series)
        numeric = is_numeric(series) if like is None else name in like.numeric
        if numeric and (kind == "boolean" or (kind == "integer" and name in as_factor)):
            numeric = bool(series.isna().any())
            values: Any = None if numeric else series.to_numpy(bool if kind == "boolean" else int)
        elif isinstance(series.dtype, pd.CategoricalDtype):
            values = series.cat.remove_unused_categories().array
        else:
            is_time = series.dtype.kind in "mM"
            values = series.array if is_time else pd.Series(series.to_numpy(object), dtype=object)
        if numeric and not (name in as_factor and kind == "categorical"):
            values = numbers(table, name)[rows]  # floats, since whole numbers overflow silently
            values[np.isnan(values)] = medians.get(name, np.nan)
        columns[encode(name)] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))


def _formulaic_term(term: Term) -> parsed.Term:
    return parsed.Term([parsed.Factor(code, eval_method=method) for code, method in term])


def _levels(spec: ModelSpec) -> dict[str, list[Any]]:
    states = {code: state for code, (_, state) in spec.encoder_state.items()}
    return {code: state["categories"] for code, state in states.items() if "categories" in state}


def check_cells(rows: int, columns: int) -> None:
    """Refuse a design that is too large, before it is allocated."""
    if rows * columns > limits.DESIGN_CELLS:
        raise PlaqrError(
            f"The design would have {rows:,} rows x {columns:,} columns; the limit is "
            f"{limits.DESIGN_CELLS:,} cells. Use fewer columns, levels or interactions."
        )


def _count_levels(column: pd.Series[Any]) -> int:
    return (column.astype(str) if column.dtype == object else column).nunique()


def _check_size(terms: list[Term], frame: pd.DataFrame, *, vet_factors: bool) -> None:
    width = {}
    for code, method in {factor for term in terms for factor in term}:
        names = _AS_FACTOR.findall(code)
        if method == "lookup" and not is_numeric(frame[code]):
            names = [code]
            if vet_factors:
                check_factor(frame[code], decode(code))
        width[code] = math.prod(_count_levels(frame[name]) for name in names if name in frame)
    check_cells(len(frame), sum(math.prod(width[code] for code, _ in term) for term in terms))


def _materialize(
    terms: list[Term],
    frame: pd.DataFrame,
    code: UserCode,
    like: Expressions | None,
    strict: bool,
    structure: list[EncodedTermStructure] | None = None,
    ensure_full_rank: bool = True,
) -> tuple[ModelSpec, list[Matrix]]:
    if not code.trusted:
        for text in {text for term in terms for text, method in term if method == "python"}:
            require_known(text)
    levels = {} if like is None else like.levels
    spec = ModelSpec(
        formula=SimpleFormula(map(_formulaic_term, terms), _ordering="none"),  # type: ignore[arg-type]
        output="numpy",
        na_action="ignore",  # type: ignore[arg-type]
        ensure_full_rank=ensure_full_rank,
        structure=structure,
        transform_state={} if like is None else deepcopy(like.transforms),
        encoder_state={
            factor: (parsed.Factor.Kind.CATEGORICAL, {"categories": list(known)})
            for factor, known in levels.items()
        },
    )
    context = {encode_function(name): function for name, function in code.functions.items()}
    materializer = PandasMaterializer(frame, context=context)
    try:
        # Unseen levels and invalid values are found below, where they can be named.
        with warnings.catch_warnings(action="ignore"):
            result: Any = materializer.get_model_matrix(spec)
            matrix = np.asarray(result.__wrapped__, dtype=float)
    except Exception as error:  # a formula is code, so anything can be raised
        raise PlaqrError(
            f"Could not evaluate {listing([label_of(term) for term in terms])}: "
            f"{decode(str(error)).rstrip('.')}. Check the term and its columns' types."
        ) from error
    spec = result.model_spec
    stops = np.cumsum([len(coded.columns) for coded in spec.structure or []])
    matrices = np.split(matrix, stops[:-1], axis=1) if terms else []
    for factor, known in _levels(spec).items():
        if factor not in materializer.factor_cache:
            continue
        values = pd.Series(materializer.factor_cache[factor].values.__wrapped__).astype(object)
        unknown = pd.Index(known, dtype=object).get_indexer(pd.Index(values, dtype=object)) < 0
        if strict and len(unseen := values[unknown].dropna().unique()):
            raise PlaqrError(
                f"{decode(factor)} has the level {listing(list(unseen))} in "
                f"{count(int(unknown.sum()), 'row')}, but the model knows only {listing(known)}. "
                "Recode or remove those rows."
            )
        for term, block in zip(terms, matrices, strict=True):
            if unknown.any() and any(text == factor for text, _ in term):
                block[unknown] = np.nan
    return spec, matrices
