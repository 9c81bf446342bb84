"""The path, the chosen fit and the coefficients, as xarray and pandas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import PlaqrError
from ..estimation.record import Record
from .lazy_path import along_the_path
from .unreached import with_unreached


def labels(names: Any) -> Any:
    """Return names as a coordinate, without numpy's fixed-width strings."""
    return np.fromiter(names, object, len(names))


def stamp(record: Record) -> dict[str, Any]:
    """Return the attributes that say where a result came from."""
    version = record.audit.versions["plaqr_formula"]
    attrs = {
        "formula": str(record.recipe),
        "plaqr_formula": version,
        "plan": str(record.audit.plan),
    }
    return attrs if record.audit.block is None else {**attrs, "block": record.audit.block}


def _dataset(
    record: Record, coef: Any, smooth_coef: Any, stats: dict[str, Any], dims: list[str]
) -> xr.Dataset:
    """Label coefficients and statistics of the fit ``record``.

    ``dims`` is ``["tau"]`` or ``["tau", "lam"]``. Each of ``stats`` is over those. ``coef``
    has a last axis of features too, and ``smooth_coef`` one of the curves' bases.
    """
    blueprint, options = record.blueprint, record.recipe.options
    n_features = len(blueprint.features)
    variables: dict[str, Any] = {
        "coef": ([*dims, "feature"], coef),
        "smooth_coef": ([*dims, "basis"], smooth_coef),
        **{name: (dims, np.array(values)) for name, values in stats.items()},
    }
    if "penalty_weight" in record.path.per_feature:
        variables["penalty_weight"] = ("tau", "feature"), record.path.per_feature["penalty_weight"]
    coords = {"feature": labels(blueprint.features), "basis": labels(blueprint.labels[n_features:])}
    attrs = {**stamp(record), "select": options.select}
    if record.path.noise_scale is not None:
        attrs["noise_scale"] = record.path.noise_scale
    return xr.Dataset(variables, {"tau": record.taus, **coords}, attrs)


def path_dataset(record: Record) -> xr.Dataset:
    """Return every fit along the path, over (tau, lam). Numbers past a tau's stop are NaN."""
    stopped, n_features = np.isnan(record.path.stats["loss"]), len(record.blueprint.features)
    stats = {
        **record.path.stats,
        "converged": np.where(stopped, np.nan, record.path.stats["converged"]),
    }
    parts = (record.path.coefs[:, span] for span in (slice(n_features), slice(n_features, None)))
    coef, smooth_coef = (along_the_path(part, stopped) for part in parts)
    dataset = _dataset(record, coef, smooth_coef, stats, ["tau", "lam"])
    return dataset.assign_coords(lam=record.path.lams.copy())


def whole_path(record: Record) -> xr.Dataset:
    """Return `path_dataset` with any unreached taus. Its coefficients are still made on demand."""
    path, lost = path_dataset(record), record.audit.unreached
    if not lost:
        return path
    whole = with_unreached(path.drop_vars("coef"), record.recipe, lost)
    at, lams = path.indexes["tau"].get_indexer(whole.indexes["tau"]), path.sizes["lam"]
    rows = np.add.outer(np.maximum(at, 0) * lams, np.arange(lams)).ravel()
    coefs = record.path.coefs[rows][:, : path.sizes["feature"]]
    coef = along_the_path(coefs, whole["loss"].isnull().to_numpy())
    return whole.assign(coef=(path["coef"].dims, coef))


def best_dataset(record: Record) -> xr.Dataset:
    """Return each tau's chosen fit."""
    stats = {name: record.path.best(name) for name in record.path.stats}
    coef, smooth_coef = np.split(record.path.coef(), [len(record.blueprint.features)], axis=1)
    best = _dataset(record, coef, smooth_coef, stats, ["tau"])
    # A default spline may or may not have become penalized, so every s() is listed.
    shares, pairs = (
        record.path.shares(),
        zip(record.blueprint.smooths, record.blueprint.spans, strict=False),
    )
    edf = {curve.label: shares[:, span] for curve, span in pairs} | record.edf()
    if edf:
        totals = np.transpose([by_level.sum(axis=1) for by_level in edf.values()])
        best = best.assign(edf=(("tau", "curve"), totals)).assign_coords(curve=labels(list(edf)))
    return best.assign_coords(lam=("tau", record.path.lams[record.path.chosen]))


def coef_array(record: Record, lam: float | None) -> xr.DataArray:
    """Return the (tau, feature) coefficients at ``lam``, or with None at the chosen lambdas."""
    features = record.blueprint.features
    coords = {
        "tau": record.taus,
        "feature": labels(features),
        "lam": ("tau", record.path.lams[record.path.position(lam)]),
    }
    if names := record.blueprint.group_names:
        coords["group"] = "feature", labels(list(names))
    return xr.DataArray(
        record.path.coef(lam)[:, : len(features)], coords, ("tau", "feature"), "coef"
    )


def tidy_frame(record: Record, zeros: bool) -> pd.DataFrame:
    """Return a row for each tau and feature. ``zeros`` includes features that no tau selects."""
    features = labels(record.blueprint.features)
    shown = np.arange(len(features)) if zeros else record.features_in_use()
    coef = with_unreached(coef_array(record, None)[:, shown], record.recipe, record.audit.unreached)
    return pd.DataFrame(
        {
            "tau": np.repeat(coef.indexes["tau"].tolist(), len(shown)),
            "feature": np.tile(features[shown], len(coef)),
            "estimate": coef.to_numpy().ravel(),
            "lam": np.repeat(coef["lam"].to_numpy(), len(shown)),
            "penalized": np.tile(record.path.penalized[shown], len(coef)),
        }
    )


def screening_dataset(record: Record) -> xr.Dataset:
    """Return the screened features' utilities, and which were kept, over (tau, feature)."""
    if "utility" not in record.path.per_feature:
        raise PlaqrError("Nothing was screened. Ask for it with lin(..., screen=200).")
    utility = record.path.per_feature["utility"]
    shown, dims = np.flatnonzero(~np.isnan(utility[0])), ("tau", "feature")
    return xr.Dataset(
        {"utility": (dims, utility[:, shown]), "kept": (dims, record.path.kept[:, shown])},
        {"tau": record.taus, "feature": labels(record.blueprint.features)[shown]},
        stamp(record),
    )


def structure_array(record: Record) -> xr.DataArray:
    """Class each auto() column as absent, linear or nonlinear, over (tau, variable)."""
    blueprint, automatic = record.blueprint, record.path.automatic
    if not len(automatic):
        raise PlaqrError("The formula has no auto() term. Write auto(x*) in place of lin(x*).")
    coef = record.path.coef()
    # numpy's strings have a fixed width, which must leave room for "nonlinear".
    kinds = np.where(coef != 0, "linear", "absent").astype("U9")
    taus, columns = np.nonzero(coef)
    is_curved = blueprint.owner[columns] != columns
    kinds[taus[is_curved], blueprint.owner[columns[is_curved]]] = "nonlinear"
    terms = blueprint.terms(automatic)
    # The dummies of a factor are one line, which is there if any of them is.
    ranks = np.select([kinds == "nonlinear", kinds == "linear"], [2, 1])
    strongest = [
        columns[ranks[:, columns].argmax(axis=1)] for columns in map(np.array, terms.values())
    ]
    coords = {"tau": record.taus, "variable": labels(list(terms))}
    values = np.take_along_axis(kinds, np.transpose(strongest), axis=1)
    return xr.DataArray(values, coords, ("tau", "variable"), "structure")
