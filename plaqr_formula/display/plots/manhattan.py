"""A scan as a Manhattan plot, beside a QQ plot of its p-values."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...core.arrays import Floats, Ints, Mask
from ...design.genotypes import plain_chromosome
from ...results.scans import minus_log10_p
from ..describe import inflation_text, tau_name
from ..text_table import shorten
from .style import GREY, colours, finish, tau_legend

_MOST_NAMES, _MOST_ROWS = 12, 5
_MOST_VECTOR_POINTS = 5000  # more than this are thinned and drawn as an image, to keep a file small
_GRID = 1200, 250  # cells across and up, each smaller than a dot
_GAP, _UNPLACED_WIDTH, _LABEL_WIDTH = 0.004, 0.04, 0.024  # as shares of the genome's length


@dataclass(frozen=True)
class Axis:
    """Where the candidates lie along the horizontal axis.

    Attributes
    ----------
    places, is_odd
        For each candidate, its place, and whether it is on one of every other chromosome.
    ticks
        The middle of each chromosome, by name. There are none if the order is that of the columns.
    """

    places: Floats
    is_odd: Mask
    ticks: dict[str, float]

    @classmethod
    def of(cls, found: xr.Dataset) -> Axis:
        """Lay a scan's chromosomes end to end. The candidates without a place come last."""
        size = found.sizes["feature"]
        in_order = cls(np.arange(1.0, size + 1), np.zeros(size, dtype=bool), {})
        if not {"chromosome", "position"} <= set(found.coords):
            return in_order
        codes, labels = pd.factorize(found["chromosome"].to_numpy().astype(str))
        position = found["position"].to_numpy().astype(float)
        names = np.where(position > 0, np.array(list(map(plain_chromosome, labels)))[codes], "")
        members = pd.Series(names).groupby(names).indices
        unplaced = members.pop("", np.empty(0, dtype=np.int64))
        if not members:
            return in_order
        order = sorted(map(str, members), key=_rank)
        total = max(sum(np.ptp(position[at]) for at in members.values()), 1.0)
        position[unplaced] = np.linspace(0, _UNPLACED_WIDTH * total, len(unplaced))
        runs = {name: members[name] for name in order} | ({"?": unplaced} if len(unplaced) else {})
        places, is_odd, ticks = position.copy(), np.zeros(size, dtype=bool), {}
        start = position[members[order[0]]].min()
        for number, (name, at) in enumerate(runs.items()):
            places[at], is_odd[at] = position[at] - position[at].min() + start, number % 2
            ticks[name], start = (start + places[at].max()) / 2, places[at].max() + _GAP * total
        return cls(places, is_odd, ticks)

    def label(self, ax: Axes) -> str:
        """Put on the ticks that have room, and return the axis's title."""
        if len(self.ticks) == 1:
            ax.xaxis.set_major_formatter(lambda place, _: f"{place / 1e6:g}")
            return f"chromosome {next(iter(self.ticks))}, position in Mb"
        shown: dict[str, float] = {}
        room = _LABEL_WIDTH * np.ptp(self.places)
        for name, middle in self.ticks.items():
            if middle - max(shown.values(), default=-np.inf) >= room * max(len(name[:8]) / 2, 1):
                shown[name] = middle
        names = [shorten(name, 8) for name in shown]
        ax.set_xticks(list(shown.values()), names, fontsize="x-small", parse_math=False)
        ax.margins(x=0.01)
        return "chromosome" + " (? has no position)" * ("?" in self.ticks)


def _rank(chromosome: str) -> tuple[float, str]:
    """Return the key that sorts chromosomes: by number, then X, Y, and any others."""
    if chromosome.isdecimal():
        return int(chromosome), ""
    return np.inf, {"X": "0", "XY": "1", "Y": "2"}.get(chromosome, chromosome)


def scan_figure(taus: list[Any], found: xr.Dataset, alpha: float, figure: Figure | None) -> Axes:
    """Draw a `manhattan` and a QQ plot on a ``figure``, by default a new one of pyplot's.

    Along a genome, each of a few taus has a row of its own. The first Manhattan plot is returned.
    """
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    axis, size = Axis.of(found), found.sizes["tau"]
    is_split = bool(axis.ticks) and 1 < size <= _MOST_ROWS
    parts = [found.isel(tau=[t]) for t in range(size)] if is_split else [found]
    figure.set_size_inches(10, 0.4 + 2.1 * size if is_split else 3.4)
    rows = figure.subplots(len(parts), 2, squeeze=False, sharex="col", width_ratios=[3.3, 1])
    for part, (left, right) in zip(parts, rows, strict=True):
        _draw(left, taus, part, alpha, axis)
        _qq(right, taus, part)
        right.set_ylim(left.get_ylim())
        if is_split:
            left.set_title(tau_name(part["tau"].item()), fontsize="small", loc="left")
    for ax in rows[:-1].ravel():
        ax.set_xlabel("")
    if is_split:
        title = f"dashed: adjusted p = {alpha:g}"
        rows[0, 0].set_title(title, fontsize="small", loc="right", color="0.3")
    else:
        _legend(rows[0, 1], taus, alpha)
    first: Axes = rows[0, 0]
    return first


def manhattan(taus: list[Any], found: xr.Dataset, alpha: float, ax: Axes) -> Axes:
    """Draw on ``ax`` the p-values of a scan, ``found``, with the threshold for ``alpha``.

    The fit's ``taus`` give the colours.
    """
    _draw(ax, taus, found, alpha, Axis.of(found))
    if inflation := _inflation(found):
        ax.set_title(textwrap.fill(f"inflation {inflation}", 80), fontsize="small")
    _legend(ax, taus, alpha)
    return ax


def _inflation(found: xr.Dataset) -> str:
    return inflation_text(found) if "inflation" in found else ""


def _legend(ax: Axes, taus: list[Any], alpha: float) -> None:
    key = Line2D([], [], color="0.3", ls="--", lw=1, label=f"adjusted\np = {alpha:g}")
    tau_legend(ax, taus, [key])


def _draw(ax: Axes, taus: list[Any], found: xr.Dataset, alpha: float, axis: Axis) -> None:
    """Do as `manhattan` does, along a given ``axis``, and without a title or a legend."""
    names, found, places = found["feature"].to_numpy(), found.transpose("tau", ...), axis.places
    p_value, adjusted = found["p_value"].to_numpy(), found["p_adjusted"].to_numpy()
    heights, passes = minus_log10_p(found), adjusted <= alpha
    size, large = (5, 16 if axis.ticks else 28) if len(names) > 200 else (14, 28)
    faint: Any = {"lw": 0, "rasterized": heights.size > _MOST_VECTOR_POINTS}
    outlined: Any = {"edgecolors": "black", "lw": 0.4, "zorder": 3}
    for t, tau in enumerate(found.indexes["tau"]):
        colour = colours(taus)[taus.index(tau)]
        below, above = (_visible(places, heights[t], which) for which in (~passes[t], passes[t]))
        shades = np.array([colour, 0.45 * colour + 0.55])[axis.is_odd[below].astype(int)]
        opacity = 0.5 if len(heights) > 1 or not axis.ticks else 1
        ax.scatter(places[below], heights[t, below], size, shades, alpha=opacity, **faint)
        points = ax.scatter(places[above], heights[t, above], large, color=colour, **outlined)
        points.set_rasterized(len(above) > _MOST_VECTOR_POINTS / 10)
        threshold = _threshold(p_value[t], adjusted[t], alpha)
        ax.axhline(-np.log10(threshold), color=colour, ls="--", lw=1)
    ax.set_ylim(0, 1.12 * max(ax.get_ylim()[1], 1))
    title = axis.label(ax) if axis.ticks else "candidate, in column order"
    if len(names) > 25 or axis.ticks:
        _name_the_strongest(ax, names, places, np.where(passes, heights, 0).max(axis=0))
    else:
        ticks = [shorten(name, 16) for name in names]
        ax.set_xticks(places, ticks, rotation=90, parse_math=False, fontsize="small")
    finish(ax, title, "-log10 p")


def _visible(x: Floats, y: Floats, marked: Mask) -> Ints:
    """Return the positions of the ``marked`` points. Of very many, one stands for each cell."""
    at = np.flatnonzero(marked & np.isfinite(y))
    if len(at) <= _MOST_VECTOR_POINTS:
        return at
    at = at[np.argsort(-y[at], kind="stable")]
    across, up = (
        np.round((values - values.min()) / (np.ptp(values) or 1) * cells)
        for values, cells in zip((x[at], y[at]), _GRID, strict=True)
    )
    return at[np.unique(across * (_GRID[1] + 1) + up, return_index=True)[1]]


def _qq(ax: Axes, taus: list[Any], found: xr.Dataset) -> None:
    """Draw each tau's ordered p-values against uniform ones, under their inflation."""
    found = found.transpose("tau", ...)
    is_tested = found["df"].to_numpy() > 0 if "df" in found else found["p_value"].notnull()
    for tau, heights, marks in zip(
        found.indexes["tau"], minus_log10_p(found), is_tested, strict=True
    ):
        observed = -np.sort(-heights[marks])
        expected = -np.log10((np.arange(len(observed)) + 0.5) / max(len(observed), 1))
        at = _visible(expected, observed, np.ones(len(observed), dtype=bool))
        colour = colours(taus)[taus.index(tau)]
        ax.scatter(expected[at], observed[at], 6, color=colour, lw=0, rasterized=len(at) > 1000)
    ax.axline((0, 0), slope=1, color=GREY, lw=1, zorder=0.5)
    ax.set_xlim(0, 1.05 * max(np.log10(2 * found.sizes["feature"]), 1))
    if inflation := _inflation(found):
        if found.sizes["tau"] == 1:
            inflation = f"{found['inflation'].max():.2f}"
        elif found.sizes["tau"] > _MOST_ROWS:
            inflation = f"{found['inflation'].min():.2f} to {found['inflation'].max():.2f}"
        ax.set_title(f"inflation {inflation}".replace(", ", ",\n"), fontsize="small", loc="center")
    finish(ax, "expected -log10 p")


def _threshold(p_value: Floats, adjusted: Floats, alpha: float) -> float:
    """Return about the p-value at which the adjusted one is ``alpha``.

    The adjustment goes by the statistic, and one statistic can have a larger p-value in a rare
    column than in a normal one. So the line is a guide, and the outlined points are the verdict.
    """
    usable = np.flatnonzero((adjusted > 0.002) & (adjusted < 0.95) & (p_value > 0))
    if not len(usable):
        return alpha / len(p_value)
    # The candidates nearest the level show how many independent tests the family is worth.
    near = usable[np.argsort(np.abs(np.log(adjusted[usable] / alpha)))[:3]]
    worth = np.median(np.log1p(-adjusted[near]) / np.log1p(-p_value[near]))
    return float(-np.expm1(np.log1p(-alpha) / max(worth, 1)))


def _name_the_strongest(ax: Axes, names: Floats, places: Floats, heights: Floats) -> None:
    """Label the highest points that pass, leaving out any label that would cover another."""
    placed: list[tuple[float, float]] = []
    shares, order = (places - places.min()) / (np.ptp(places) or 1), np.argsort(-heights)
    order = order[: np.count_nonzero(heights)]
    if len(names) > 1000:  # neighbours make a peak, which is named by its top
        order = order[np.sort(np.unique(np.round(50 * shares[order]), return_index=True)[1])]
    for j in order[:_MOST_NAMES].tolist():
        across, up = shares[j], heights[j] / ax.get_ylim()[1]
        if all(abs(across - x) > 0.2 or abs(up - y) > 0.07 for x, y in placed):
            placed.append((across, up))
            side, shift = ("left", 5) if across < 0.75 else ("right", -5)
            text, point = shorten(str(names[j]), 22), (places[j], heights[j])
            label = ax.annotate(text, point, (shift, 0), textcoords="offset points")
            label.set(fontsize="x-small", parse_math=False, ha=side, va="center", in_layout=False)
