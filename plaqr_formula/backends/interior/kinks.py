"""The piecewise linear terms: each row's check loss, and each coefficient's L1 cost.

A term costs ``upper * r`` if its residual r is positive, and ``lower * r`` otherwise. The residual
is split into the two positive parts ``above - below``, and its dual lies between the bounds. On the
central path, each part times the dual's distance from the matching bound equals mu.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats

_SIGNS = np.array([[1.0], [-1.0]])


class Kinks:
    """The state of all such terms, starting on the central path at ``mu``.

    ``parts`` is over (2, term), with ``above`` and ``below``. ``slacks`` has ``upper - dual`` and
    ``dual - lower``; both are kept, since either can be too small to be found from the other.
    """

    def __init__(self, residual: Floats, lower: Floats, upper: Floats, mu: float) -> None:
        self._lower, self._upper = lower, upper
        unit, size = mu / (upper - lower), np.abs(residual)
        smaller = unit + 2 * unit**2 / (size + np.hypot(size, 2 * unit))
        self.parts = smaller + np.maximum(_SIGNS * residual, 0)
        self.slacks = mu / self.parts

    @property
    def dual(self) -> Floats:
        """Each term's slope, reckoned from the nearer bound."""
        to_upper, to_lower = self.slacks
        return np.where(to_upper < to_lower, self._upper - to_upper, self._lower + to_lower)

    @property
    def gap(self) -> float:
        """What these terms add to the duality gap."""
        return float(np.vdot(self.parts, self.slacks))

    def linearize(self) -> Floats:
        """Prepare for a step, and return each term's curvature."""
        self._ratios = self.parts / self.slacks
        self._curvature: Floats = 1 / (self._ratios[0] + self._ratios[1])
        return self._curvature

    def aim(self, mu: float | None) -> Floats:
        """Aim the next step, and return how each dual would change if its fit did not.

        With ``mu`` of None it aims at the optimum. Otherwise it aims at that point of the central
        path, allowing for the second-order error of the step that `follow` last found.
        """
        self._wanted = -self.parts
        if mu is not None:
            self._wanted += (mu - self._part_steps * self._slack_steps) / self.slacks
        self._pull: Floats = self._curvature * (self._wanted[1] - self._wanted[0])
        return self._pull

    def follow(self, change: Floats) -> float:
        """Find the step for a ``change`` of the fits. Return 1 over the most that may be taken."""
        self._slack_steps = _SIGNS * (self._curvature * change - self._pull)
        self._part_steps = self._wanted - self._ratios * self._slack_steps
        worst = min((self._part_steps / self.parts).min(), (self._slack_steps / self.slacks).min())
        return -float(worst)

    def move(self, length: float) -> None:
        """Take some of the step."""
        self.parts += length * self._part_steps
        self.slacks += length * self._slack_steps
