"""Let the rows that were seen stand for the censored ones, as far as enough of them are followed.

This serves a loss that no model has a say in (Graf et al. 1999). Values count towards the censored
side, as in `censoring`.
"""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Mask
from .censoring import kaplan_meier
from .tolerances import ROUNDING, TINY

_FOLLOWED = 0.2  # the least chance of being still uncensored, so that no row stands for over five


def up_to_horizon(values: Floats, is_censored: Mask, w: Floats) -> tuple[float, Floats]:
    """Return a horizon, and weights under which the values, cut there, are as if none was censored.

    A row that is known as far as the horizon is weighted by the inverse of its chance of that, and
    any other by zero. The weights keep their sum. The horizon is infinite if nothing need be cut.
    """
    distinct, cdf, at = kaplan_meier(values, is_censored, w)
    at_risk = np.cumsum(np.bincount(at, w)[::-1])[::-1] / w.sum()
    followed = at_risk / np.maximum(1 - np.append(0.0, cdf[:-1]), TINY)
    last = np.flatnonzero(followed >= _FOLLOWED - ROUNDING)[-1]
    known = w * (~is_censored | (at >= last)) / followed[np.minimum(at, last)]
    return float(distinct[last]) if cdf[last] < 1 else np.inf, known


def is_censoring_related(values: Floats, is_censored: Mask, w: Floats, covariate: Floats) -> bool:
    """Whether rows are censored sooner or later as a covariate rises: a log-rank test at 0.1%."""
    _, at = np.unique(values, return_inverse=True)
    ranks = np.searchsorted(np.sort(covariate), covariate) / len(values)

    def among_those_at_risk(parts: Floats) -> Floats:
        # An event comes before any censoring that it ties with.
        later = np.cumsum(np.bincount(at, parts)[::-1])[::-1]
        return np.asarray((later - np.bincount(at, parts * ~is_censored))[at[is_censored]])

    means = among_those_at_risk(w * ranks) / among_those_at_risk(w)
    parts = w[is_censored] * (ranks[is_censored] - means)
    return bool(abs(parts.sum()) > 3.29 * np.linalg.norm(parts) + ROUNDING * w.sum())
