"""What tables and plots need of a result of `Fit.contrast`: its parts, and their names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import PlaqrError
from ..inference.comparisons import value_text

_VARIABLES = ("estimate", "se", "lower", "upper")
_ATTRS = ("variable", "response", "level", "population", "pairwise", "method", "note", "formula")


def checked_contrasts(result: xr.Dataset) -> xr.Dataset:
    """Return a user's result, or a selection from one, over tau and contrast at least."""
    has_parts = all(name in result for name in (*_VARIABLES, "tau", "contrast"))
    if not has_parts or not set(_ATTRS) <= set(result.attrs) or not result["estimate"].size:
        raise PlaqrError(
            "Expected the result of fit.contrast(), or a selection from one that is not empty and "
            "keeps its variables, its attrs and the coordinates tau and contrast."
        )
    if len(result.coords) < result.attrs.get("coordinates", 0):
        raise PlaqrError(
            "This result of fit.contrast() has lost a coordinate, as a difference or a mean of its "
            "parts does, and the intervals of those would be false. Select with sel() alone, and "
            "use fit.test() for a difference of effects."
        )
    return result.expand_dims([dim for dim in ("tau", "contrast") if dim not in result.dims])


def parts(result: xr.Dataset, dims: Sequence[Any]) -> list[xr.Dataset]:
    """Return the selection at each combination along some ``dims``."""
    cells = np.ndindex(*(result.sizes[dim] for dim in dims))
    return [result.isel(dict(zip(dims, cell, strict=True))) for cell in cells]


def settings(part: xr.Dataset) -> dict[str, str]:
    """Return as text the value of each ``by`` or ``at`` variable that has only one in a part."""
    names = [name for name, at in part.coords.items() if not at.ndim]
    values = {name: pd.Index([part[name].to_numpy()[()]])[0] for name in names}
    return {str(k): value_text(v) for k, v in values.items() if k not in ("tau", "contrast")}


def kind(result: xr.Dataset) -> str:
    """Say which quantile it is that changes."""
    return "population" if result.attrs["population"] else "conditional"
