"""Fitted curves, with pointwise bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Floats, Ints
from ..design.blueprint import extrapolation, warn_of_extrapolation
from ..design.curves import Curve
from ..errors import PlaqrError, listing, suggest
from ..estimation.record import Record
from ..formula.literals import probability, refuse
from ..formula.span import unquote
from ..inference.method import caveat, choose_method
from ..inference.refit import Estimates, Inference, infer
from .coefficients import labels, stamp

_POINTS = 100
_TAKEN = {"tau", "effect", "lower", "upper", "coefficient"}


def find_curve(record: Record, variable: str | None, by: str | None) -> int:
    """Return the position of a variable's curve: the one without ``by`` if there are several."""
    curves = record.blueprint.curves
    if not curves:
        raise PlaqrError("The model has no curve. Add one with s(variable) or auto(variable).")
    name = curves[0].variable if variable is None else str(variable)
    spellings = {name, unquote(name)}
    own = [at for at, c in enumerate(curves) if {c.variable, c.label} & spellings]
    matches = [at for at in own if curves[at].by_name == by] or (own if by is None else [])
    if len(matches) == 1 or (matches and variable is None):
        return matches[0]
    hint = "" if own else suggest(name, [curve.variable for curve in curves])
    raise PlaqrError(
        f"No single curve matches {name!r}{'' if by is None else f' with by={by!r}'}.{hint} The "
        f"model has {listing([curve.label for curve in curves], 10)}."
    )


def smooth(
    record: Record, position: int, at: Any, level: float | None, method: str | None = None
) -> xr.Dataset:
    """Evaluate one curve as a user asks for it."""
    if level is None:
        if method is not None:
            raise PlaqrError("method= is for bands. Give a level too, as in level=0.95.")
        return curve_dataset(record, position, at)
    how, level = choose_method(record, method), probability("level", level)
    if how.split:
        raise refuse("method", "nid, ker or boot for a band", method)
    return curve_dataset(record, position, at, level, infer(record, how))


def curve_dataset(
    record: Record,
    position: int,
    at: Any = None,
    level: float | None = None,
    inference: Inference | None = None,
) -> xr.Dataset:
    """Evaluate one curve, with a band if a level and an inference are given."""
    blueprint = record.blueprint
    curve, span = blueprint.curves[position], blueprint.spans[position]
    z = _points(curve, at)
    warn_of_extrapolation(extrapolation(curve, z))
    shown = {("effect", ""): curve.effect_design(span, z)}
    if curve.level_names is None and curve.by_name in blueprint.features:
        columns, design = shown["effect", ""]
        own = np.append(blueprint.features.index(curve.by_name), columns)
        shown["coefficient", "coefficient_"] = own, np.dstack([np.ones((1, len(z))), design])
    attrs, values = stamp(record), {}
    if inference is not None:
        how = inference.method
        attrs.update(level=level, method=how.name, note=caveat(record, how))
    for (name, prefix), (columns, design) in shown.items():
        line = values[name] = np.einsum("lzc,tc->tlz", design, record.coef()[:, columns])
        if level is not None and inference is not None:
            half = np.array(
                [_half_width(model, columns, design, level) for model in inference.per_tau]
            )
            values.update({f"{prefix}lower": line - half, f"{prefix}upper": line + half})
    axis = curve.variable + "_" * (curve.variable in _TAKEN)
    coords: dict[str, Any] = {"tau": record.taus}
    if curve.level_names is None:
        values = {name: array[:, 0] for name, array in values.items()}
    else:
        coords[f"{curve.by_name}{'_' * (curve.by_name in {*_TAKEN, axis})}"] = labels(
            curve.level_names
        )
    coords[axis] = z
    return xr.Dataset({name: (list(coords), a) for name, a in values.items()}, coords, attrs)


def _points(curve: Curve, at: Any) -> Floats:
    if at is None:
        return np.linspace(curve.basis.knots[0], curve.basis.knots[-1], _POINTS)
    try:
        z = np.atleast_1d(np.asarray(at, dtype=float))
    except (TypeError, ValueError):
        z = np.array([np.inf])
    if z.ndim != 1 or np.isinf(z).any():
        raise refuse("at", "a list of finite numbers", at)
    return z


def _half_width(model: Estimates, columns: Ints, design: Floats, level: float) -> Floats:
    _, here, there = np.intersect1d(columns, model.columns, return_indices=True)
    part, covariance = design[:, :, here], model.covariance[np.ix_(there, there)]
    variance = np.maximum(((part @ np.nan_to_num(covariance)) * part).sum(axis=2), 0)
    variance[part[:, :, np.isnan(np.diag(covariance))].any(axis=2)] = np.nan
    return special.stdtrit(model.residual_df, (1 + level) / 2) * np.sqrt(variance)
