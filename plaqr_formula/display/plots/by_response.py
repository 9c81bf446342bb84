"""The plot of the response's whole distribution."""

from __future__ import annotations

import xarray as xr
from matplotlib.axes import Axes

from ...estimation.record import Record
from ..text_table import shorten
from .style import GREY, HEIGHT, Canvas, finish


def qq(record: Record, points: xr.Dataset, canvas: Canvas) -> Axes:
    """Draw simulated against observed responses."""
    ax, response = canvas(HEIGHT), shorten(record.blueprint.response, 30)
    middle = float(points["observed"].median())
    ax.axline((middle, middle), slope=1, color=GREY, lw=1)
    ax.scatter(points["observed"], points["simulated"], 14, color="0.15", zorder=3)
    return finish(ax, f"observed {response}", f"simulated {response}")
