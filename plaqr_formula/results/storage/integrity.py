"""Check that a saved fit's arrays are the ones that were saved, in whatever order they now are.

A file is plain netCDF, so users open it in xarray, sort or slice it, and write it back.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.problem import check_loss
from ...design.missing import row_weights
from ...errors import PlaqrError
from ...estimation.record import Record

_DIMS = ("tau", "lam", "feature", "basis", "data_row")


class Altered(Exception):  # noqa: N818
    """The file's arrays do not match its description of the model."""


def checksum(content: Any) -> str:
    """Return the CRC-32 of text, or of an array's shape and values whatever its storage."""
    if isinstance(content, str):
        return f"{zlib.crc32(content.encode()):08x}"
    if content.dtype.kind in "OUST":
        return checksum(repr([str(item) for item in content.ravel().tolist()]))
    if content.dtype.kind == "f":  # NaN has many bit patterns
        content = np.where(np.isnan(content), np.nan, content)
    values = np.ascontiguousarray(content, "<f8" if content.dtype.kind == "f" else "<i8")
    of_shape = zlib.crc32(repr(values.shape).encode())
    return f"{zlib.crc32(values.ravel().data, of_shape):08x}"


def checksums(stored: xr.Dataset) -> dict[str, str]:
    """Return the checksum of each array, and of the lambdas."""
    return {str(name): checksum(stored[name].to_numpy()) for name in (*stored.data_vars, "lam")}


def in_saved_order(stored: xr.Dataset, labels: Mapping[str, list[Any]]) -> xr.Dataset:
    """Undo any sorting or transposing. ``labels`` gives the model's taus, features and bases."""
    for dim in (*labels, "lam"):
        if dim not in stored.indexes:
            raise Altered(f"it has lost its {dim} dimension")
        found = stored.indexes[dim].tolist()
        expected = sorted(found, reverse=True) if dim == "lam" else labels[dim]
        if found != expected:
            if len(found) != len(expected) or set(found) != set(expected):
                raise Altered(f"its {dim} labels are not the model's")
            stored = stored.sel({dim: expected})
    return stored.transpose(*_DIMS, ..., missing_dims="ignore")


def verify(stored: xr.Dataset, expected: Mapping[str, str]) -> None:
    """Refuse arrays that have changed since they were saved."""
    for name, saved in expected.items():
        if name not in stored.variables or checksum(stored[name].to_numpy()) != saved:
            raise Altered(f"its array {name!r} is missing or has changed")


def verify_by_redundancy(fitted: Record) -> None:
    """Check a file of format version 1, which has no checksums for its arrays, against itself."""
    options, stats, lams = fitted.recipe.options, fitted.stats, fitted.lams
    is_whole = len(lams) == options.nlam if options.lam is None else tuple(lams) == options.lam
    if not is_whole or (np.diff(lams) >= 0).any():
        raise Altered("its lambdas are not the model's")
    if options.cross_validated and "criterion_se" not in stats:
        raise Altered("its array 'criterion_se' is missing")
    chosen = fitted.chosen
    if ((chosen < 0) | (chosen >= len(lams))).any() or np.isnan(fitted.best("loss")).any():
        raise Altered("a chosen lambda is not on the path")
    cells, columns = fitted.coefs[:, fitted.penalized].nonzero()
    features = fitted.blueprint.owner[fitted.penalized][columns]
    selected = np.bincount(np.unique([cells, features], axis=1)[0], minlength=stats["loss"].size)
    if not np.array_equal(selected, np.nan_to_num(stats["n_selected"]).ravel()):
        raise Altered("its coefficients do not match its counts of selected features")
    if fitted.table is not None and not _has_its_loss(fitted):
        raise Altered("its coefficients and data do not give its loss")


def _has_its_loss(fitted: Record) -> bool:
    """Whether the chosen fits have the stored loss on the stored data, as far as can be told."""
    (table, rows), blueprint = fitted.data(""), fitted.blueprint
    recipe, options = fitted.recipe, fitted.recipe.options
    codings = (*blueprint.linear.codings, *blueprint.inputs.codings)
    # A term that reads other rows differs once rows are dropped, and one's own code can change.
    runs_code = any(kind == "python" for coding in codings for _, kind in coding.term)
    if runs_code and (recipe.code.trusted or fitted.n_used < fitted.n_given):
        return True
    try:
        y, predicted = blueprint.observed(table, rows, recipe.code), fitted.predict(table, rows)
        x = blueprint.matrix(table, rows, fitted.needed(), recipe.code)
    except PlaqrError:  # predict() will give the reason
        return True
    residual = y[:, None] - predicted
    each = residual**2 / 2 if options.squared else check_loss(residual, np.array(options.tau))
    loss = np.average(each, axis=0, weights=row_weights(table, options)[rows])
    # Columns far from zero cancel in a prediction, and leave their rounding behind.
    rounding = 1e-12 * (np.abs(x) @ np.abs(fitted.coef()[:, fitted.needed()]).T).max(initial=0)
    rounding *= rounding + np.abs(residual).max() if options.squared else 1.0
    return bool((np.abs(loss - fitted.best("loss")) <= 1e-5 * fitted.null_loss + rounding).all())
