"""Score predictions on rows that the fit has not seen: a user's own, or those of a split."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..estimation.placement import TIED, shares_below
from ..estimation.record import Record

_LAST_DIGITS = 1e-13  # of the response itself, which may be far from zero


class Scores(NamedTuple):
    """Weighted means over some rows, each over tau.

    Attributes
    ----------
    loss
        The check loss. A mean is scored as if it were a median.
    below, tied
        The shares of the responses that lie under the prediction, and on it. See `shares_below`.
    """

    loss: Floats
    below: Floats
    tied: Floats


def scores_of(record: Record, y: Floats, predicted: Floats, w: Floats) -> Scores:
    """Score (row, tau) predictions of ``y``, with weights ``w``, at the taus of a ``record``."""
    loss, residual, w = record.loss.as_check_loss(), y - predicted.T, w / w.sum()
    deviations = np.abs(y - np.median(y))
    if deviations.any():
        scale = loss.typical_size(deviations[deviations > 0])
    else:
        scale = record.path.null_loss.max() ** (1 / record.loss.power)
    is_tied = np.abs(residual) <= TIED * scale + _LAST_DIGITS * np.abs(y)
    below = shares_below(np.array(loss.taus), residual, is_tied, w)
    return Scores(loss.of(residual) @ w, below, is_tied @ w)
