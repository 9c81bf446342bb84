"""Show the taus that censoring hides as NaN. No stage knows of them, until a user gets a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..errors import PlaqrError
from ..formula.recipe import Recipe

T = TypeVar("T")

_BLANKS: dict[str, Any] = {"b": False, "U": "unreached", "O": "unreached"}  # by kind of dtype


def with_unreached(result: T, recipe: Recipe, unreached: Sequence[float]) -> T:
    """Give an xarray result of a fitted ``recipe`` the taus and the formula that were asked for."""
    if not unreached or not isinstance(result, xr.Dataset | xr.DataArray):
        return result
    asked, whole = recipe.with_taus(unreached), result.copy(deep=False)
    if "formula" in whole.attrs:
        whole.attrs["formula"] = str(asked)
    if "tau" in whole.dims:
        # A DataArray's own values go by its name.
        arrays: Any = whole if isinstance(whole, xr.Dataset) else {whole.name: whole}
        kinds = {name: array.dtype.kind for name, array in {**whole.coords, **arrays}.items()}
        blanks = {name: _BLANKS.get(kind, np.nan) for name, kind in kinds.items()}
        whole = whole.reindex(tau=list(asked.options.tau), fill_value=blanks)
        whole.attrs["unreached"] = list(unreached)
    return whole  # type: ignore[return-value]


def without_unreached(result: T) -> T:
    """Take those taus out of a result that a user hands back, to be drawn or tabulated."""
    if not isinstance(result, xr.Dataset) or "unreached" not in result.attrs:
        return result
    whole = result.expand_dims("tau") if "tau" in result and "tau" not in result.dims else result
    if "tau" not in whole.dims:
        return result
    if (is_lost := whole["tau"].isin(result.attrs["unreached"])).all():
        raise PlaqrError(
            "The result has only taus that the censored response does not reach, and so no "
            "estimate. Select another tau."
        )
    return whole.isel(tau=~is_lost) if is_lost.any() else result  # type: ignore[return-value]
