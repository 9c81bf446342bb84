"""Check that a saved fit's arrays are the ones that were saved, in whatever order they now are.

A file is plain netCDF, so users open it in xarray, sort or slice it, and write it back.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.chunks import ranges

_DIMS = ("tau", "lam", "feature", "basis", "data_row")


class Altered(Exception):  # noqa: N818
    """The file's arrays do not match its description of the model."""


def checksum(content: Any) -> str:
    """Return the CRC-32 of text, or of an array's shape and values whatever its storage."""
    if isinstance(content, str):
        return f"{zlib.crc32(content.encode()):08x}"
    # These are numpy's kinds for objects and for text.
    if content.dtype.kind in "OUST":
        return checksum(repr([str(item) for item in content.ravel().tolist()]))
    content, is_float = np.atleast_1d(content), content.dtype.kind == "f"
    total = zlib.crc32(repr(content.shape).encode())
    for rows in ranges(len(content), max(10**6 * len(content) // max(content.size, 1), 1)):
        # NaN has many bit patterns, so all are replaced by the same one.
        part = (
            np.where(np.isnan(content[rows]), np.nan, content[rows]) if is_float else content[rows]
        )
        # One width and byte order makes the checksum the same on every machine.
        total = zlib.crc32(
            np.ascontiguousarray(part, "<f8" if is_float else "<i8").ravel().data, total
        )
    return f"{total:08x}"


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
