"""Each row's whole conditional distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import limits
from ..core.arrays import Floats
from ..core.quantile_function import PartlyKnown, QuantileFunction
from ..core.tolerances import TINY
from ..errors import PlaqrError, count, one_thread_at_a_time, warn
from ..estimation.record import Record
from ..formula.literals import refuse, whole
from ..keywords import checks_keywords
from ..tables.values import in_order_of, is_numeric


@checks_keywords
class Distribution:
    """The distribution of the response in each of some rows. Get one from `Fit.distribution`.

    Between the fitted levels a quantile is linear in logit(tau). Beyond them it goes on at the
    slope of the outer eighth, so that both tails are exponential. A row that lacks a needed value
    is NaN in every result.

    If the response is censored, that side has no tail: results are NaN past the last level or the
    end of the follow-up, and `mean`, `sample` and `crps` are refused. ``1 - cdf(t)`` is the
    survival curve.
    """

    def __init__(
        self, function: QuantileFunction, index: pd.Index[Any], response: str, seed: int
    ) -> None:
        self._function, self._index, self._response, self._seed = function, index, response, seed
        self._obs = index.to_flat_index().rename("obs")

    def __repr__(self) -> str:
        function, taus, tails = self._function, self._function.taus, "with exponential tails"
        if isinstance(function, PartlyKnown):
            side = "above" if function.sign > 0 else "below"
            tails = f"and unknown {side} those, or {side} the value {function.end:.4g}"
        return (
            f"Distribution of {self._response} in {count(len(self._obs), 'row')}, fitted at "
            f"{len(taus)} levels from {taus[0]:.3g} to {taus[-1]:.3g}, {tails}"
        )

    def _require_tails(self, name: str) -> None:
        if isinstance(self._function, PartlyKnown):
            raise PlaqrError(
                f"{name}() needs the whole distribution, and censoring hides one of its tails. Use "
                "quantile() or cdf(), which are NaN where nothing is known."
            )

    def _labelled(self, values: Floats, name: str, **second: Any) -> xr.DataArray:
        taus = self._function.taus
        attrs = {"tails": "exponential", "fitted_from": taus[0], "fitted_to": taus[-1]}
        if isinstance(self._function, PartlyKnown):
            attrs |= {"tails": "unknown on the censored side", "last_seen": self._function.end}
        return xr.DataArray(values, {"obs": self._obs, **second}, ("obs", *second), name, attrs)

    def _numbers(self, given: Any, what: str) -> Floats:
        """Return a user's number or vector, with NaN for what is missing."""
        if isinstance(given, pd.Series) and is_numeric(given):
            given = given.astype("Float64").astype(float)
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise refuse(what, "a number, or a vector of numbers", given) from None
        if values.ndim > 1:
            raise PlaqrError(f"{what} must be a number or a vector; got {values.ndim} dimensions.")
        return values

    def _responses(self, y: Any) -> Floats:
        """Return values of the response by row, with a warning if they seem on another scale."""
        y = in_order_of(y, self._index, {}, "y")
        values, fitted = self._numbers(y, "y"), self._function.values
        given, known = values[np.isfinite(values)], fitted[np.isfinite(fitted)]
        if "(" in self._response and len(given) and len(known):
            low, high = known.min(), known.max()
            if np.abs(given - (low + high) / 2).min() > 3 * (high - low):
                warn(
                    f"y is far outside the quantiles of {self._response}, which run from {low:.3g} "
                    f"to {high:.3g}. Give it on that scale."
                )
        return values

    def _at(
        self, compute: Callable[[Floats], Floats], values: Floats, name: str, dim: str | None
    ) -> xr.DataArray:
        """Label ``compute(values)`` as ``name``: along a new ``dim``, or else one for each row."""
        n = len(self._obs)
        if dim is None:
            return self._labelled(compute(np.broadcast_to(values, n)[:, None])[:, 0], name)
        limits.check_cells(n, len(values))
        return self._labelled(
            compute(np.broadcast_to(values, (n, len(values)))), name, **{dim: values}
        )

    def quantile(self, q: Any) -> xr.DataArray:
        """Return quantiles, which never cross.

        Parameters
        ----------
        q : float or array-like
            Levels strictly between 0 and 1.

        Returns
        -------
        xarray.DataArray
            Over obs, and for several levels over tau too.
        """
        levels = self._numbers(q, "q")
        if not ((levels > 0) & (levels < 1)).all():
            raise refuse("q", "strictly between 0 and 1", q)
        return self._at(
            self._function.quantile, levels, self._response, "tau" if levels.ndim else None
        )

    def cdf(self, y: Any) -> xr.DataArray:
        """Return the chance of a response at or under ``y``.

        Parameters
        ----------
        y : float or array-like
            On the scale of the formula's left side. With one value for each row, such as its own
            response, the result is each row's centile. A Series is matched by its index. Any
            other vector, or a DataArray along a dim other than ``obs``, is tried in every row.

        Returns
        -------
        xarray.DataArray
            Over obs, and over ``y`` too if a vector is tried in every row.
        """
        return self._of_responses(self._function.cdf, y, "cdf")

    def zscore(self, y: Any) -> xr.DataArray:
        """Return the z-score of ``y``: the standard normal value that has the same centile.

        A value that many responses share takes the middle of their centiles.

        Parameters
        ----------
        y : float or array-like
            As in `cdf`.

        Returns
        -------
        xarray.DataArray
            As from `cdf`. It is infinite for a value that the distribution rules out.
        """
        return self._of_responses(self._function.zscore, y, "zscore")

    def _of_responses(self, compute: Callable[[Floats], Floats], y: Any, name: str) -> xr.DataArray:
        is_grid = isinstance(y, xr.DataArray) and y.ndim == 1 and y.dims != ("obs",)
        values = self._responses(y.to_numpy() if is_grid else y)
        is_grid |= values.ndim == 1 and len(values) != len(self._obs)
        return self._at(compute, values, name, "y" if is_grid else None)

    def sample(self, n: int = 1, *, seed: int | None = None) -> xr.DataArray:
        """Draw responses, independently in each row.

        Parameters
        ----------
        n : int
            The number of draws for each row.
        seed : int, optional
            By default the fit's.

        Returns
        -------
        xarray.DataArray
            Over (obs, draw).
        """
        self._require_tails("sample")
        n = whole(1, limits.REPEATS)("n", n)
        limits.check_cells(len(self._obs), n)
        rng = np.random.default_rng(self._seed if seed is None else whole(0, 2**53)("seed", seed))
        levels = np.maximum(rng.random((len(self._obs), n)), TINY)
        return self._labelled(self._function.quantile(levels), self._response, draw=np.arange(n))

    def mean(self) -> xr.DataArray:
        """Return the mean, which depends on the assumed tails more than a quantile does.

        Returns
        -------
        xarray.DataArray
            Over obs.
        """
        self._require_tails("mean")
        return self._labelled(self._function.mean(), self._response)

    def crps(self, y: Any) -> xr.DataArray:
        """Return the continuous ranked probability score, in the response's units. Lower is better.

        Parameters
        ----------
        y : float or array-like
            The response that was observed in each row. A Series or a DataArray is matched by its
            labels.

        Returns
        -------
        xarray.DataArray
            Over obs.
        """
        self._require_tails("crps")
        values = self._responses(y)
        if values.ndim and len(values) != len(self._obs):
            raise PlaqrError(
                f"y has {count(len(values), 'value')} for {count(len(self._obs), 'row')}. Give the "
                "response of each row."
            )
        return self._labelled(self._function.crps(np.broadcast_to(values, len(self._obs))), "crps")


@one_thread_at_a_time
def distribution_of(record: Record, new: Any) -> Distribution:
    """Return the distribution of the rows ``new``, or with None of the training data's."""
    assert record.process is not None
    predictor = record.process.predictor
    purpose = "distribution() without new rows"
    table = record.data(purpose).table if new is None else predictor.table_of(new)
    function = record.process.of(table, np.arange(len(table.frame)), strict=new is not None)
    return Distribution(
        function, table.frame.index, predictor.blueprint.response, record.seed(None)
    )
