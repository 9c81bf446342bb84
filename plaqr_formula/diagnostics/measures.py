"""Score predictions on rows that the fit has not seen: a user's own, or those of a split."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.horizon import is_censoring_related, up_to_horizon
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


class Responses(NamedTuple):
    """What predictions are scored against. No model has a say in it.

    Attributes
    ----------
    y, censored, w
        Each row's recorded response, the side on which it is censored or 0, and its weight.
    horizon, known
        Where the loss cuts both response and prediction, and the rows' weights in it. See
        `up_to_horizon`. The horizon is infinite on the side of any censoring, if it cuts nothing.
    sign
        As in `Censoring`.
    """

    y: Floats
    censored: Floats
    w: Floats
    horizon: float
    known: Floats
    sign: int

    @classmethod
    def of(cls, y: Floats, censored: Floats, w: Floats) -> Responses:
        """Estimate any censoring from these rows."""
        if not (sign := int(np.sign(censored.sum()))):
            return cls(y, censored, w, np.inf, w, 1)
        horizon, known = up_to_horizon(sign * y, censored != 0, w)
        return cls(y, censored, w, sign * horizon, known, sign)

    def on_rows(self, rows: Ints) -> Responses:
        """Return some of the rows, whose loss is cut and weighted as that of all is."""
        y, censored, w, horizon, known, sign = self
        return Responses(y[rows], censored[rows], w[rows], horizon, known[rows], sign)

    def cut(self, values: Floats) -> Floats:
        """Return values that stop at the horizon."""
        return np.asarray((np.minimum if self.sign > 0 else np.maximum)(values, self.horizon))

    def doubts(self, predicted: Floats) -> list[str]:
        """Warn if the loss of some (row, tau) predictions says little, or rests on a falsehood."""
        if not self.censored.any():
            return []
        notes, is_censored = [], self.censored != 0
        if (self.w @ (self.cut(predicted) != predicted)).max() > self.w.sum() / 2:
            notes.append(
                f"At some tau most predictions lie past the horizon of {self.horizon:.4g}, where "
                "the loss tells none from another. Use a tau further from the censored side."
            )
        index = self.cut(predicted).mean(axis=1)
        if is_censoring_related(self.sign * self.y, is_censored, self.w, index):
            notes.append(
                "Censoring depends on the predictions, but the loss assumes that it does not. So "
                "the loss is biased, and a small difference between models may mislead. Score "
                "apart any groups that were followed differently."
            )
        return notes


def scores_of(record: Record, responses: Responses, predicted: Floats) -> Scores:
    """Score (row, tau) predictions of some ``responses``, at the taus of a ``record``."""
    y, w, known = responses.y, responses.w, responses.known / responses.w.sum()
    loss, residual, w = record.loss.as_check_loss(), y - predicted.T, w / w.sum()
    deviations = np.abs(y - np.median(y))
    if deviations.any():
        scale = loss.typical_size(deviations[deviations > 0])
    else:
        scale = record.path.null_loss.max() ** (1 / record.loss.power)
    is_tied = np.abs(residual) <= TIED * scale + _LAST_DIGITS * np.abs(y)
    shares = shares_below(np.array(loss.taus), residual, is_tied, w, responses.censored)
    return Scores(loss.of(responses.cut(y) - responses.cut(predicted.T)) @ known, *shares)
