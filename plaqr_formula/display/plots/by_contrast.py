"""Draw contrasts: against tau, along a grid of another variable, or at one tau as rows."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from ...core.losses import CheckLoss
from ...errors import PlaqrError
from ..contrast_parts import checked_contrasts, kind, parts, settings
from ..text_table import TAU, shorten
from . import style
from .by_effect import draw_estimates, draw_with_band

_MOST_LINES, _MOST_PANELS, _MOST_ROWS = 6, 24, 80
_FEWEST_POINTS = 4  # a shorter grid is drawn as groups are


def contrasts(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw a ``result`` of `Fit.contrast` on any given ``ax``, and return the first panel."""
    result = checked_contrasts(result)
    along = _grid(result)
    dims = [dim for dim in result["estimate"].dims if dim not in ("tau", along)]
    number = int(np.prod([result.sizes[dim] for dim in dims]))
    is_rows = along is None and result.sizes["tau"] == 1
    on_one = _MOST_ROWS if is_rows else 1 if along else _MOST_LINES
    if number > (most := on_one if ax is not None else max(on_one, _MOST_PANELS)):
        remedy = "" if ax is None else ", or leave out ax"
        raise PlaqrError(
            f"These are {number:,} contrasts, and the plot holds {most}. Draw some of them, as "
            f"with result.isel({max(dims, key=lambda dim: result.sizes[dim])}=[0]){remedy}."
        )
    series, fixed = parts(result, dims), settings(result)
    names = [_name(part, fixed, result.sizes["contrast"] > 1) for part in series]
    what = "slope" if (result["contrast"] == "slope").all() else "change"
    label = f"{what} {'of' if what == 'slope' else 'in'} {result.attrs['response']}"
    if number > on_one:
        axes = style.panels(number, 2 if number == 4 else 3 if number < 10 else 4)
    else:
        axes = [style.canvas_for(ax)(style.rows_height(number, 0.3) if is_rows else style.HEIGHT)]
    if is_rows:
        _rows(axes[0], series, names, label)
    elif along is None and len(axes) == 1:
        _against_tau(axes[0], series, names, label)
    else:
        for each, part, name in zip(axes, series, names, strict=True):
            if along is None:
                _against_tau(each, [part], [name], label)
            else:
                _curves(each, part, along, label)
            each.set_title(shorten(name, 40), fontsize="medium", parse_math=False)
    if along is not None:
        style.tau_legend(axes[-1], result.indexes["tau"].tolist())
    title = axes[0].set_title if len(axes) == 1 else axes[0].figure.suptitle
    title(_title(result, along, is_rows), fontsize="medium", parse_math=False)
    return axes[0]


def _grid(result: xr.Dataset) -> str | None:
    """Return the longest grid of numbers or dates in ``at``, if one is long enough for a curve."""
    groups = result.get("p_anywhere", result["estimate"]).dims
    grids = [d for d in result.dims if d not in groups and result[d].dtype.kind in "iufM"]
    longest = max(grids, key=lambda dim: result.sizes[dim], default=None)
    return None if longest is None or result.sizes[longest] < _FEWEST_POINTS else str(longest)


def _name(part: xr.Dataset, fixed: Collection[str], names_contrast: bool) -> str:
    """Name one series by what sets it apart from the others."""
    own = [f"{name} = {value}" for name, value in settings(part).items() if name not in fixed]
    return ", ".join([str(part["contrast"].item())] * (names_contrast or not own) + own)


def _title(result: xr.Dataset, along: str | None, is_rows: bool) -> str:
    """Say what changes, at which fixed values, and what the intervals are."""
    attrs, contrast = result.attrs, result.indexes["contrast"]
    first = [attrs["variable"] + (f": {contrast[0]}" if len(contrast) == 1 else "")]
    first += [f"{name} = {value}" for name, value in settings(result).items()]
    first += [f"{TAU} = {style.tau_text(result['tau'].item())}"] if is_rows else []
    mean = "mean" in result.indexes["tau"].tolist()
    intervals = "simultaneous bands" if along else "intervals"
    second = f"{kind(result)} {'mean' if mean else 'quantile'}, {100 * attrs['level']:g}% "
    return f"{shorten(', '.join(first), 70)}\n{second}{intervals}"


def _ends(part: xr.Dataset, prefix: str = "") -> list[Any]:
    return [part[name].to_numpy() for name in ("estimate", f"{prefix}lower", f"{prefix}upper")]


def _against_tau(ax: Axes, series: list[xr.Dataset], names: list[str], label: str) -> None:
    """Draw one series with a band, or several side by side with bars."""
    series = [part.sortby("tau") for part in series]
    taus = series[0]["tau"].to_numpy()
    if len(series) == 1:
        draw_with_band(ax, taus, *_ends(series[0]))
    else:
        gap = min(0.012, np.diff(taus).min() / (len(series) + 1))
        for at, (part, name) in enumerate(zip(series, names, strict=True)):
            estimate, lower, upper = _ends(part)
            colour, shifted = colormaps["tab10"](at), taus + gap * (at - (len(series) - 1) / 2)
            ax.vlines(shifted, lower, upper, color=colour, lw=1)
            # The space keeps a name that starts with an underscore in the legend.
            draw_estimates(ax, shifted, estimate, lower, colour, f" {shorten(name, 30)}")
        legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)
    style.along_tau(ax, CheckLoss(tuple(taus.tolist())), label)


def _curves(ax: Axes, part: xr.Dataset, along: str, label: str) -> None:
    """Draw each tau's contrast ``along`` a grid, with the band that holds over all of it."""
    part, taus = part.sortby(along), part.indexes["tau"].tolist()
    for at_tau, colour in zip(parts(part, ["tau"]), style.colours(taus), strict=True):
        estimate, lower, upper = _ends(at_tau, "band_")
        ax.fill_between(part[along].to_numpy(), lower, upper, color=colour, alpha=0.18, lw=0)
        ax.plot(part[along].to_numpy(), estimate, color=colour, lw=1.5)
    ax.axhline(0, color=style.GREY, lw=0.8, zorder=1.5)
    style.finish(ax, along, label)
    if part[along].dtype.kind == "M":
        ax.tick_params("x", rotation=30)


def _rows(ax: Axes, series: list[xr.Dataset], names: list[str], label: str) -> None:
    """Draw a row for each series at its one tau. An estimate without an interval is hollow."""
    estimate, lower, upper = np.hstack([_ends(part) for part in series])
    rows = np.arange(len(series))
    ax.hlines(rows, lower, upper, color="0.1", lw=1.1)
    ax.scatter(estimate, rows, 22, np.where(np.isnan(lower), "white", "0.1"), edgecolors="0.1")
    ax.axvline(0, color=style.GREY, lw=0.8, zorder=0.5)
    style.name_rows(ax, names)
    style.finish(ax, label)
