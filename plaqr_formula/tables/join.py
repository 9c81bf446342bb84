"""Join a genes x samples matrix to the clinical table."""

from __future__ import annotations

import os
import re
from collections import Counter
from typing import Any

import pandas as pd

from ..errors import PlaqrError, count, listing, suggest, warn
from ..keywords import checks_keywords
from .cells import Contents
from .convert import as_frame
from .expression import samples_by_genes, side_by_side, traits_of, with_row_names
from .read import read_file, require_values


@checks_keywords
def join_expression(clinical: Any, expression: Any, *, on: str | None = None) -> pd.DataFrame:
    """Join an expression matrix to a clinical table by sample id.

    Samples found in only one of the two are left out, with a warning that names them.

    Parameters
    ----------
    clinical : data frame or path
        One row for each sample.
    expression : data frame or path
        Genes x samples, with gene names in the index or the first column. A samples x genes
        matrix is recognised too.
    on : str, optional
        The clinical column that holds the sample ids. By default, the column or index whose
        values match the matrix's sample names.

    Returns
    -------
    pandas.DataFrame
        The clinical columns and then one column for each gene, indexed by sample id.
    """
    table, matrix = _contents(clinical), _contents(expression)
    if table.traits is not None:
        table = Contents(traits_of(table))
    require_values(matrix)
    left, right = table.frame, with_row_names(matrix)
    candidates = _candidate_ids(table, on)
    # The sample ids may be the matrix's column names (True) or its row names (False). Every
    # candidate for the clinical ids is tried against both, and the most shared ids win.
    sides = {True: _as_ids(right.columns)}
    if not isinstance(right.index, pd.RangeIndex):
        sides[False] = _as_ids(right.index)
    spellings = {in_columns: _spellings(samples) for in_columns, samples in sides.items()}
    matches = sorted(
        (
            (_count_shared(_respelled(ids, spellings[in_columns]), samples), in_columns, name)
            for name, ids in candidates.items()
            for in_columns, samples in sides.items()
        ),
        key=lambda match: match[:2],
        reverse=True,
    )
    most_shared, in_columns, key = matches[0] if matches else (0, True, None)
    if not most_shared:
        first, last = [own[0] for own in candidates.values() if len(own)], list(right.columns[-3:])
        raise PlaqrError(
            f"No sample id matches. The expression matrix ends with {listing(last)}, "
            f"and the clinical table starts with {listing(first, 3)}. "
            "Name the clinical column that holds the ids with on=, and spell them alike."
        )
    ids = candidates[key]
    clinical_spellings = _spellings(ids)
    best = (name for shared, _, name in matches if shared == most_shared)
    rivals = [
        name for name in best if not _respelled(candidates[name], clinical_spellings).equals(ids)
    ]
    if rivals:
        raise PlaqrError(f"Both {key!r} and {rivals[0]!r} could be the ids. Choose with on=.")
    samples = _respelled(sides[in_columns], clinical_spellings)
    right = (
        samples_by_genes(right, samples, ids, matrix.annotations)
        if in_columns
        else right.set_axis(samples)
    )
    right = right[right.index != ""]  # two missing ids are not a match
    for what, labels in (("clinical table", ids), ("expression matrix", right.index)):
        twice = labels[labels.duplicated() & labels.isin(ids) & labels.isin(right.index)]
        if len(twice):
            raise PlaqrError(f"The {what} repeats the sample {listing(list(twice))}. Keep one.")
    shared = ids.isin(right.index)
    lost = {"clinical table": ids[~shared], "expression matrix": right.index.difference(ids)}
    parts = [
        f"{count(len(names), 'sample')} only in the {where} ({listing(list(names), 10)})"
        for where, names in lost.items()
        if len(names)
    ]
    if parts:
        warn(f"Left out {' and '.join(parts)}.")
    left = left.set_axis(ids.rename(key))[shared]
    left = left if key is None else left.drop(columns=key)
    return side_by_side(left, right.loc[ids[shared]].set_axis(left.index))


def _contents(data: Any) -> Contents:
    if isinstance(data, str | os.PathLike):
        return read_file(data)
    if isinstance(data, Contents):
        return data
    return Contents(data if isinstance(data, pd.DataFrame) else as_frame(data))


def _as_ids(labels: Any) -> pd.Index[Any]:
    """Spell ids as text: the number 7.0 as "7", and a missing id as ""."""

    def spelled(label: Any) -> str:
        if pd.isna(label) is True:
            return ""
        return str(label).removesuffix(".0") if isinstance(label, float) else str(label).strip()

    return pd.Index(list(map(spelled, labels)), dtype=object)


def _spellings(ids: pd.Index[Any]) -> dict[str, str]:
    """Map each whole number among some ids to its spelling, if it has only one."""
    # The group captures the number without leading zeros or a trailing ".0".
    matches = (re.fullmatch(r"0*(\d+)(\.0)?", label) for label in ids.unique())
    pairs = [(match.group(1), match.group()) for match in matches if match]
    seen = Counter(number for number, _ in pairs)
    return {number: label for number, label in pairs if seen[number] == 1}


def _respelled(ids: pd.Index[Any], others: dict[str, str]) -> pd.Index[Any]:
    """Spell ids as the other table does, so that 7 finds 007 unless a table holds both."""
    changes = {label: others.get(number, label) for number, label in _spellings(ids).items()}
    return pd.Index([changes.get(label, label) for label in ids], dtype=object)


def _count_shared(ids: pd.Index[Any], samples: pd.Index[Any]) -> int:
    return int(ids[ids != ""].drop_duplicates().isin(samples).sum())


def _candidate_ids(contents: Contents, on: str | None) -> dict[Any, pd.Index[Any]]:
    """Return the values of each column that could hold the sample ids. None names the index."""
    frame = contents.frame
    names = [str(name) for name in frame.columns]
    if on is not None and on not in names and on != frame.index.name:
        raise PlaqrError(f"on={on!r} is not a column of the clinical table.{suggest(on, names)}")
    keys: dict[Any, pd.Index[Any]] = {
        name: _as_ids(contents.as_typed(at) or column)
        for at, (name, column) in enumerate(frame.items())
        if on in (None, str(name))
    }
    if not keys or (on is None and not isinstance(frame.index, pd.RangeIndex)):
        keys[None] = _as_ids(frame.index)
    return keys
