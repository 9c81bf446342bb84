"""Read files of format version 2, whose curves have no roughness penalty."""

from __future__ import annotations

from typing import Any


def upgraded(model: dict[str, Any]) -> dict[str, Any]:
    """Fill in what format version 2 lacks."""
    added = {"roughness": None, "is_adaptable": False, "is_corrected": False, "ranges": None}
    curves = [
        {**curve, **added, "basis": {"knots": curve["knots"], "degree": curve["degree"]}}
        for curve in model["curves"]
    ]
    return {**model, "curves": curves, "smoothing": None, "unsteady": []}
