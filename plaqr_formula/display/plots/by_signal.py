"""The plot of credible sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import count
from ..text_table import TAU, shorten
from .style import GREY, WIDTH, finish, panels, tau_text

_MOST_TICKS = 30
_MOST_IN_KEY = 8
_UNSEEN = 0.002  # a smaller probability would lie on the axis
_MARKERS = "osD^v"
_COLOURS = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # grey is for no set


def signal_panels(found: xr.Dataset, figure: Figure | None = None) -> Axes:
    """Draw a panel for each tau of some signals, on any given ``figure``, and return the first."""
    axes = panels(found.sizes["tau"], 1, figure, size=(WIDTH + 1.2, 2.1))
    signals(found, axes)
    return axes[0]


def signals(found: xr.Dataset, axes: Sequence[Axes]) -> None:
    """Draw the probabilities of each tau on one of the ``axes``, in column order."""
    names = found["feature"].to_numpy()
    for tau, ax in zip(found.indexes["tau"], axes, strict=True):
        _panel(ax, found.sel(tau=tau), found.attrs.get("level"))
        is_last = ax is axes[-1]
        if len(names) <= _MOST_TICKS:
            ticks = [shorten(name, 16) if is_last else "" for name in names]
            places = range(1, len(names) + 1)
            ax.set_xticks(places, ticks, rotation=90, parse_math=False, fontsize="small")
        ax.set_title(f"{TAU} = {tau_text(tau)}", fontsize="small", loc="left")
        finish(ax, "feature, in column order" if is_last else "", "probability")


def _panel(ax: Axes, found: xr.Dataset, level: float | None) -> None:
    chance, signal = found["probability"].to_numpy(), found["signal"].to_numpy().astype(int)
    places, is_few = np.arange(1, len(chance) + 1), len(chance) <= 200
    rest = (signal == 0) & ((chance > _UNSEEN) | is_few)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.scatter(places[rest], chance[rest], 14 if is_few else 8, color=GREY, lw=0)
    for at in np.flatnonzero(rest & (chance > 0.5))[:_MOST_IN_KEY]:  # likely, but short of a set
        name = shorten(str(found["feature"].values[at]), 18)
        label = ax.annotate(name, (places[at], chance[at]), (4, 0), textcoords="offset points")
        label.set(color=GREY, fontsize="x-small", va="center", parse_math=False)
    handles = []
    for at, number in enumerate(np.unique(signal[signal > 0]).tolist()):
        inside, colour = signal == number, _COLOURS[at % len(_COLOURS)]
        style: Any = {"marker": _MARKERS[at % len(_MARKERS)], "edgecolors": "black", "lw": 0.4}
        top = np.flatnonzero(inside)[chance[inside].argmax()]
        ax.vlines(places[inside], 0, chance[inside], color=colour, lw=1)
        points = ax.scatter(places[inside], chance[inside], 28, color=colour, zorder=3, **style)
        ax.annotate(
            str(number), (places[top], chance[top]), (0, 5), textcoords="offset points"
        ).set(ha="center", fontsize="small")
        more = f" or {count(inside.sum() - 1, 'other')}" if inside.sum() > 1 else ""
        points.set_label(f"{number}: {shorten(str(found['feature'].values[top]), 18)}{more}")
        handles.append(points)
    margin = max(0.5, len(chance) / 50)
    ax.set(xlim=(1 - margin, len(chance) + margin), ylim=(-0.04, 1.15), yticks=[0, 0.5, 1])
    kind = "set" if level is None else f"{100 * level:g}% set"
    title = f"{kind}s" if handles else f"no {kind}"
    if len(handles) > _MOST_IN_KEY:
        title += f" ({_MOST_IN_KEY} of {len(handles)})"
    where: Any = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.05), "alignment": "left"}
    sizes: Any = {"fontsize": "x-small", "title_fontsize": "small", "labelspacing": 0.3}
    key = ax.legend(handles=handles[:_MOST_IN_KEY], title=title, frameon=False, **where, **sizes)
    for text in key.get_texts():
        text.set_parse_math(False)
