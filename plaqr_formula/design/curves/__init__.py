"""The kinds of curve. To add one, subclass `Curve` and list it in `CURVES`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .intercepts import RandomIntercepts
from .interface import Curve, Roughness
from .surface import Surface
from .univariate import CurvedPart, Spline

__all__ = ["Curve", "CurvedPart", "RandomIntercepts", "Roughness", "Spline", "Surface", "restore"]

CURVES: dict[str, type[Curve]] = {
    kind.kind: kind for kind in (Spline, CurvedPart, Surface, RandomIntercepts)
}


def restore(stored: Mapping[str, Any]) -> Curve:
    """Invert `Curve.to_stored`."""
    return CURVES[stored["kind"]].from_stored(stored)
