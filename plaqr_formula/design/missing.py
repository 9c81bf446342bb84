"""Decide once which rows and columns are used, before any knot or scale is computed."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import chain, compress, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, count, listing
from ..formula.options import MissingOptions
from ..formulaic_api import Term
from ..parallel import Runner
from ..tables.table import Table
from ..tables.values import count_gaps, find_medians, is_numeric, numbers, per_row_values
from .code.algebra import columns_of
from .code.names import columns_in, encode
from .matching import MatchedTerms

MISSING_LEVEL = "(missing)"


@dataclass(frozen=True)
class Sample:
    """The rows to fit, and what was done about missing values.

    Attributes
    ----------
    rows, weights
        The positions of the rows in the table, and the weight of each.
    medians
        The value that fills the gaps of each lin() column: a median, or a factor's level.
    left_out
        The lin() columns that were removed for their gaps.
    actions
        What was done, as phrases for a warning.
    """

    rows: Ints
    weights: Floats
    medians: dict[str, Any]
    left_out: list[str]
    actions: list[str]


def choose_sample(
    terms: MatchedTerms,
    table: Table,
    rows: Ints,
    options: MissingOptions,
    left_out: list[str],
    runner: Runner,
) -> Sample:
    """Choose the rows and columns to fit, by the weights and the ``na`` option.

    Parameters
    ----------
    terms
        The formula's terms. Columns that are left out are removed from them in place.
    table, rows
        The data, and the positions of the rows to choose from.
    options
        The values of ``na`` and ``weights``, and any labels of the rows.
    left_out
        The columns that the fit to all rows left out, which are left out here too.
    runner
        Spreads the passes over large matrices.
    """
    if left_out:
        _leave_out(terms, set(left_out))
    if not len(rows):
        raise PlaqrError("The data has no rows. Check how it was read or filtered.")
    weights = row_weights(table, options.weights)
    rows = rows[weights[rows] != 0]
    # A gap in a required column loses its row. The columns that only lin() or auto() reads are
    # optional: ``na`` may fill them or leave them out instead.
    needed, fillable = [*terms.inputs, *terms.bare], [t for lin in terms.lins for t in lin.terms]
    if options.na == "impute" and not terms.lins:  # it then has only the other terms to fill
        groups = [smooth.variables[0] for smooth in terms.smooths if smooth.source.kind == "re"]
        groups += [smooth.by for smooth in terms.smooths if smooth.by]
        needed, fillable = [terms.response, *terms.offsets, *groups], needed
    needed = [*needed, *([terms.event.term] if terms.event else [])]
    required = [name for term in needed for name in columns_of(term)] + [*terms.dates]
    in_terms = [(name, term) for term in fillable for name in columns_of(term)]
    factors = [
        name
        for name, term in in_terms
        if not is_numeric(table.column(name)) or any(c.startswith("C(") for c, _ in term)
    ]
    if options.na == "median":  # a level has no median
        required += factors
    if options.na == "impute":  # a column cannot be filled both as a number and as a factor
        plain = {c for lin in terms.lins for c in lin.columns} if factors else set()
        required += [
            n for n, term in in_terms if n in factors and not _reads_levels(table, n, term)
        ]
        required += [name for name in factors if name in plain]
    gaps = {name: table.column(name).isna().to_numpy()[rows] for name in dict.fromkeys(required)}
    per_row = {name: per_row_values(table, option, name) for name, option in options.labels.items()}
    others = [(name, pd.isna(values)) for name, values in {"weights": weights, **per_row}.items()]
    all_gaps = [*gaps.items(), *((name, np.asarray(gap)[rows]) for name, gap in others)]
    lost = np.logical_or.reduce([gap for _, gap in all_gaps])
    culprits = [name for name, gap in all_gaps if gap.any()]
    optional = list(chain(*(lin.columns for lin in terms.lins), (name for name, _ in in_terms)))
    optional = list(filterfalse(gaps.__contains__, table.distinct(optional)))
    gap_counts, has_gap = count_gaps(table, optional, rows[~lost], runner)
    with_gaps = list(compress(optional, gap_counts.tolist()))
    if options.na == "raise" and (culprits or with_gaps):
        raise PlaqrError(
            f"Values are missing in {listing(culprits + with_gaps)}, and na=raise. Fill them, or "
            "choose na=drop, drop_columns, median or impute."
        )
    actions: list[str] = []
    medians: dict[str, Any] = {}
    filling = "na=median" if set(factors).isdisjoint(with_gaps + culprits) else "na=impute"
    if options.na == "drop" and with_gaps:
        lost[np.flatnonzero(~lost)[has_gap]] = True
        culprits += with_gaps
        if lost.sum() > len(rows) / 2:
            raise PlaqrError(
                f"Dropping incomplete rows would lose {lost.sum():,} of {len(rows):,}: cells are "
                f"missing in {count(len(with_gaps), 'lin() column')}. Choose {filling} to fill "
                "them, or na=drop_columns to leave those columns out."
            )
    if options.na == "median" and filling == "na=impute" and lost.sum() > len(rows) / 2:
        advice = "A factor has no median; na=impute gives its gaps a level of their own"
        if lost.all():
            raise PlaqrError(
                f"No row is left to fit: values are missing in {listing(culprits)}. {advice}."
            )
        actions.append(advice[0].lower() + advice[1:])
    if lost.any():
        actions.append(
            f"dropped {lost.sum():,} of {count(len(rows), 'row')} (missing in {listing(culprits)})"
        )
    rows = rows[~lost]
    if not len(rows):
        cause = f"values are missing in {listing(culprits)}" if culprits else "all weights are zero"
        raise PlaqrError(f"No row is left to fit: {cause}. Check those columns.")
    if options.na in ("median", "impute"):
        # Every column gets a value, since new data may have gaps where the training rows do not.
        is_factor = np.isin(
            np.arange(len(optional)), [optional.index(n) for n in set(factors) - gaps.keys()]
        )
        numeric = list(compress(optional, (~is_factor).tolist()))
        medians = find_medians(table, numeric, rows, runner)
        medians |= {
            optional[at]: _level_for_gaps(table.column(optional[at]).iloc[rows])
            for at in np.flatnonzero(is_factor)
        }
        for is_meant, filler in (
            (~is_factor, "medians"),
            (is_factor, f"the level {MISSING_LEVEL!r}"),
        ):
            if len(filled := gap_counts[is_meant & (gap_counts > 0) & (gap_counts < len(rows))]):
                cells = count(int(filled.sum()), "cell")
                actions.append(f"filled {cells} in {count(len(filled), 'column')} with {filler}")
        # A column with no value at all has no median, and is left out.
        with_gaps = [optional[at] for at in np.flatnonzero(gap_counts == len(rows))]
    if options.na != "drop" and with_gaps:
        _leave_out(terms, set(with_gaps))
        left_out = left_out + with_gaps
        actions.append(f"left out {count(len(with_gaps), 'column')} ({listing(with_gaps)})")
    return Sample(rows, weights[rows], medians, left_out, actions)


def _reads_levels(table: Table, name: str, term: Term) -> bool:
    """Whether a ``term`` takes the column ``name`` of a table only as a factor, and as it is."""
    codes = [code for code, _ in term if name in columns_in(code)]
    as_factor = re.compile(rf"C\({encode(name)}[,)](?!.*\blevels\b)")
    is_text = not is_numeric(table.column(name))
    return all(as_factor.match(code) or (is_text and code == encode(name)) for code in codes)


def _level_for_gaps(column: pd.Series[Any]) -> Any:
    """Return a level of their own for a factor's gaps. If it has none, its most common level."""
    return MISSING_LEVEL if column.isna().any() else column.value_counts(sort=False).idxmax()


def row_weights(table: Table, option: Any) -> Floats:
    """Return the weight of every row of the table, given the value of the ``weights`` option."""
    if option is None:
        return np.ones(len(table.frame))
    name = option if isinstance(option, str) else "weights"
    given = per_row_values(table, option, "weights")
    weights = numbers(Table(given.to_frame(name)), name)
    bad = weights[(weights < 0) | np.isinf(weights)]
    if len(bad):
        raise PlaqrError(
            f"weights must be finite and not negative; got {bad[0]:g} ({count(len(bad), 'row')} "
            "in all). Use zero to leave a row out."
        )
    return weights


def _leave_out(terms: MatchedTerms, names: set[str]) -> None:
    """Remove some columns, and the terms that read them, from every lin() and auto()."""
    if not terms.lins:
        raise PlaqrError(f"{listing(sorted(names))} has no value to fill from. Remove its term.")
    for lin in terms.lins:
        lin.columns = [name for name in lin.columns if name not in names]
        lin.terms = [term for term in lin.terms if names.isdisjoint(columns_of(term))]
        if not lin.columns and not lin.terms:
            raise PlaqrError(
                f"Every column of {lin.source} has missing cells, so none is left. Choose "
                "na=median, or remove the term."
            )
