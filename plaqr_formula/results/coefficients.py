"""The path, the chosen fit and the coefficients, as xarray and pandas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import limits
from ..core.problem import Floats
from ..errors import PlaqrError
from ..estimation.record import Record


def labels(names: Any) -> Any:
    """Return names as a coordinate, without numpy's fixed-width strings."""
    return np.array(names, dtype=object)


def stamp(fitted: Record) -> dict[str, Any]:
    """Return the attributes that say where a result came from."""
    return {"formula": str(fitted.recipe), "plaqr_formula": fitted.versions["plaqr_formula"]}


def _dataset(fitted: Record, coef: Floats, stats: dict[str, Any], dims: list[str]) -> xr.Dataset:
    blueprint, options = fitted.blueprint, fitted.recipe.options
    split = len(blueprint.features)
    variables: dict[str, Any] = {
        "coef": ([*dims, "feature"], coef[..., :split]),
        "smooth_coef": ([*dims, "basis"], coef[..., split:]),
        **{name: (dims, np.array(values)) for name, values in stats.items()},
    }
    if "penalty_weight" in fitted.per_feature:
        variables["penalty_weight"] = ("tau", "feature"), fitted.per_feature["penalty_weight"]
    coords = {"feature": labels(blueprint.features), "basis": labels(blueprint.labels[split:])}
    attrs = {**stamp(fitted), "select": options.select}
    if fitted.noise_scale is not None:
        attrs["noise_scale"] = fitted.noise_scale
    return xr.Dataset(variables, {"tau": fitted.taus, **coords}, attrs)


def path_dataset(fitted: Record) -> xr.Dataset:
    """Return every fit along the path."""
    if np.prod(fitted.coefs.shape, dtype=float) > limits.PATH_CELLS:
        raise PlaqrError(
            f"The dense path would have over {limits.PATH_CELLS:,} cells. Use fit.best or "
            "fit.coef(lam), or refit with fewer taus or a lower nlam."
        )
    stopped = np.isnan(fitted.stats["loss"])
    coef = fitted.coefs.toarray().reshape(*stopped.shape, -1)
    coef[stopped] = np.nan
    stats = {**fitted.stats, "converged": np.where(stopped, np.nan, fitted.stats["converged"])}
    return _dataset(fitted, coef, stats, ["tau", "lam"]).assign_coords(lam=fitted.lams.copy())


def best_dataset(fitted: Record) -> xr.Dataset:
    """Return each tau's chosen fit."""
    stats = {name: fitted.best(name) for name in fitted.stats}
    best = _dataset(fitted, fitted.coef(), stats, ["tau"])
    return best.assign_coords(lam=("tau", fitted.lams[fitted.chosen]))


def coef_array(fitted: Record, lam: float | None) -> xr.DataArray:
    """Return the linear coefficients at the chosen lambdas, or at one of the path."""
    features = fitted.blueprint.features
    coords = {
        "tau": fitted.taus,
        "feature": labels(features),
        "lam": ("tau", fitted.lams[fitted.position(lam)]),
    }
    return xr.DataArray(fitted.coef(lam)[:, : len(features)], coords, ("tau", "feature"), "coef")


def tidy_frame(fitted: Record, zeros: bool) -> pd.DataFrame:
    """Return a row for each tau and feature."""
    features = labels(fitted.blueprint.features)
    shown = np.arange(len(features)) if zeros else fitted.features_in_use()
    return pd.DataFrame(
        {
            "tau": np.repeat(fitted.taus, len(shown)),
            "feature": np.tile(features[shown], len(fitted.taus)),
            "estimate": fitted.coef()[:, shown].ravel(),
            "lam": np.repeat(fitted.lams[fitted.chosen], len(shown)),
            "penalized": np.tile(fitted.penalized[shown], len(fitted.taus)),
        }
    )


def screening_dataset(fitted: Record) -> xr.Dataset:
    """Return the screened features' utilities, and which were kept."""
    if "utility" not in fitted.per_feature:
        raise PlaqrError("Nothing was screened. Ask for it with lin(..., screen=200).")
    utility = fitted.per_feature["utility"]
    shown, dims = np.flatnonzero(~np.isnan(utility[0])), ("tau", "feature")
    return xr.Dataset(
        {"utility": (dims, utility[:, shown]), "kept": (dims, fitted.kept[:, shown])},
        {"tau": fitted.taus, "feature": labels(fitted.blueprint.features)[shown]},
        stamp(fitted),
    )


def structure_array(fitted: Record) -> xr.DataArray:
    """Class each auto() column as absent, linear or nonlinear."""
    blueprint, automatic = fitted.blueprint, fitted.automatic
    if not len(automatic):
        raise PlaqrError("The formula has no auto() term. Write auto(x*) in place of lin(x*).")
    coef = fitted.coef()
    kinds = np.where(coef != 0, "linear", "absent").astype("U9")
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        if curve.penalized:
            kinds[coef[:, span].any(axis=1), curve.source] = "nonlinear"
    coords = {"tau": fitted.taus, "variable": labels(blueprint.features)[automatic]}
    return xr.DataArray(kinds[:, automatic], coords, ("tau", "variable"), "structure")
