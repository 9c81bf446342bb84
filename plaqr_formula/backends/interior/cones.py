"""The group norms, as second-order cones under the scaling of Nesterov and Todd (1998).

A group costs ``weight * t`` for any t of at least ``||z||``, where z holds its scaled coefficients.
So x = (t, z) lies in a cone. Its dual s = (weight, -q) does too, and q is the norm's subgradient.
Each such vector is held as a pair: the first entries of all groups, and all the other entries. The
methods mirror those of `Kinks`. The algebra is that of Alizadeh and Goldfarb (2003).
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints

Pair = tuple[Floats, Floats]


class Cones:
    """The state of all the groups, starting on the central path.

    Parameters
    ----------
    z, group
        Each member's scaled coefficient, and its group from 0.
    weight
        Each group's weight, which is positive.
    mu
        The point of the central path.
    """

    _x_step: Pair

    def __init__(self, z: Floats, group: Ints, weight: Floats, mu: float) -> None:
        self._group, self._count = group, len(weight)
        half = mu / (2 * weight)
        t = half + np.sqrt(half**2 + self._dot(z, z))
        self._x, self._s = (t, z), (weight, -z * (weight / t)[group])

    def _dot(self, a: Floats, b: Floats) -> Floats:
        return np.bincount(self._group, a * b, self._count).astype(float, copy=False)

    def _det(self, v: Pair) -> Floats:
        return v[0] ** 2 - self._dot(v[1], v[1])

    @property
    def subgradient(self) -> Floats:
        """Each member's entry of q."""
        return -self._s[1]

    @property
    def gap(self) -> float:
        """What the groups add to the duality gap."""
        return float(self._x[0] @ self._s[0] + self._x[1] @ self._s[1])

    def linearize(self) -> tuple[Floats, Floats]:
        """Prepare for a step, and return d and v, each with one entry for each member.

        A group's curvature is the matrix ``diag(d) - v v'``.
        """
        (x0, x1), (s0, s1), group = self._x, self._s, self._group
        self._dets = self._det(self._x), self._det(self._s)
        x_size, s_size = np.sqrt(self._dets)
        both = np.sqrt(2 + 2 * (x0 * s0 + self._dot(x1, s1)) / (x_size * s_size))
        of_x, of_s = 1 / (x_size * both), 1 / (s_size * both)
        # The scaling matrix W is eta times the hyperbolic rotation to w, and takes s to W^-1 x.
        self._w = x0 * of_x + s0 * of_s, x1 * of_x[group] - s1 * of_s[group]
        self._eta = np.sqrt(x_size / s_size)
        self._corner = 2 * self._w[0] ** 2 - 1  # the first entry of W^-2, times eta^2
        self._d = (s_size / x_size)[group]
        self._v = self._w[1] * (np.sqrt(2 / self._corner) / self._eta)[group]
        return self._d, self._v

    def _unscaled(self, v: Pair) -> Pair:
        """Return W^-1 v."""
        (w0, w1), group = self._w, self._group
        along = self._dot(w1, v[1])
        rest = v[1] + w1 * (along / (1 + w0) - v[0])[group]
        return (w0 * v[0] - along) / self._eta, rest / self._eta[group]

    def aim(self, mu: float | None) -> Floats:
        """Aim the next step, and return how each q would change if its coefficient did not."""
        (s0, s1), (w0, w1), group = self._s, self._w, self._group
        first, rest = -s0, -s1
        if mu is not None:
            # Scaled, the last step's two parts add up to minus the point. Their Jordan product is
            # its second-order error, and what remains of mu is divided by the point.
            (p0, p1), (a0, a1) = self._unscaled(self._x), self._unscaled(self._x_step)
            b0, b1 = -p0 - a0, -p1 - a1
            r0, r1 = mu - a0 * b0 - self._dot(a1, b1), -a0[group] * b1 - b0[group] * a1
            u0 = (p0 * r0 - self._dot(p1, r1)) / np.sqrt(self._dets[0] * self._dets[1])
            extra = self._unscaled((u0, (r1 - u0[group] * p1) / p0[group]))
            first, rest = first + extra[0], rest + extra[1]
        # The weight cannot change, which fixes the step of t.
        self._t_step = first * self._eta**2 / self._corner
        self._pull: Floats = -rest - w1 * (2 * w0 * first / self._corner)[group]
        return self._pull

    def follow(self, change: Floats) -> float:
        """Find the step for a ``change`` of z. Return 1 over the most that may be taken."""
        w0, w1 = self._w
        self._x_step = self._t_step + 2 * w0 * self._dot(w1, change) / self._corner, change
        bent = self._d * change - self._v * self._dot(self._v, change)[self._group]
        self._s_step = np.zeros(self._count), -self._pull - bent
        return max(
            self._nearness(self._x, self._x_step, self._dets[0]),
            self._nearness(self._s, self._s_step, self._dets[1]),
        )

    def _nearness(self, v: Pair, step: Pair, det: Floats) -> float:
        """Return 1 over the length at which a step leaves a cone. ``det`` is that of v."""
        middle = v[0] * step[0] - self._dot(v[1], step[1])
        root = np.sqrt(np.maximum(middle**2 - det * self._det(step), 0))
        return float(((root - middle) / det).max(initial=0))

    def move(self, length: float) -> None:
        """Take some of the step."""
        (t, z), (weight, s1) = self._x, self._s
        self._x = t + length * self._x_step[0], z + length * self._x_step[1]
        self._s = weight, s1 + length * self._s_step[1]
