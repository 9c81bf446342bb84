"""Where a blend's members are fitted: across the quantiles that the response shows."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.censoring import kaplan_meier
from ...core.horizon import up_to_horizon
from ...design.build import Design
from ..chances import redistributed
from ..follow_up import is_lost

# These do not depend on the blend's own taus. So a quantile is the same in any company, and one
# set of members gives the whole distribution.
_ANCHORS = (0.1, 0.5, 0.9)


class TauRange(NamedTuple):
    """The ``low`` and the ``high`` end of the taus that no censoring hides."""

    low: float = 0.0
    high: float = 1.0

    def taus(self, shares: tuple[float, ...] = _ANCHORS) -> tuple[float, ...]:
        """Return the taus that lie some ``shares`` of the way up: by default, the anchors."""
        return tuple(round(self.low + share * (self.high - self.low), 5) for share in shares)


def at_anchors(design: Design) -> tuple[Design, TauRange]:
    """Return a design at the anchors, and the span in which they lie."""
    problem, span = replace(design.problem, noncrossing=False), TauRange()
    if (censoring := problem.censoring) is not None:
        rows = censoring.sign * problem.y, censoring.is_censored, problem.w
        values, cdf, _ = kaplan_meier(*rows)
        reach = float(cdf[values <= up_to_horizon(*rows)[0]][-1])
        problem = problem.with_censoring(replace(censoring, highest=_ANCHORS[-1] * reach))
        design = replace(design, problem=(problem := redistributed(problem, censoring.columns)))
        # An unpenalized term, such as a level with few events, may end it sooner.
        taus = censoring.mirrored(np.arange(1, max(int(100 * reach), 1) + 1) / 100).tolist()
        if reach < 1 or is_lost(design, taus[-2]):
            reach = max(bisect_left(taus[:99], True, key=lambda t: is_lost(design, t)), 1) / 100
        span = TauRange(0.0, reach) if censoring.sign > 0 else TauRange(1 - reach, 1.0)
    return replace(design, problem=problem.at_quantiles(*span.taus())), span
