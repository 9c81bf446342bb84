"""Plots of one term: a curve, a surface, or the intercepts of a factor's levels."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from ...core.arrays import Floats
from ...design.curves import Curve, RandomIntercepts, Spline, Surface
from ...estimation.record import Record
from ...tables.times import shown
from ..text_table import TAU, shorten
from .style import GREY, HEIGHT, Canvas, colours, finish, placed, tau_legend, tau_text, thinned

_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 4)))
_MOST_NAMED, _MOST_LEVELS, _MOST_POINTS = 30, 150, 1500
_TOO_FAR = 0.1  # of each variable's range: a surface is left blank this far from any row


def _training_values(record: Record, curve: Curve) -> tuple[Floats, Floats | None] | None:
    """Return what a curve reads in the training rows, or None if the fit has no data."""
    if record.training is None:
        return None
    return record.blueprint.curve_input(curve, *record.training, record.recipe.code)


def smooth(record: Record, curve: Curve, values: xr.Dataset, canvas: Canvas) -> Axes:
    """Draw a ``curve`` of the fit ``record`` at each tau, on ``canvas``.

    ``values`` is its result of `Fit.smooth`, with or without bands. A rug is added if the fit has
    its data.
    """
    if isinstance(curve, RandomIntercepts):
        return _intercepts(record, curve, values, canvas)
    ax, zone = canvas(HEIGHT), curve.dates.get(curve.variable)
    z = placed(values[values["effect"].dims[-1]].to_numpy(), ax.xaxis)
    # Every array is viewed over (tau, level, point). A curve without a factor has one level.
    shape = len(record.taus), curve.width // curve.df, len(z)
    arrays = {str(name): array.to_numpy().reshape(shape) for name, array in values.items()}
    if isinstance(curve, Spline) and curve.ranges is not None:
        ranges = placed(shown(curve.ranges, zone))
        is_within = (z >= ranges[:, :1]) & (z <= ranges[:, 1:])
        arrays = {name: np.where(is_within, array, np.nan) for name, array in arrays.items()}
    varying = "coefficient" in arrays
    line, prefix = (arrays["coefficient"], "coefficient_") if varying else (arrays["effect"], "")
    dashes = list(zip(range(shape[1]), cycle(_DASHES)))
    opacity = min(0.18, 0.5 / (shape[0] * shape[1]))
    for t, colour in enumerate(colours(record.taus)):
        for level, dash in dashes:
            ax.plot(z, line[t, level], color=colour, ls=dash, zorder=3)
            if "lower" in arrays:
                low, high = (arrays[prefix + end][t, level] for end in ("lower", "upper"))
                ax.fill_between(z, low, high, color=colour, alpha=opacity, lw=0)
    ax.axhline(0, color=GREY, lw=0.8)
    if (training := _training_values(record, curve)) is not None:
        rug = placed(shown(training[0], zone))
        if isinstance(curve, Spline) and curve.basis.is_cyclic:
            rug = z[0] + (rug - z[0]) % np.ptp(z)
        rug = np.unique(rug)
        rug = rug[thinned(len(rug), 500)]
        ax.vlines(rug, 0, 0.025, transform=ax.get_xaxis_transform(), color="0.3", lw=0.5)
    by = shorten(curve.by_name or "", 12)
    keys = [
        Line2D([], [], color="0.3", ls=dash, label=f"{by}={shorten(name, 12)}")
        for name, (_, dash) in zip(curve.level_names or [], dashes, strict=False)
    ]
    tau_legend(ax, record.taus, keys)
    response = record.blueprint.response
    label = f"coefficient of {curve.by_name}" if varying else f"effect on {response}"
    return finish(ax, curve.variable, label)


def _intercepts(record: Record, curve: Curve, values: xr.Dataset, canvas: Canvas) -> Axes:
    """Draw the levels' intercepts in rising order. The arguments are as in `smooth`."""
    ax, effect, taus = canvas(HEIGHT), values["effect"].to_numpy(), len(record.taus)
    order = np.argsort(effect.mean(axis=0), kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_LEVELS)).round().astype(int)]
    is_named = len(order) <= _MOST_NAMED
    ax.axhline(0, color=GREY, lw=0.8)
    for t, colour in enumerate(colours(record.taus)):
        at = np.arange(len(order)) + 0.7 * (t - (taus - 1) / 2) / taus
        if "lower" in values:
            low, high = (values[end].to_numpy()[t, order] for end in ("lower", "upper"))
            ax.vlines(at, low, high, color=colour, alpha=0.5 if is_named else 0.2, lw=1)
        ax.scatter(at, effect[t, order], 14 if is_named else 5, color=colour, lw=0, zorder=3)
    levels = values[values["effect"].dims[-1]].to_numpy()[order] if is_named else []
    names = [shorten(str(level), 12) for level in levels]
    ax.set_xticks(range(len(names)), names, parse_math=False, rotation=90, fontsize="small")
    if len(order) < curve.df:
        ax.set_title(f"{len(order)} of {curve.df:,} levels, evenly by rank", fontsize="small")
    tau_legend(ax, record.taus)
    return finish(ax, f"{curve.variable}, by effect", f"effect on {record.blueprint.response}")


def shown_taus(record: Record, most: int) -> list[int]:
    """Return the positions of at ``most`` so many taus: evenly spaced, or the one most central."""
    taus = np.array(record.loss.as_check_loss().taus)
    if most == 1:
        return [int(np.abs(taus - 0.5).argmin())]
    return [round(at) for at in np.linspace(0, len(taus) - 1, min(len(taus), most)).tolist()]


def surfaces(
    record: Record,
    curve: Surface,
    values: xr.Dataset,
    taus: list[int],
    axes: list[Axes],
    *,
    flip: bool = False,
) -> Axes:
    """Draw a surface as contours on one colour scale, and return the first of the ``axes``.

    ``values`` is the result of `Fit.smooth` for that ``curve`` of the fit ``record``. There is a
    panel for each level of any factor ``by``, and within it for each position in ``taus``. With
    ``flip``, the second variable runs across.
    """
    name = "coefficient" if "coefficient" in values else "effect"
    sides = [values[dim].to_numpy() for dim in values[name].dims[-2:]]
    x, z = map(placed, sides)
    heights = values[name].to_numpy().reshape(len(record.taus), -1, len(x), len(z))[taus]
    training, levels = _training_values(record, curve), curve.level_names or [""]
    dots = [np.empty((0, 2))] * len(levels)
    if training is not None:
        pairs, by = zip(training[0].T, curve.variables, strict=True), training[1]
        points = np.column_stack([placed(shown(p, curve.dates.get(n))) for p, n in pairs])
        dots = [points] if by is None or not curve.level_names else [points[d > 0] for d in by.T]
        grid, spans = np.stack(np.meshgrid(x, z, indexing="ij"), -1), [np.ptp(x), np.ptp(z)]
        for level, seen in enumerate(dots):
            heights[:, level, KDTree(seen / spans).query(grid / spans)[0] > _TOO_FAR] = np.nan
    names = curve.variables
    if flip:
        x, z, heights, names = z, x, heights.swapaxes(2, 3), names[::-1]
        dots, sides = [seen[:, ::-1] for seen in dots], sides[::-1]
    most = max(np.nanmax(np.abs(heights)), 1e-12)
    steps = MaxNLocator(14, symmetric=True).tick_values(-most, most)
    for ax, (level, at) in zip(axes, np.ndindex(len(levels), len(taus)), strict=True):
        x, z = placed(sides[0], ax.xaxis), placed(sides[1], ax.yaxis)
        filled = ax.contourf(x, z, heights[at, level].T, steps, cmap="RdBu_r")
        ax.contour(filled, colors="0.3", linewidths=0.4, linestyles="solid")
        some = dots[level][thinned(max(len(dots[level]), 1), _MOST_POINTS)]
        ax.scatter(some[:, 0], some[:, 1], 1.5, color="0.15", lw=0)
        title = f"{TAU} = {tau_text(record.taus[taus[at]])}"
        if curve.level_names:
            title = f"{shorten(str(curve.by), 12)}={shorten(levels[level], 14)}, {title}"
        ax.set_title(title, fontsize="small", parse_math=False)
        finish(ax, names[0], names[1] if at == 0 else "")
    label = f"effect on {record.blueprint.response}"
    label = label if name == "effect" else f"coefficient of {curve.by}"
    axes[0].figure.colorbar(filled, ax=axes).set_label(shorten(label, 36), parse_math=False)
    return axes[0]
