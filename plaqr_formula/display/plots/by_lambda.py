"""Plots along lambda."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ...errors import PlaqrError
from ...estimation.record import Record
from ..describe import by_importance
from ..text_table import shorten
from .style import GREY, HEIGHT, Canvas, colours, finish, say, tau_legend

_LAMBDA = "\N{GREEK SMALL LETTER LAMDA}"


def _lambda_axis(ax: Axes, fitted: Record) -> None:
    lams = fitted.lams[~np.isnan(fitted.stats["loss"]).all(axis=0)]
    if lams[-1] > 0:
        ax.set_xscale("log")
        dense = (1, 1.5, 2, 3, 5, 7) if lams[0] < 8 * lams[-1] else (1, 2, 5)
        ax.xaxis.set_major_locator(LogLocator(subs=dense if lams[0] < 300 * lams[-1] else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_inverted(True)


def path(fitted: Record, tau: float | None, canvas: Canvas) -> Axes:
    """Draw each penalized coefficient along the path, the selected ones in bold."""
    if tau is not None and tau not in fitted.taus:
        raise PlaqrError(f"tau={tau!r} was not fitted. Choose from {fitted.taus}.")
    ax, size, features = canvas(HEIGHT), len(fitted.lams), fitted.blueprint.features
    if fitted.recipe.options.penalty == "none" or not fitted.penalized.any():
        return say(ax, "Nothing is penalized, so there is no path.")
    ends: dict[int, tuple[float, float]] = {}
    marker = "o" if size == 1 else ""
    for t, (colour, selected) in enumerate(zip(colours(fitted), fitted.selected(), strict=True)):
        if tau is not None and fitted.taus[t] != tau:
            continue
        fits = int((~np.isnan(fitted.stats["loss"][t])).sum())
        block, lams = fitted.coefs[t * size : t * size + fits], fitted.lams[:fits]
        used = np.unique(block.indices)
        used = used[fitted.penalized[used] & (used < len(features))]
        values = block[:, used].toarray() * fitted.spread[used]
        for bold, style in ((False, {"lw": 0.5, "alpha": 0.25}), (True, {"lw": 1.5})):
            if (which := selected[used] == bold).any():
                ax.plot(lams, values[:, which], color=colour, marker=marker, **style)  # type: ignore[arg-type]
        ax.axvline(lams[fitted.chosen[t]], color=colour, ls="--", lw=1)
        for j, value in zip(used.tolist(), values[fitted.chosen[t]], strict=True):
            if abs(value) > abs(ends.get(j, (0, 0))[1]):
                ends[j] = lams[fitted.chosen[t]], value
    ax.axhline(0, color=GREY, lw=0.8)
    _lambda_axis(ax, fitted)
    placed: list[float] = []
    for j in (j for j in by_importance(fitted).tolist() if j in ends):
        if all(abs(ends[j][1] - other) > 0.07 * np.ptp(ax.get_ylim()) for other in placed):
            placed.append(ends[j][1])
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
            label, above = (
                shorten(features[j], 22),
                {"xytext": (0, 4), "textcoords": "offset points"},
            )
            text = ax.annotate(label, ends[j], fontsize="x-small", bbox=box, **above)  # type: ignore[arg-type]
            ax.plot(*ends[j], "k.", ms=4, zorder=4)
            text.set(parse_math=False, in_layout=False, ha="center", va="bottom")
    tau_legend(ax, fitted)
    return finish(ax, f"{_LAMBDA} (dashed: chosen)", "coefficient per SD")


def criterion(fitted: Record, canvas: Canvas) -> Axes:
    """Draw each tau's criterion above its own minimum, and mark the choice."""
    ax, options = canvas(HEIGHT), fitted.recipe.options
    if options.penalty == "none":
        return say(ax, "Nothing is penalized, so there is no lambda to choose.")
    values = fitted.stats["criterion"]
    if len(values) > 1:  # their levels differ by far more than they vary
        values = values - np.nanmin(values, axis=1, keepdims=True)
    for t, (colour, at) in enumerate(zip(colours(fitted), fitted.chosen, strict=True)):
        ax.plot(fitted.lams, values[t], color=colour)
        ax.plot(fitted.lams[at], values[t, at], "o", color=colour, mec="black", ms=7, zorder=3)
        if "criterion_se" in fitted.stats and len(values) <= 3:
            error = fitted.stats["criterion_se"][t]
            low, high = values[t] - error, values[t] + error
            ax.fill_between(fitted.lams, low, high, color=colour, alpha=0.15, lw=0)
    _lambda_axis(ax, fitted)
    tau_legend(ax, fitted)
    name = "cross-validated loss" if options.cross_validated else options.select
    above = " above its minimum" if len(values) > 1 else ""
    return finish(ax, f"{_LAMBDA} (dot: chosen)", name + above)
