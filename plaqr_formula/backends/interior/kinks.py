"""The piecewise linear terms: each row's check loss, and each coefficient's L1 cost.

A term costs ``upper * r`` if its residual r is positive, and ``lower * r`` otherwise. The residual
is split into the two positive parts ``above - below``, and its ``dual`` lies between the bounds, at
the distances ``to_upper`` and ``to_lower``. Both are kept, since either can be too small to be
found from the other. On the central path, each part times the matching distance equals mu.

Each function takes the record of one term.
"""

from __future__ import annotations

import math
from typing import Any

from ..jit import step


@step
def centre(kink: Any, residual: float, mu: float) -> None:
    """Put a term with this ``residual`` on the central path at ``mu``."""
    unit, size = mu / (kink.upper - kink.lower), abs(residual)
    smaller = unit + 2 * unit * unit / (size + math.sqrt(size * size + 4 * unit * unit))
    kink.above, kink.below = smaller + max(residual, 0.0), smaller + max(-residual, 0.0)
    kink.to_upper, kink.to_lower = mu / kink.above, mu / kink.below


@step
def linearize(kink: Any) -> float:
    """Prepare for a step. Return what the term adds to the duality gap."""
    is_high = kink.to_upper < kink.to_lower
    kink.dual = kink.upper - kink.to_upper if is_high else kink.lower + kink.to_lower
    kink.per_to_upper, kink.per_to_lower = 1 / kink.to_upper, 1 / kink.to_lower
    kink.curvature = 1 / (kink.above * kink.per_to_upper + kink.below * kink.per_to_lower)
    kink.above_step = kink.below_step = kink.dual_step = 0.0
    return float(kink.above * kink.to_upper + kink.below * kink.to_lower)


@step
def aim(kink: Any, mu: float) -> None:
    """Aim at the central path at ``mu``, allowing for the second-order error of the last aim.

    ``pull`` becomes how the dual would change if the fit did not.
    """
    kink.above_step = (mu + kink.above_step * kink.dual_step) * kink.per_to_upper - kink.above
    kink.below_step = (mu - kink.below_step * kink.dual_step) * kink.per_to_lower - kink.below
    kink.pull = kink.curvature * (kink.below_step - kink.above_step)


@step
def follow(kink: Any, change: float) -> float:
    """Complete the step for a ``change`` of the fit. Return 1 over the most that may be taken."""
    kink.dual_step = kink.pull - kink.curvature * change
    up, down = kink.dual_step * kink.per_to_upper, -kink.dual_step * kink.per_to_lower
    kink.above_step += kink.above * up
    kink.below_step += kink.below * down
    return float(max(up, down, -kink.above_step / kink.above, -kink.below_step / kink.below))


@step
def move(kink: Any, length: float) -> None:
    """Take some of the step."""
    kink.above += length * kink.above_step
    kink.below += length * kink.below_step
    kink.to_upper -= length * kink.dual_step
    kink.to_lower += length * kink.dual_step
