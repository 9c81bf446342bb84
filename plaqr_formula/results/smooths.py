"""Fitted curves, with pointwise bands."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import xarray as xr

from ..core.arrays import Floats, Ints
from ..design.blueprint import warn_of_extrapolation
from ..design.curves import Curve, Surface
from ..errors import PlaqrError, listing, suggest
from ..estimation.record import Record
from ..formula.literals import probability, refuse
from ..formula.span import BACKTICKED, unquote
from ..inference.method import caveat, choose_method
from ..inference.ordering import ordered_curve, warn_if_contradicted
from ..inference.refit import Inference, infer
from .coefficients import labels, stamp

# The result uses these names itself, so a variable with one of them gets a trailing underscore.
_RESERVED_NAMES = {"tau", "effect", "lower", "upper", "coefficient"}


def curves_in_use(record: Record) -> dict[int, Curve]:
    """Return a fit's curves by position, without the curved parts of auto() that it left out."""
    blueprint, coef = record.blueprint, record.path.coef()
    curves = enumerate(zip(blueprint.curves, blueprint.spans, strict=True))
    return {at: curve for at, (curve, span) in curves if curve.line is None or coef[:, span].any()}


def find_curve(record: Record, variable: str | None, by: str | None) -> int:
    """Return the position, among the fit's curves, of the curve of ``variable`` and ``by``.

    Without a variable, the first curve's is taken. Without ``by``, a curve that has none is
    preferred.
    """
    curves = record.blueprint.curves
    if not curves:
        raise PlaqrError("The model has no curve. Add one with s(variable) or auto(variable).")
    name = curves[0].variable if variable is None else str(variable)
    matching = _called(name, [_names(curve) for curve in curves])
    # A variable's own curve is preferred to a surface that it is part of.
    matching = [at for at in matching if not isinstance(curves[at], Surface)] or matching
    matches = [at for at in matching if curves[at].by_name is None]
    if by is not None:
        named = _called(str(by), [{curves[at].by_name or ""} for at in matching])
        matches = [matching[at] for at in named]
    if not matches and by is None:
        matches = matching
    if (
        len(matches) > 1 and variable is not None
    ):  # a trend is preferred to its cycles, which their labels name
        matches = [at for at in matches if "period=" not in curves[at].label] or matches
    if len(matches) == 1 or (matches and variable is None):
        return matches[0]
    hint = "" if matching else suggest(name, [curve.variable for curve in curves])
    raise PlaqrError(
        f"No single curve matches {name!r}{'' if by is None else f' with by={by!r}'}.{hint} The "
        f"model has {listing([curve.label for curve in curves], 10)}."
    )


def find_surface(record: Record, variables: list[str | None]) -> int:
    """Return the position of the first surface that has those of ``variables`` that are given."""
    curves, names = record.blueprint.curves, {name for name in variables if name is not None}
    surfaces = {at: curve for at, curve in enumerate(curves) if isinstance(curve, Surface)}
    for at, curve in surfaces.items():
        if all(_called(str(name), [_names(curve)]) for name in names):
            return at
    if not surfaces:
        raise PlaqrError("The model has no surface. Add one with s(x, z).")
    raise PlaqrError(
        f"No surface is of {listing(sorted(map(str, names)))}. The model has "
        f"{listing([curve.label for curve in surfaces.values()])}."
    )


def _called(name: str, choices: list[set[str]]) -> list[int]:
    """Return the positions of the ``choices`` that hold a name, or else hold it as it may be typed.

    A formula's backticks, the blanks in its code, and a ``C()`` round it all may be left out.
    """

    def bare(text: str) -> str:
        text = re.sub(BACKTICKED, lambda match: unquote(match.group()) or "", text)
        return re.sub(r"^C\((.*)\)$", r"\1", "".join(text.replace("^", "**").split()))

    exact = [at for at, names in enumerate(choices) if names & {name, unquote(name)}]
    return exact or [at for at, names in enumerate(choices) if bare(name) in map(bare, names)]


def _names(curve: Curve) -> set[str]:
    """Return what a user may call a curve."""
    variables = curve.variables
    pairs = (sep.join(order) for sep in (",", ", ") for order in (variables, variables[::-1]))
    return {curve.label, *variables, *pairs}


def smooth(
    record: Record, position: int, at: Any, level: float | None, method: str | None = None
) -> xr.Dataset:
    """Check a user's arguments, run any inference, and evaluate one curve of the fit ``record``.

    ``position`` is from `find_curve`. ``at``, ``level`` and ``method`` are as in `Fit.smooth`.
    """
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
    """Evaluate one curve over tau, the levels of any factor ``by``, and its variables.

    Parameters
    ----------
    record, position
        The fit, and the curve's position among its curves.
    at
        The points. By default they are evenly spaced over the training range.
    level, inference
        With both, a pointwise band at this level is added, from the inference's covariance.
    """
    blueprint = record.blueprint
    curve, span = blueprint.curves[position], blueprint.spans[position]
    grid, z = curve.grid(at)
    if at is not None:
        warn_of_extrapolation(curve.beyond(z), is_held=curve.is_held)
    # Each key is a result's name and the prefix of its band's names. Each value is the columns that
    # make up the result, and their (level, point, column) values.
    shown = {("effect", ""): curve.effect_design(span, z)}
    if curve.level_names is None and curve.by_name in blueprint.features:
        # The varying coefficient of a numeric ``by`` is its own slope plus the centred curve.
        columns, design = shown["effect", ""]
        with_line = np.append(blueprint.features.index(curve.by_name), columns)
        shown["coefficient", "coefficient_"] = with_line, np.dstack([np.ones((1, len(z))), design])
    attrs, values = stamp(record), {}
    if inference is not None:
        how = inference.method
        attrs.update(level=level, method=how.name, note=caveat(record, how))
    for (name, prefix), (columns, design) in shown.items():
        line = values[name] = np.einsum("lzc,tc->tlz", design, record.path.coef()[:, columns])
        if level is not None and inference is not None:
            ends = _band(record, curve, z, columns, design, line, level, inference)
            values.update({f"{prefix}lower": ends[0], f"{prefix}upper": ends[1]})
    axes = {_unreserved(name, _RESERVED_NAMES): points for name, points in grid.items()}
    coords: dict[str, Any] = {"tau": record.taus}
    if curve.level_names is not None:
        level_axis = _unreserved(str(curve.by_name), {*_RESERVED_NAMES, *axes})
        coords[level_axis] = labels(curve.level_names)
    dims, shape = [*coords, *axes], [len(axis) for axis in (*coords.values(), *axes.values())]
    for name, array in _strengths(record, position).items():
        coords[_unreserved(name, set(dims))] = (
            list(dims[: -len(axes)]),
            array.reshape(shape[: -len(axes)]),
        )
    arrays = {name: (dims, array.reshape(shape)) for name, array in values.items()}
    return xr.Dataset(arrays, {**coords, **axes}, attrs)


def _band(
    record: Record,
    curve: Curve,
    z: Floats,
    columns: Ints,
    design: Floats,
    line: Floats,
    level: float,
    inference: Inference,
) -> Floats:
    """Return the (2, tau, level, point) ends of the band of a ``line`` from `curve_dataset`."""
    half = np.array([model.half_width(columns, design, level) for model in inference.per_tau])
    if not record.constraint:
        return np.array([line - half, line + half])
    coef = np.zeros((len(line), len(record.blueprint.labels)))
    for row, model in zip(coef, inference.per_tau, strict=True):
        row[model.columns] = model.coef[0]
    free = np.einsum("lzc,tc->tlz", design, coef[:, columns])
    ends = np.array([free - half, free + half])
    warn_if_contradicted(record, ends, line, level)
    return ordered_curve(curve, z, ends, line)


def _strengths(record: Record, position: int) -> dict[str, Floats]:
    """Return a penalized curve's (tau, level) ``edf``, and under total variation its ``lam``."""
    curve, span = record.blueprint.curves[position], record.blueprint.spans[position]
    if curve.roughness is None or record.path.smoothing is None:
        return {}
    found = {"edf": record.edf()[curve.label]}
    if curve.roughness.is_absolute:
        last = np.arange(span.start, span.stop)[curve.df - 1 :: curve.df]
        found["lam"] = record.path.smoothing.l1[
            :, np.searchsorted(record.path.smoothing.columns, last)
        ]
    return found


def _unreserved(name: str, reserved: set[str]) -> str:
    """Return the name, with an underscore added if it is reserved."""
    return f"{name}_" if name in reserved else name
