"""The functions that a formula may call besides formulaic's, and advice on those it may not."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .levels import interaction


def _logarithm(values: Any, base: Any = None) -> Any:
    # numpy would take a second argument as the place to write its result.
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no)


def _offset(values: Any) -> Any:
    return values


# R's names for functions that work row by row.
FROM_R: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "sign", "trunc")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "ceiling": np.ceil,
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "ifelse": _ifelse,
    "c": lambda *items: list(items),
    "offset": _offset,
    "interaction": interaction,  # what a:b becomes in re() and by=
}

CONSTANTS = {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "pi": "np.pi"}

# These take the place of formulaic's own, whose exp10(x) is x to the tenth power.
CORRECTED: dict[str, Callable[..., Any]] = {"log": _logarithm, "exp10": lambda x: 10.0**x}

_FACTOR = "Did you mean 'C'? A factor is C(g), or C(g, levels=[...]) to order its levels."
_SPLINE = "A spline is s(z, df=4)."
_SUMMARY = "Use center(x) or scale(x), which remember the training rows."
_CONVERT = "Numbers and booleans need no conversion; convert text before fitting."
_SURV = "A censored response is Surv(t, event), as the whole left side."

# For each of R's functions that a formula cannot call, the advice that its error gives.
EQUIVALENTS = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character", "strata"), _FACTOR),
    **dict.fromkeys(("lo", "rcs", "pspline", "gam"), _SPLINE),
    **dict.fromkeys(("te", "ti"), "Write a surface as s(x, z)."),
    **dict.fromkeys(("mean", "sd", "var", "median"), _SUMMARY),
    **dict.fromkeys(("as.numeric", "as.integer", "as.double", "as.logical"), _CONVERT),
    **dict.fromkeys(("Surv", "surv"), _SURV),
    "cbind": "A model has one response. Fit one model for each.",
    "ns": f"{_SPLINE} For a natural one, write cr(z, df=3, constraints='center').",
    "qss": "Write s(z, smooth=tv).",
    "relevel": "To choose the reference level, write C(g, Treatment('b')).",
    "interaction": "Write C(a):C(b).",
    "cut": "Write C(np.digitize(x, [10, 20])), with the breaks as a list.",
    "is.na": "Rows with missing values are handled by na=. Make an indicator before fitting.",
    "rank": "Ranks depend on the other rows. Compute that column before fitting.",
}
