"""Join a genes x samples matrix to the clinical table."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import PlaqrError, count, listing, suggest, warn
from ..keywords import checks_keywords
from .columns import is_numeric
from .table import as_table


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
    left, right = as_table(clinical).frame, as_table(expression).frame
    right = _with_row_names(right)
    keys = _candidate_ids(left, on)
    matches = sorted(
        (
            (int(ids.drop_duplicates().isin(samples).sum()), flipped, name)
            for name, ids in keys.items()
            for flipped, samples in ((True, _as_ids(right.columns)), (False, _as_ids(right.index)))
            if flipped or not isinstance(right.index, pd.RangeIndex)
        ),
        key=lambda match: match[:2],
        reverse=True,
    )
    found, flipped, key = matches[0] if matches else (0, True, None)
    if not found:
        raise PlaqrError(
            f"No sample id matches. The expression matrix has {listing(list(right.columns), 3)}; "
            "name the clinical column that holds these ids with on=, and spell them alike."
        )
    ids = keys[key]
    if rivals := [k for n, _, k in matches if n == found and not keys[k].equals(ids)]:
        raise PlaqrError(f"Both {key!r} and {rivals[0]!r} could be the ids. Choose with on=.")
    right = _samples_by_genes(right, ids) if flipped else right.set_axis(_as_ids(right.index))
    for what, labels in (("clinical table", ids), ("expression matrix", right.index)):
        if len(twice := labels[labels.duplicated() & labels.isin(ids) & labels.isin(right.index)]):
            raise PlaqrError(f"The {what} repeats the sample {listing(list(twice))}. Keep one.")
    shared = ids.isin(right.index)
    lost = {"clinical table": ids[~shared], "expression matrix": right.index.difference(ids)}
    if parts := [
        f"{count(len(names), 'sample')} only in the {where} ({listing(list(names), 10)})"
        for where, names in lost.items()
        if len(names)
    ]:
        warn(f"Left out {' and '.join(parts)}.")
    left = left.set_axis(ids.rename(key))[shared]
    left = left if key is None else left.drop(columns=key)
    return pd.concat([left, right.loc[ids[shared]].set_axis(left.index)], axis=1)


def _as_ids(labels: Any) -> pd.Index[Any]:
    """Spell ids as text, so that 7, 7.0 and a header's "007" are the same sample."""
    text = pd.Index([str(label).strip() for label in labels], dtype=object)
    return text.str.replace(r"^0*(\d+)(\.0)?$", r"\1", regex=True)


def _with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the first column to the index if it holds the names."""
    if frame.shape[1] > 1 and pd.api.types.is_integer_dtype(frame.index):
        first = frame.iloc[:, 0]
        ids = pd.api.types.is_integer_dtype(first) and isinstance(frame.index, pd.RangeIndex)
        if ids or not is_numeric(first):
            return frame.iloc[:, 1:].set_axis(pd.Index(first.to_numpy()))
    return frame


def _candidate_ids(frame: pd.DataFrame, on: str | None) -> dict[Any, pd.Index[Any]]:
    names = [str(name) for name in frame.columns]
    if on is not None and on not in names and on != frame.index.name:
        raise PlaqrError(f"on={on!r} is not a column of the clinical table.{suggest(on, names)}")
    keys: dict[Any, pd.Index[Any]] = {
        name: _as_ids(column) for name, column in frame.items() if on in (None, str(name))
    }
    if not keys or (on is None and not isinstance(frame.index, pd.RangeIndex)):
        keys[None] = _as_ids(frame.index)
    return keys


def _samples_by_genes(matrix: pd.DataFrame, ids: pd.Index[Any]) -> pd.DataFrame:
    if isinstance(matrix.index, pd.RangeIndex):
        raise PlaqrError("The expression matrix has no gene names. Put them in its first column.")
    samples = _as_ids(matrix.columns)
    numeric = pd.Series([is_numeric(column) for _, column in matrix.items()]).to_numpy()
    if len(text := samples[~numeric & samples.isin(ids)]):
        raise PlaqrError(f"The sample {listing(list(text))} holds text. Correct those cells.")
    if not numeric.all():
        warn(f"Left out the annotation columns {listing(list(samples[~numeric]))}.")
    values = matrix.loc[:, numeric].astype(float).to_numpy().T
    return pd.DataFrame(values, samples[numeric], matrix.index.map(str))
