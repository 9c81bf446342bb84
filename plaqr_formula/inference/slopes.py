"""The Wald test that effects are the same at every quantile (Koenker and Bassett 1982)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..errors import PlaqrError
from ..estimation.fitted import Fitted
from ..problem import Mask
from .refit import Estimates, Method, estimates, for_inference


@dataclass(frozen=True)
class Wald:
    """An F test."""

    statistic: float
    df: int
    residual_df: int
    p_value: float


def equal_slopes(fitted: Fitted, method: Method) -> tuple[Wald, dict[str, Wald]]:
    """Test all effects together, then each feature and curve, on the union of the taus' models."""
    fitted = for_inference(fitted, method)
    blueprint, taus = fitted.blueprint, list(range(len(fitted.taus)))
    columns = np.flatnonzero(fitted.support().any(axis=0))
    if len(columns) <= blueprint.has_intercept:
        raise PlaqrError("The model has no effect besides the intercept, so nothing to compare.")
    found = estimates(fitted, taus, columns, method)
    terms = blueprint.features + [c.label for c in blueprint.curves for _ in range(c.width)]
    names = np.array([terms[j] for j in found.columns], dtype=object)
    slopes = found.columns >= blueprint.has_intercept
    n = len(fitted.data("Inference")[1])
    if method.name == "boot" and method.draws < 2 * (len(taus) - 1) * slopes.sum():
        raise PlaqrError(
            f"{method.draws} draws are too few to test this many differences jointly. Raise draws."
        )
    each = {name: _wald(found, names == name, n, method) for name in dict.fromkeys(names[slopes])}
    return _wald(found, slopes, n, method), each


def _wald(found: Estimates, tested: Mask, n: int, method: Method) -> Wald:
    taus = len(found.coef)
    contrast = np.kron(np.diff(np.eye(taus), axis=0), np.eye(len(tested))[tested])
    covariance = contrast @ found.covariance @ contrast.T
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(scale, scale), 1e-300)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise PlaqrError("The quantiles are too close together to compare. Use fewer taus.")
    difference, df = contrast @ found.coef.ravel() / scale, len(contrast)
    statistic = float(difference @ np.linalg.solve(correlation, difference)) / df
    residual_df = n * taus - df if method.cluster is None else found.residual_df
    return Wald(statistic, df, residual_df, float(special.fdtrc(df, residual_df, statistic)))
