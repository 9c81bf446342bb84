"""The fits along a grid of lambdas, in the data's units, and the one chosen at each tau."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Floats, Ints, Mask
from ..core.smoothing import Smoothing
from ..core.tolerances import ROUNDING
from ..errors import PlaqrError
from ..formula.literals import refuse
from .blend.mixture import Blend


@dataclass(frozen=True)
class FittedPath:
    """Every fit of one model, and what each column was to the penalty.

    Attributes
    ----------
    lams
        The falling grid.
    coefs
        A sparse (tau x lambda, column) matrix. Row ``t * len(lams) + k`` is the fit at the
        t-th tau and the k-th lambda, and is empty if that tau's path stopped earlier.
    stats
        For each statistic, an array over (tau, lambda). The loss is NaN past a tau's stop.
    chosen
        Each tau's position on the grid.
    at_dense_end
        For each tau, whether the criterion was still falling where the path stopped.
    null_loss
        Each tau's loss with the best constant.
    penalized
        Marks the columns that are in a penalty group.
    aliased, kept
        Over (tau, column): whether other columns span it, and whether screening kept it.
    automatic, sd
        The positions of the features that stand in auto(), and each feature's SD.
    per_feature
        The (tau, feature) arrays that only some fits have, such as screening's utilities.
    noise_scale
        The scale on which the penalty measures coefficients, if it uses one.
    smoothing
        The roughness penalty, if some curve has one.
    blend
        What a blend is made of. Its path has the one fit, whose lambda is NaN.
    """

    lams: Floats
    coefs: sparse.csr_array
    stats: dict[str, Any]
    chosen: Ints
    at_dense_end: Mask
    null_loss: Floats
    penalized: Mask
    aliased: Mask
    kept: Mask
    automatic: Ints
    sd: Floats
    per_feature: dict[str, Floats]
    noise_scale: float | None
    smoothing: Smoothing | None
    blend: Blend | None = None

    def position(self, lam: float | None) -> Ints:
        """Return each tau's position on the grid: that of ``lam``, or by default its chosen one."""
        if lam is None:
            return self.chosen
        if self.blend is not None:
            raise PlaqrError("A blend has no lambda, since each member has its own. Leave out lam.")
        try:
            value = float(lam)
        except (TypeError, ValueError):
            raise refuse("lam", "one number from the path", lam) from None
        at = int(np.argmin(np.abs(self.lams - value)))
        if not np.isclose(self.lams[at], value, rtol=ROUNDING, atol=0):
            raise PlaqrError(
                f"lam={value!r} is not on the path; the nearest is {float(self.lams[at])!r}. Use "
                f"that, or fit this one with fit.update(lam={value!r})."
            )
        return np.full(len(self.chosen), at)

    def coef(self, lam: float | None = None) -> Floats:
        """Return (tau, column) coefficients, NaN for a tau that stopped before ``lam``."""
        at, taus = self.position(lam), np.arange(len(self.chosen))
        coef: Floats = self.coefs[taus * len(self.lams) + at].toarray()
        coef[np.isnan(self.stats["loss"][taus, at])] = np.nan
        return coef

    def best(self, name: str) -> Any:
        """Return the statistic ``name`` over tau, at each tau's chosen lambda."""
        return self.stats[name][np.arange(len(self.chosen)), self.chosen]

    def support(self) -> Mask:
        """Return a (tau, column) mask of each tau's model: what is unpenalized or selected."""
        return np.where(self.penalized, self.coef() != 0, self.kept & ~self.aliased)

    def shares(self) -> Floats:
        """Return the degrees of freedom that each (tau, column) coefficient is worth."""
        discount = 0.0 if self.smoothing is None else self.smoothing.discount(self.coef())
        return np.where(self.support(), 1.0 - discount, 0.0)

    def in_use(self, lam: float | None = None) -> tuple[Ints, Floats]:
        """Return the columns that a prediction at ``lam`` reads, and their coefficients."""
        coef = self.coef(lam)
        # Unlike ``!= 0``, this is false for the NaN of a tau that stopped before ``lam``.
        is_read = (np.abs(coef) > 0).any(axis=0) | (~self.penalized & self.kept.any(axis=0))
        return np.flatnonzero(is_read), coef[:, is_read]
