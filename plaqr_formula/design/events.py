"""The second argument of ``Surv()``: which values mean that the response was seen."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..errors import PlaqrError, listing
from ..formulaic_api import Term
from ..tables.values import is_numeric
from .code.algebra import label_of


class Event(NamedTuple):
    """How a censored response is read.

    Attributes
    ----------
    term
        A column, or code that gives numbers and is among the blueprint's inputs.
    sign
        As in `Censoring`.
    code
        The number that means an event: 1, or 2 as in R. One less means a censored row.
    """

    term: Term
    sign: int
    code: int = 1

    @property
    def is_a_column(self) -> bool:
        """Whether it is read straight from the data."""
        return self.term[0][1] == "lookup"

    def learned(self, values: pd.Series[Any]) -> Event:
        """Return it with the coding of the training rows' ``values``."""
        is_as_in_r = set(np.unique(_numbers(values))) in ({1, 2}, {2}) and not _has_labels(values)
        return self._replace(code=2 if is_as_in_r else 1)

    def is_censored(self, values: pd.Series[Any]) -> Floats:
        """Return 1 for each censored row, 0 for each event, and NaN for a missing value."""
        censored = self.code - _numbers(values)
        if not np.isin(censored[values.notna().to_numpy()], (0, 1)).all():
            found, name = values.dropna().unique().tolist(), label_of(self.term)
            rule = "true and false, 1 and 0, R's 2 and 1, or labels such as 1:DECEASED and 0:LIVING"
            if self.code == 2 or self.learned(values.dropna()).code == 2:
                rule = f"{self.code} and {self.code - 1}, as in the training data"
            # No value is proposed, since a wrong guess would reverse the coding.
            value = "..." if is_numeric(values) else '"..."'
            swapped = " If this is the time, swap the arguments." * (len(found) > 10)
            raise PlaqrError(
                f"The event, the second argument of Surv(), must be coded {rule}, but {name} holds "
                f"{listing(found)}. Say which value is the event, as in Surv(t, {name} == {value})."
                " Every other value is then censored, so first make any unknown ones missing."
                + swapped
            )
        return censored


def _has_labels(values: pd.Series[Any]) -> bool:
    return not is_numeric(values) and bool(values.astype(str).str.contains(":").any())


def _numbers(values: pd.Series[Any]) -> Floats:
    """Return the number that each value stands for, or NaN. A label's is before its colon."""
    if not is_numeric(values):
        text = values.astype(str).str.replace(":.*", "", regex=True).str.strip().str.lower()
        values = pd.to_numeric(text.replace({"true": "1", "false": "0"}), errors="coerce")
    return values.to_numpy(dtype=float, na_value=np.nan)
