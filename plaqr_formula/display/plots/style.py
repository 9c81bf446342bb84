"""What all plots share: axes, one colour per tau, and names that stay text."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...core.losses import Loss
from ...errors import PlaqrError
from ..text_table import TAU, shorten

# Given a figure's height in inches, returns the axes to draw on.
Canvas = Callable[[float], Axes]

WIDTH, HEIGHT = 6.4, 3.8
GREY = "0.55"
TAU_LABEL = f"quantile {TAU}"


def canvas_for(ax: Axes | None) -> Canvas:
    """Return a canvas that gives the user's axes, or with None those of a new pyplot figure."""

    def make(height: float) -> Axes:
        if ax is not None:
            return ax
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(WIDTH, height), layout="constrained")[1]

    return make


def panels(
    number: int, across: int, figure: Figure | None = None, size: tuple[float, float] | None = None
) -> list[Axes]:
    """Return a ``number`` of axes, at most ``across`` to a row.

    They fill the ``figure``, which is resized, or by default a new one of pyplot's. They share
    their scales, unless each is given a ``size`` in inches.
    """
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    across = min(across, number)
    down = math.ceil(number / across)
    if size is not None:
        figure.set_size_inches(max(size[0] * across, 5), size[1] * down + 0.5)
        return [figure.add_subplot(down, across, at + 1) for at in range(number)]
    figure.set_size_inches((3.3 * across + 1, 3.1 * down + 0.3) if number > 1 else (WIDTH, HEIGHT))
    first = figure.add_subplot(down, across, 1)
    rest = [
        figure.add_subplot(down, across, at + 1, sharex=first, sharey=first)
        for at in range(1, number)
    ]
    return [first, *rest]


def colours(taus: Sequence[Any]) -> Any:
    """Return the (tau, 4) RGBA colours. Viridis is ordered, and safe for colour-blind readers."""
    # The yellow end of the map is left out, since it is hard to see on white.
    return colormaps["viridis"](np.linspace(0.02, 0.82, len(taus)) if len(taus) > 1 else [0.3])


def finish(ax: Axes, xlabel: str, ylabel: str = "") -> Axes:
    """Label the axes and return them. A dollar sign in a name does not start mathematics."""
    ax.set_xlabel(shorten(xlabel, 70), parse_math=False)
    ax.set_ylabel(shorten(ylabel, 44), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def placed(values: Any, axis: Axis | None = None) -> Any:
    """Return where some numbers or dates lie on an ``axis``, and label it in dates if they are."""
    if values.dtype.kind != "M":
        return np.asarray(values)
    if axis is not None:
        axis.axis_date()
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return np.asarray(dates.date2num(values))


def tau_text(tau: Any) -> str:
    """Return a short label for a quantile."""
    return tau if isinstance(tau, str) else f"{tau:g}"


def tau_position(taus: list[Any], tau: float) -> int:
    """Return the position of a user's ``tau`` among the fitted ``taus``."""
    if tau not in taus:
        raise PlaqrError(f"tau={tau!r} was not fitted. Choose from {taus}.")
    return taus.index(tau)


def thinned(size: int, most: int) -> slice:
    """Return the slice that keeps at most ``most`` of ``size`` items, evenly from the first."""
    return slice(None, None, math.ceil(size / most))


def along_tau(ax: Axes, loss: Loss, ylabel: str = "") -> Axes:
    """Finish a plot of a fit's effects against tau, with a line at zero."""
    taus, ticks = np.array(loss.as_check_loss().taus), thinned(len(loss), 5)
    ax.axhline(0, color=GREY, lw=0.8, zorder=1.5)
    ax.set_xticks(taus[ticks], [tau_text(tau) for tau in loss.labels[ticks]])
    return finish(ax, TAU_LABEL, ylabel)


def tau_legend(ax: Axes, taus: Sequence[Any], extra: Sequence[Line2D] = ()) -> None:
    """Put a legend of up to 12 taus, and any ``extra`` lines, beside the axes."""
    pairs = list(zip(taus, colours(taus), strict=True))[thinned(len(taus), 12)]
    handles = [Line2D([], [], color=c, lw=2.5, label=tau_text(tau)) for tau, c in pairs]
    legend = ax.legend(
        [*handles, *extra],
        [str(handle.get_label()) for handle in (*handles, *extra)],
        title=TAU,
        loc="upper left",
        bbox_to_anchor=(1.0, 1.0),
        frameon=False,
        fontsize="small",
        handlelength=1.6,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def name_rows(ax: Axes, names: Sequence[str], hidden: int = 0) -> None:
    """Label rows from the top down. The title tells of any ``hidden`` ones that did not fit."""
    shown = [shorten(name, 30) for name in names]
    ax.set_yticks(range(len(names)), shown, parse_math=False, fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)
    if hidden > 0:
        ax.set_title(f"{len(names)} of {len(names) + hidden} features", fontsize="small")


def rows_height(rows: int, per_row: float = 0.2) -> float:
    """Return the figure's height, in inches, that keeps this many labelled rows legible."""
    return max(1.2 + per_row * rows, 2.4)


def say(ax: Axes, message: str) -> Axes:
    """Fill axes that have nothing to show with the reason."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color="0.3", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
