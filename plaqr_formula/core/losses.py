"""Loss functions. The rest of the library asks a `Loss` for what it needs, never which it is.

One loss object stands for all the fits of a model: three for the check loss at three quantiles,
and one for least squares. Arrays call that axis *tau*, whatever the loss.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..errors import PlaqrError
from .arrays import Floats, absolute_sum
from .tolerances import ZERO_RESIDUAL

# The least and the greatest slope of a loss, each over (tau, row), or (tau, 1) if rows are alike.
Bounds = tuple[Floats, Floats]


class Loss(ABC):
    """What a fit minimizes, summed over the rows with weights that sum to one.

    A `Problem` can give each row its own slopes, and passes them here as ``bounds``. So for the
    rows of a problem, call the problem's methods and not these.

    Attributes
    ----------
    name
        The value of the ``loss`` option.
    target, value_name, explained_name
        Words for what is estimated, for the mean loss, and for the share of it that is explained.
    power
        Multiplying the residuals by c multiplies the loss by ``c**power``.
    is_piecewise_linear
        If so, a fit is a linear program, passes through some rows, and resists outliers.
    fits_quantiles
        Whether the options ``tau`` and ``noncrossing`` apply.
    sandwiches
        The covariance formulas that `Fit.infer` offers for it, the default first.
    """

    name: ClassVar[str]
    target: ClassVar[str]
    value_name: ClassVar[str]
    explained_name: ClassVar[str]
    power: ClassVar[int]
    is_piecewise_linear: ClassVar[bool]
    fits_quantiles: ClassVar[bool]
    sandwiches: ClassVar[tuple[str, ...]]

    @classmethod
    @abstractmethod
    def from_taus(cls, taus: tuple[float, ...]) -> Loss:
        """Return the loss for the value of the ``tau`` option."""

    @property
    @abstractmethod
    def labels(self) -> list[Any]:
        """The coordinate along tau."""

    def __len__(self) -> int:
        return len(self.labels)

    @abstractmethod
    def part(self, positions: Sequence[int]) -> Loss:
        """Return the loss at some positions along tau."""

    @abstractmethod
    def of(self, residual: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the loss of each (tau, row) residual."""

    @abstractmethod
    def slopes(self, residual: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the slope of the loss at each (tau, row) residual, taking 0 at a kink."""

    @abstractmethod
    def softened(
        self, residual: Floats, width: float, bounds: Bounds | None = None
    ) -> tuple[Floats, Floats]:
        """Return the (tau, row) slope and curvature, with any kink rounded off over ``width``."""

    @abstractmethod
    def slope_variances(self, softened: Floats) -> Floats:
        """Return each tau's variance of the slope at the truth, given that of the softened one."""

    @abstractmethod
    def slope_bounds(self) -> Bounds:
        """Return the least and the greatest slope, each over (tau, 1)."""

    @abstractmethod
    def duality_gap(
        self, w: Floats, residual: Floats, dual: Floats, bounds: Bounds
    ) -> tuple[Floats, float]:
        """Return each tau's weighted loss, and how far the duals are from being its slopes.

        ``residual`` and ``dual`` are over (tau, row), and ``bounds`` are those of the duals.
        """

    @abstractmethod
    def best_constants(self, y: Floats, w: Floats, bounds: Bounds | None = None) -> Floats:
        """Return, for each tau, the constant that has the least weighted loss."""

    @abstractmethod
    def typical_size(self, distances: Floats) -> float:
        """Return the size of the response as this loss sees it, from its nonzero deviations."""

    @abstractmethod
    def tail_factors(self) -> Floats:
        """Return how much more a useless column lowers the log loss at each tau than at 0.5."""

    @abstractmethod
    def as_check_loss(self) -> CheckLoss:
        """Return the check loss by which these fits are compared with quantile fits."""

    def quantiles(self, purpose: str) -> tuple[float, ...]:
        """Return the quantiles that are fitted, or say that ``purpose`` needs some."""
        if not self.fits_quantiles:
            raise PlaqrError(f"{purpose} needs fitted quantiles. Remove loss={self.name}.")
        return self.as_check_loss().taus


@dataclass(frozen=True)
class CheckLoss(Loss):
    """The loss of quantile regression: tau per unit above the fit, and 1 - tau per unit below."""

    taus: tuple[float, ...]

    name = "quantile"
    target, value_name, explained_name = "quantile", "check loss", "pseudo-R1"
    power = 1
    is_piecewise_linear = fits_quantiles = True
    sandwiches = ("nid", "ker")

    @classmethod
    def from_taus(cls, taus: tuple[float, ...]) -> CheckLoss:
        """Return the loss at those quantiles."""
        return cls(taus)

    @property
    def labels(self) -> list[Any]:
        """The quantiles."""
        return list(self.taus)

    def part(self, positions: Sequence[int]) -> CheckLoss:
        """Return the loss at some of the quantiles."""
        return CheckLoss(tuple(self.taus[at] for at in positions))

    def of(self, residual: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the loss of each (tau, row) residual."""
        return residual * np.where(residual < 0, *(bounds or self.slope_bounds()))

    def slopes(self, residual: Floats, bounds: Bounds | None = None) -> Floats:
        """Return tau above the fit, tau - 1 below it, and 0 on it."""
        lower, upper = bounds or self.slope_bounds()
        on_the_fit = np.clip(0.0, lower, upper)
        return np.where(
            np.abs(residual) < ZERO_RESIDUAL, on_the_fit, np.where(residual < 0, lower, upper)
        )

    def softened(
        self, residual: Floats, width: float, bounds: Bounds | None = None
    ) -> tuple[Floats, Floats]:
        """Return those of the loss as blurred by a logistic kernel."""
        (lower, upper), above = bounds or self.slope_bounds(), special.expit(residual / width)
        rise = (upper - lower) * above
        return lower + rise, rise * (1 - above) / width

    def slope_variances(self, softened: Floats) -> Floats:
        """Return tau (1 - tau), whatever the data."""
        return np.array([tau * (1 - tau) for tau in self.taus])

    def slope_bounds(self) -> Bounds:
        """Return the slopes below the fit and above it."""
        upper = np.array(self.taus)[:, None]
        return upper - 1, upper

    def duality_gap(
        self, w: Floats, residual: Floats, dual: Floats, bounds: Bounds
    ) -> tuple[Floats, float]:
        """Add up complementary slackness, and any amount by which a dual leaves its bounds."""
        lower, upper = bounds
        slope = np.where(residual < 0, lower, upper)
        outside = absolute_sum(dual - np.minimum(np.maximum(dual, lower), upper))
        return np.vecdot(slope, residual), absolute_sum((slope - dual) * residual) + outside

    def best_constants(self, y: Floats, w: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the weighted quantiles of the response."""
        if bounds is None and w.min() == w.max():  # no sort is needed
            at = np.ceil((np.array(self.taus) - 1e-12) * len(y)).astype(int).clip(1, len(y)) - 1
            return np.partition(y, at)[at]
        order = np.argsort(y)
        order = order[w[order] > 0]
        lower, upper = bounds or self.slope_bounds()
        # The loss falls as the constant rises, and each row that it passes slows that fall.
        slowed = np.cumsum(((upper - lower) * w)[:, order], axis=1)
        at = (slowed < (upper * w).sum(axis=1, keepdims=True) - 1e-12).sum(axis=1)
        return y[order[np.minimum(at, len(order) - 1)]]

    def typical_size(self, distances: Floats) -> float:
        """Return their median, since an outlier does not set the size of a quantile fit."""
        return float(np.median(distances))

    def tail_factors(self) -> Floats:
        """Return the variance of each sample quantile over the median's, under normal errors."""
        normal = NormalDist()
        variances = [tau * (1 - tau) / normal.pdf(normal.inv_cdf(tau)) ** 2 for tau in self.taus]
        return np.array(variances) / (math.pi / 2)

    def as_check_loss(self) -> CheckLoss:
        """Return this loss."""
        return self


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """Half the squared residual, whose minimizer is the mean."""

    name = "squared"
    target, value_name, explained_name = "mean", "half MSE", "R2"
    power = 2
    is_piecewise_linear = fits_quantiles = False
    sandwiches = ("sandwich",)

    @classmethod
    def from_taus(cls, taus: tuple[float, ...]) -> SquaredLoss:
        """Return the loss, which has no use for quantiles."""
        return cls()

    @property
    def labels(self) -> list[Any]:
        """The one label ``"mean"``."""
        return ["mean"]

    def part(self, positions: Sequence[int]) -> SquaredLoss:
        """Return this loss, which has one part."""
        return self

    def of(self, residual: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the loss of each (1, row) residual."""
        return 0.5 * residual**2

    def slopes(self, residual: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the residuals."""
        return residual

    def softened(
        self, residual: Floats, width: float, bounds: Bounds | None = None
    ) -> tuple[Floats, Floats]:
        """Return the residuals and ones, since there is no kink."""
        return residual, np.ones_like(residual)

    def slope_variances(self, softened: Floats) -> Floats:
        """Return them as they are."""
        return softened

    def slope_bounds(self) -> Bounds:
        """Return infinities: the slope grows with the residual."""
        upper = np.full((1, 1), np.inf)
        return -upper, upper

    def duality_gap(
        self, w: Floats, residual: Floats, dual: Floats, bounds: Bounds
    ) -> tuple[Floats, float]:
        """Measure the distance of the duals from the weighted residuals (the Fenchel gap)."""
        gap = 0.5 * np.sum((dual - w * residual) ** 2 / np.where(w > 0, w, 1.0))
        return self.of(residual) @ w, float(gap)

    def best_constants(self, y: Floats, w: Floats, bounds: Bounds | None = None) -> Floats:
        """Return the weighted mean of the response."""
        return np.array([w @ y])

    def typical_size(self, distances: Floats) -> float:
        """Return their mean, since an outlier does set the size of a least-squares fit."""
        return float(np.mean(distances))

    def tail_factors(self) -> Floats:
        """Return 1: the mean is in no tail."""
        return np.ones(1)

    def as_check_loss(self) -> CheckLoss:
        """Return the median's loss, by which Table 5 of Sherwood and Wang (2016) scores a mean."""
        return CheckLoss((0.5,))


LOSSES: dict[str, type[Loss]] = {"quantile": CheckLoss, "squared": SquaredLoss}
MEAN_LOSS = SquaredLoss.name  # for setting the mean beside the quantiles
MEAN: Loss = SquaredLoss()  # for a fit of the mean beside those of quantiles
