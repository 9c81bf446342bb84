"""Score a fit on the user's own test rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats, Mask
from ..core.tolerances import ROUNDING
from ..design.blueprint import require_finite
from ..design.missing import row_weights
from ..errors import PlaqrError, count, listing, warn
from ..estimation.record import Record
from ..tables.letter_case import respelled
from ..tables.table import Table
from ..tables.values import numbers
from .measures import Responses, Scores, scores_of

_COINCIDENCE = 1e-4  # matches with the training rows that are less likely than this are reported


class Scored(NamedTuple):
    """A fit's ``scores`` and its ``baseline``'s loss, on some ``responses``, with ``notes``."""

    scores: Scores
    baseline: Floats
    responses: Responses
    notes: list[str]


def score_rows(record: Record, table: Table, weights: Any) -> Scored:
    """Score a ``record`` and its baseline on the same rows: the complete ones of a ``table``.

    ``weights`` is as in `Fit.score`. Each note is also raised as a warning.
    """
    y, rows = _response(record, table), np.arange(len(table.frame))
    predicted = record.predictor.predict(table, rows, strict=True)
    censored = record.blueprint.censored(table, rows, record.recipe.code)
    w, notes = _weights(record, table, weights)
    gaps: dict[str, Mask] = {
        "the response": np.isnan(y + censored),
        "a value that the model reads": np.isnan(predicted.sum(axis=1)),
        "a weight": np.isnan(w),
    }
    is_lost: Mask = np.logical_or.reduce(list(gaps.values())) & (w != 0)
    causes = ", ".join(
        f"{gap[is_lost].sum():,} without {what}" for what, gap in gaps.items() if gap[is_lost].any()
    )
    if not len(kept := rows[~is_lost & (w != 0)]):
        why = causes or ("all weights are zero" if len(rows) else "the data has none")
        raise PlaqrError(f"No row is left to score: {why}. Give rows with all their values.")
    if causes:
        notes.append(f"Left out {is_lost.sum():,} of {count(len(rows), 'row')}: {causes}.")
    y, predicted, w = y[kept], predicted[kept], w[kept]
    if seen := _training_rows_among(record, y, predicted, w):
        notes.append(
            f"{seen:,} of the {count(len(kept), 'row')} seem to be training rows, which flatter "
            "the fit. Score rows that it has not seen, or use partitions()."
        )
    responses = Responses.of(y, censored[kept], w)
    scores = scores_of(record, responses, predicted)
    notes += responses.doubts(predicted)
    if np.isnan(scores.below).any():
        notes.append("The share below is NaN where no row is followed as far as its quantile.")
    if record.baseline is None:
        baseline = np.full(len(record.taus), np.nan)
        notes.append(
            "The baseline is NaN: it needs the training data as they were, which a file from an "
            "earlier release may lack. Fit the model again; save() now keeps its baseline."
        )
    else:
        simpler = record.baseline.predict(record.predictor, table, kept)
        baseline = scores_of(record, responses, simpler).loss
    for note in notes:
        warn(note)
    return Scored(scores, baseline, responses, notes)


def _response(record: Record, table: Table) -> Floats:
    """Return the response of every row as the formula writes it, with NaN where it is unknown."""
    blueprint = record.blueprint
    if absent := [name for name in blueprint.response_columns if name not in table.position]:
        raise PlaqrError(
            f"score() needs the response, and the data lacks {listing(absent)}. Add it, or use "
            "predict() for rows whose response is unknown."
        )
    if blueprint.response in table.position:
        numbers(table, blueprint.response)  # raises the error that names a stray text cell
    y = blueprint.recorded(table, np.arange(len(table.frame)), record.recipe.code)
    require_finite(y[:, None], [blueprint.response])
    return y


def _weights(record: Record, table: Table, given: Any) -> tuple[Floats, list[str]]:
    """Return the ``given`` weights of a table, or else the fit's column of them, and any notes."""
    option, notes = record.recipe.options.weights if given is None else given, list[str]()
    if isinstance(option, str):
        table, notes = respelled(table, [option])
    is_column = isinstance(option, str) and option in table.position
    if given is None and option is not None and not is_column:
        lacking = f"the column {option!r}" if isinstance(option, str) else "an array"
        notes.append(
            f"The fit was weighted by {lacking}, which the new rows lack, so they count equally. "
            "Give theirs with score(new, weights=...)."
        )
        option = None
    return row_weights(table, option), notes


def _training_rows_among(record: Record, y: Floats, predicted: Floats, w: Floats) -> int:
    """Return how many of some rows are plainly the training's. A few may go unnoticed."""
    if len(y) == record.audit.n_used:  # this needs no data, and holds however the rows are tied
        loss = record.loss.of(y - predicted.T) @ w / w.sum()
        if np.allclose(loss, record.path.best("loss"), rtol=ROUNDING, atol=0):
            return len(y)
    if record.training is None:
        return 0
    table, rows = record.training
    try:
        y_old = record.blueprint.recorded(table, rows, record.recipe.code)
        if not np.isin(y, y_old).any():
            return 0
        old = _fingerprints(y_old, record.predictor.predict(table, rows))
    except PlaqrError:  # the training data are not needed, and may have changed since
        return 0
    matches = int(_fingerprints(y, predicted).isin(old).sum())
    # A new row matches some training row about as often as a training row matches another.
    chance = min(2 * old.duplicated(keep=False).mean() + 1 / len(old), 1)
    return matches if matches and special.bdtrc(matches - 1, len(y), chance) < _COINCIDENCE else 0


def _fingerprints(y: Floats, predicted: Floats) -> pd.Series[int]:
    """Hash each row's response and predictions, without the digits that rounding may change."""
    frame = pd.DataFrame(predicted.astype(np.float32)).assign(y=y)
    return pd.util.hash_pandas_object(frame, index=False)
