"""The simulation design of Sherwood and Wang (2016), section 4."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from ..formula.literals import choice, probability, whole
from ..keywords import checks_keywords

_SIGNALS = ["x6", "x12", "x15", "x20"]


@checks_keywords
@dataclass(frozen=True)
class Simulation:
    """One simulated data set, and the truth behind it.

    Attributes
    ----------
    data : pandas.DataFrame
        ``y``, the smooth covariates ``z1`` and ``z2``, and ``x1`` to ``xp``.
    beta : pandas.Series
        The coefficients of the four true variables.
    error : str
        The kind of error.
    """

    data: pd.DataFrame
    beta: pd.Series[float]
    error: str

    def coef(self, tau: float = 0.5) -> pd.Series[float]:
        """Return the true coefficient of every ``x`` at a quantile.

        Parameters
        ----------
        tau : float
            The quantile.

        Returns
        -------
        pandas.Series
        """
        tau = probability("tau", tau)
        # The x columns follow y, z1 and z2.
        coef = self.beta.reindex(self.data.columns[3:], fill_value=0.0)
        if self.error == "heteroscedastic":
            coef["x1"] = 0.7 * special.ndtri(tau)
        return coef

    def curve(self, variable: str, at: ArrayLike) -> NDArray[np.float64]:
        """Return a true curve, not centred.

        Parameters
        ----------
        variable : {"z1", "z2"}
            Which curve.
        at : array-like
            Values of the variable.

        Returns
        -------
        numpy.ndarray
        """
        return _curve(choice("z1", "z2")("variable", variable), at)

    def quantile(self, tau: float = 0.5) -> pd.Series[float]:
        """Return each row's true conditional quantile.

        Parameters
        ----------
        tau : float
            The quantile.

        Returns
        -------
        pandas.Series
        """
        tau, data = probability("tau", tau), self.data
        shift = {"normal": special.ndtri(tau), "t3": special.stdtrit(3, tau)}.get(self.error, 0.0)
        linear = data.iloc[:, 3:].to_numpy() @ self.coef(tau).to_numpy()
        curves = _curve("z1", data["z1"]) + _curve("z2", data["z2"])
        return pd.Series(linear + curves + shift, data.index)


def _curve(variable: str, at: ArrayLike) -> NDArray[np.float64]:
    z = np.asarray(at, dtype=float)
    return np.sin(2 * np.pi * z) if variable == "z1" else z**3


def correlated_normals(rng: np.random.Generator, n: int, p: int, rho: float) -> NDArray[Any]:
    """Draw ``n`` rows of ``p`` standard normal columns from ``rng``.

    Columns j and k have the correlation ``rho ** |j - k|``.
    """
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return columns.T


@checks_keywords
def simulate(n: int = 300, p: int = 100, *, error: str = "normal", seed: int = 0) -> Simulation:
    """Simulate the design of Sherwood and Wang (2016), section 4.

    Parameters
    ----------
    n : int
        Rows.
    p : int
        Linear covariates, at least 24.
    error : {"normal", "t3", "heteroscedastic"}
        The last is ``x1`` times normal noise of SD 0.7, so ``x1`` matters off the median.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Simulation
        Fit it with ``"y ~ lin(x*) + s(z1) + s(z2)"``.
    """
    n, p = whole(1, 10**9)("n", n), whole(24, 10**9)("p", p)
    error = choice("normal", "t3", "heteroscedastic")("error", error)
    rng = np.random.default_rng(whole(0, 2**53)("seed", seed))
    latent = correlated_normals(rng, n, p + 2, 0.5)
    # Two of the correlated columns become z1 and z2. The normal distribution function makes those
    # uniform, and x1 too, which sqrt(12) scales to an SD of one.
    x = np.delete(latent, [24, 25], axis=1)
    x[:, 0] = np.sqrt(12) * special.ndtr(x[:, 0])
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)], copy=False)
    z1, z2 = special.ndtr(latent[:, 24:26]).T
    beta = pd.Series(rng.uniform(0.5, 1.5, 4), _SIGNALS)
    noise = rng.standard_t(3, n) if error == "t3" else rng.standard_normal(n)
    if error == "heteroscedastic":
        noise *= 0.7 * x[:, 0]
    y = data[_SIGNALS].to_numpy() @ beta.to_numpy() + _curve("z1", z1) + _curve("z2", z2) + noise
    data = pd.concat([pd.DataFrame({"y": y, "z1": z1, "z2": z2}), data], axis=1)
    data.attrs["simulated"] = True
    return Simulation(data, beta, error)
