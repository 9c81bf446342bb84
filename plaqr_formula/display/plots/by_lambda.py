"""Plots along lambda."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ...estimation.fitted_path import FittedPath
from ...estimation.record import Record
from ..describe import by_importance
from ..text_table import shorten
from .style import GREY, HEIGHT, Canvas, colours, finish, say, tau_legend, tau_position

_LAMBDA = "\N{GREEK SMALL LETTER LAMDA}"
_BLENDED = "A blend has no lambda. Its summary gives the weights of its members."
_MOST_LINES = 30  # of a dense fit, and of those that are drawn as vectors


def _ticks_per_decade(largest: float, least: float) -> tuple[float, ...]:
    """Return the multiples of each power of ten that get a tick: more, the shorter the axis."""
    if largest < 8 * least:
        return (1, 1.5, 2, 3, 5, 7)
    if largest < 300 * least:
        return (1, 2, 5)
    return (1,)


def _lambda_axis(ax: Axes, fits: FittedPath) -> None:
    """Make the x axis fall from left to right, on a log scale unless the path reaches 0."""
    lams = fits.lams[~np.isnan(fits.stats["loss"]).all(axis=0)]
    if lams[-1] > 0:
        if len(lams) == 1:
            # Around a single value, matplotlib's own limits on a log scale may have no width.
            ax.set_xlim(lams[0] / 2, lams[0] * 2)
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=_ticks_per_decade(lams[0], lams[-1])))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_inverted(True)


def path(record: Record, tau: float | None, canvas: Canvas) -> Axes:
    """Draw the penalized coefficients per SD against lambda, at ``tau`` or with None at all taus.

    The selected ones are bold, and are named where there is room.
    """
    shown = range(len(record.taus)) if tau is None else [tau_position(record.taus, tau)]
    ax, fits, features = canvas(HEIGHT), record.path, record.blueprint.features
    if not record.is_penalized:
        return say(ax, "Nothing is penalized, so there is no path.")
    if fits.blend is not None:
        return say(ax, _BLENDED)
    # A feature is named at the chosen lambda of the tau where its coefficient is largest.
    label_points: dict[int, tuple[float, float]] = {}
    marker, is_cut, selected = "o" if len(fits.lams) == 1 else "", False, record.selected()
    styles: Any = {"lw": 0.5, "alpha": 0.25}, {"lw": 0.8 if record.is_dense else 1.5}
    for t in shown:
        colour, chosen, first = colours(record.taus)[t], fits.chosen[t], t * len(fits.lams)
        lams = fits.lams[: (~np.isnan(fits.stats["loss"][t])).sum()]
        block = fits.coefs[first : first + len(lams)]
        # The indices of a sparse block are the columns that are nonzero somewhere on the path.
        used = np.unique(block.indices)
        used = used[fits.penalized[used] & (used < len(features))]
        values = block[:, used].toarray() * fits.sd[used]
        if record.is_dense and len(used) > _MOST_LINES:  # more would be one blot
            largest = np.argsort(-np.abs(values[chosen]), kind="stable")[:_MOST_LINES]
            used, values, is_cut = used[largest], values[:, largest], True
        for is_bold, style in enumerate(styles):
            if (which := selected[t, used] == is_bold).any():
                is_many = bool(which.sum() > _MOST_LINES)  # as an image, they keep a file small
                ax.plot(
                    lams, values[:, which], color=colour, marker=marker, rasterized=is_many, **style
                )
        ax.axvline(lams[chosen], color=colour, ls="--", lw=1)
        for j, value in zip(used.tolist(), values[chosen], strict=True):
            if abs(value) > abs(label_points.get(j, (0, 0))[1]):
                label_points[j] = lams[chosen], value
    if is_cut:
        ax.set_title(f"The {_MOST_LINES} largest at each quantile", loc="right", fontsize="small")
    ax.axhline(0, color=GREY, lw=0.8)
    _lambda_axis(ax, fits)
    # A name is left out if it would come within 7% of the axes' height of a more important one.
    taken: list[float] = []
    for j in (j for j in by_importance(record).tolist() if j in label_points):
        if all(abs(label_points[j][1] - y) > 0.07 * np.ptp(ax.get_ylim()) for y in taken):
            taken.append(label_points[j][1])
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
            label = shorten(features[j], 22)
            above = {"xytext": (0, 4), "textcoords": "offset points"}
            text = ax.annotate(label, label_points[j], fontsize="x-small", bbox=box, **above)  # type: ignore[arg-type]
            ax.plot(*label_points[j], "k.", ms=4, zorder=4)
            text.set(parse_math=False, in_layout=False, ha="center", va="bottom")
    tau_legend(ax, record.taus)
    return finish(ax, f"{_LAMBDA} (dashed: chosen)", "coefficient per SD")


def criterion(record: Record, canvas: Canvas) -> Axes:
    """Draw each tau's criterion against lambda, and mark the choice."""
    ax, options, fits = canvas(HEIGHT), record.recipe.options, record.path
    if not record.has_lambda:
        return say(ax, "Nothing is penalized, so there is no lambda to choose.")
    if fits.blend is not None:
        return say(ax, _BLENDED)
    values = fits.stats["criterion"]
    # The taus' criteria differ far more than each varies, so each is drawn above its own minimum.
    if len(values) > 1:
        values = values - np.nanmin(values, axis=1, keepdims=True)
    for t, (colour, at) in enumerate(zip(colours(record.taus), fits.chosen, strict=True)):
        ax.plot(fits.lams, values[t], color=colour)
        ax.plot(fits.lams[at], values[t, at], "o", color=colour, mec="black", ms=7, zorder=3)
        if "criterion_se" in fits.stats and len(values) <= 3:
            error = fits.stats["criterion_se"][t]
            low, high = values[t] - error, values[t] + error
            ax.fill_between(fits.lams, low, high, color=colour, alpha=0.15, lw=0)
    _lambda_axis(ax, fits)
    tau_legend(ax, record.taus)
    name = "cross-validated loss" if options.path.rule.cross_validates else options.select
    above = " above its minimum" if len(values) > 1 else ""
    return finish(ax, f"{_LAMBDA} (dot: chosen)", name + above)
