"""Plots of the fit's adequacy: the check of the residuals, and the QQ plot of the response."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...errors import PlaqrError, listing, suggest
from ..text_table import TAU, shorten
from .style import (
    GREY,
    HEIGHT,
    Canvas,
    canvas_for,
    colours,
    finish,
    panels,
    placed,
    tau_legend,
    tau_text,
)

_MOST_PANELS = 12


def check(found: xr.Dataset, variable: str, canvas: Canvas) -> Axes:
    """Draw on ``canvas`` the share below each quantile along a ``variable`` of a check."""
    names = found["variable"].to_numpy().tolist()
    if variable not in names:
        raise PlaqrError(
            f"{variable!r} is not a variable of the model.{suggest(variable, names)} It has "
            f"{listing(names)}."
        )
    ax, taus, along = canvas(HEIGHT), found.indexes["tau"].tolist(), found.sel(variable=variable)
    for tau, colour in zip(taus, colours(taus), strict=True):
        bins = along.sel(tau=tau).dropna("bin", subset=["share"])
        at, levels = bins["position"].to_numpy(), bins["level"].to_numpy().tolist()
        if "date" in bins.coords and bins["date"].notnull().all():
            at = placed(bins["date"].to_numpy(), ax.xaxis)
        ax.axhline(tau, color=GREY, lw=0.6)
        ax.vlines(at, bins["lower"], bins["upper"], color=colour, alpha=0.25, lw=7)
        ax.plot(at, bins["share"], "o" if any(levels) else "o-", color=colour, ms=4, lw=1.2)
    if any(levels):
        ticks = [shorten(level, 12) for level in levels]
        ax.set_xticks(at, ticks, parse_math=False, rotation=90 if len(levels) > 5 else 0)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    ax.set_ylim(-0.03, 1.03)
    p = along["p_value"].to_numpy()
    title = f"p = {np.nanmin(p):.2g}, at {TAU} = {tau_text(taus[np.nanargmin(p)])}"
    ax.set_title("least " * (len(taus) > 1) + title, fontsize="small")
    return finish(ax, variable, "share below the fit")


def check_panels(found: xr.Dataset) -> Axes:
    """Draw a panel for each of the variables that fit worst, and return the first."""
    order = np.argsort(found["p_value"].min("tau").to_numpy(), kind="stable")
    names = found["variable"].to_numpy()[order[:_MOST_PANELS]]
    columns = min(len(names), 3 if len(names) != 4 else 2)
    axes = panels(len(names), columns, size=(3.2 + 1 / columns, 2.7))
    for at, (name, ax) in enumerate(zip(names, axes, strict=True)):
        check(found, name, canvas_for(ax))
        if at % columns:
            ax.set_ylabel("")
    tau_legend(axes[columns - 1], found.indexes["tau"].tolist())
    if len(order) > len(names):
        title = f"The {len(names)} of {len(order)} variables that fit worst"
        axes[0].figure.suptitle(title, fontsize="small")
    return axes[0]


def qq(response: str, points: xr.Dataset, canvas: Canvas) -> Axes:
    """Draw simulated against observed responses."""
    ax, response = canvas(HEIGHT), shorten(response, 30)
    middle = float(points["observed"].median())
    ax.axline((middle, middle), slope=1, color=GREY, lw=1)
    ax.scatter(points["observed"], points["simulated"], 14, color="0.15", zorder=3)
    return finish(ax, f"observed {response}", f"simulated {response}")
