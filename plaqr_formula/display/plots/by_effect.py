"""The classic plot of quantile regression: each coefficient against tau, with its band."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...core.arrays import Floats, Ints
from ...errors import PlaqrError
from ...estimation.record import Record
from ...results.coefficients import coef_array
from ...results.effects import Effects, least_squares
from ...results.intervals import named_features
from ..text_table import shorten
from .by_feature import effects_of
from .style import HEIGHT, Canvas, along_tau, canvas_for, panels

_MEAN = "#c0392b"
_MOST_LEVELS, _MOST_PANELS, _USUAL_PANELS = 5, 60, 20


def _values(intervals: xr.Dataset, feature: str) -> list[Floats]:
    found = intervals.sel(feature=feature)
    return [found[name].to_numpy() for name in ("estimate", "lower", "upper")]


def draw_estimates(
    ax: Axes, taus: Floats, estimate: Floats, lower: Floats, colour: Any, label: str = ""
) -> None:
    """Join the estimates that have a ``lower`` bound. The others are hollow, and stand alone."""
    is_sound, size = ~np.isnan(lower), 3.5 if len(taus) < 25 else 1.5
    joined = np.where(is_sound, estimate, np.nan)
    ax.plot(taus, joined, "o-", color=colour, lw=1.1, ms=size, label=label)
    ax.plot(taus[~is_sound], estimate[~is_sound], "o", color=colour, mfc="white", ms=size)


def draw_with_band(ax: Axes, taus: Floats, estimate: Floats, lower: Floats, upper: Floats) -> None:
    """Draw one effect against tau, within the band of its intervals."""
    ax.fill_between(taus, lower, upper, color="0.85", lw=0)
    ax.vlines(taus, lower, upper, color="0.6", lw=0.8)  # an interval without neighbours has no band
    draw_estimates(ax, taus, estimate, lower, "0.1")


def _against_tau(ax: Axes, record: Record, title: str) -> Axes:
    ax.set_title(shorten(title, 34), fontsize="medium", parse_math=False)
    return along_tau(ax, record.loss)


def panel(
    record: Record, feature: str, intervals: xr.Dataset, mean: Floats | None, canvas: Canvas
) -> Axes:
    """Draw on ``canvas`` one ``feature`` of the fit ``record``, from its ``intervals``.

    ``mean`` holds any least-squares estimate, with the ends of its interval.
    """
    ax, taus = canvas(HEIGHT), record.loss.as_check_loss().taus
    draw_with_band(ax, np.array(taus), *_values(intervals, feature))
    for value, style in zip([] if mean is None else mean, ("--", ":", ":"), strict=False):
        if np.isfinite(value):
            ax.axhline(value, color=_MEAN, ls=style, lw=1.1)
    return _against_tau(ax, record, feature)


def term_panel(
    record: Record, term: str, columns: Ints, intervals: xr.Dataset, canvas: Canvas
) -> Axes:
    """Draw on ``canvas`` all the ``columns`` of a ``term``, such as a factor, in one panel.

    ``record`` and ``intervals`` are as in `panel`. Of many levels, the clearest are drawn.
    """
    names = [record.blueprint.features[j] for j in columns]
    if len(names) == 1:
        return panel(record, names[0], intervals, None, canvas)
    levels, ax = intervals.sel(feature=names), canvas(HEIGHT)
    clarity = np.nan_to_num(np.abs((levels["estimate"] / levels["se"]).to_numpy())).max(axis=0)
    shown = np.sort(np.argsort(-clarity, kind="stable")[:_MOST_LEVELS])
    taus = np.array(record.loss.as_check_loss().taus)
    for at, name in enumerate(names[j] for j in shown):
        estimate, lower, upper = _values(intervals, name)
        colour, shifted = colormaps["tab10"](at), taus + 0.012 * (at - (len(shown) - 1) / 2)
        ax.vlines(shifted, lower, upper, color=colour, lw=1)
        level = shorten(name.removeprefix(term).removeprefix("[T.").strip("[]"), 12)
        draw_estimates(ax, shifted, estimate, lower, colour, f" {level}")
    title = f"{len(shown)} of {len(names)}" if len(shown) < len(names) else None
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    small: Any = {"title_fontsize": "x-small", "fontsize": "x-small", "handlelength": 0.8}
    legend = ax.legend(title=title, frameon=False, handletextpad=0, **place, **small)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return _against_tau(ax, record, term)


def shown_features(record: Record, features: Any, ax: Axes | None) -> Ints:
    """Return the ``features`` of a fit that get a panel, of which a given ``ax`` holds one."""
    if len(record.loss.quantiles("plot.effects()")) < 2:
        raise PlaqrError(
            "plot.effects() draws across the quantiles, and this fit has one. Refit with "
            "several, as by fit.update(tau=[0.1, 0.25, 0.5, 0.75, 0.9])."
        )
    shown = (
        effects_of(record)[:_USUAL_PANELS] if features is None else named_features(record, features)
    )
    if len(shown) > (_MOST_PANELS if ax is None else 1):
        remedy = f"Name at most {_MOST_PANELS}" if ax is None else "Name one, or leave out ax"
        raise PlaqrError(f"These are {len(shown):,} features, each with a panel. {remedy}.")
    return shown


def grid(record: Record, shown: Ints, found: Effects | None, ax: Axes | None, total: int) -> Axes:
    """Draw a `panel` for each of the features ``shown``, out of a ``total``, on any given ``ax``.

    ``found`` has their bands. Without it, the fit ``record`` is drawn as it is.
    """
    if found is None:
        coef, means = coef_array(record, None).isel(feature=shown), np.full((len(shown), 3), np.nan)
        intervals = xr.Dataset(dict.fromkeys(("estimate", "lower", "upper"), coef))
    else:
        intervals = found.intervals
        means = least_squares(record, shown, found, intervals.attrs["level"])
    across = 2 if len(shown) == 4 else 3 if len(shown) < 10 else 4
    axes = panels(len(shown), across, size=(2.9, 2.4)) if ax is None else [ax]
    if len(shown) < total:
        axes[0].figure.suptitle(f"{len(shown)} of {total:,} features", fontsize="small")
    for name, mean, each in zip(intervals["feature"].to_numpy(), means, axes, strict=True):
        panel(record, name, intervals, mean, canvas_for(each))
    if ax is None and found is None and record.is_penalized:
        axes[0].figure.supxlabel("Penalized estimates, not debiased", fontsize="small")
    if ax is None and found is not None:
        level = f"{100 * intervals.attrs['level']:g}%"
        lines = [
            Line2D([], [], color="0.1", label=f"quantile, {level} band by {found.method.name}"),
            Line2D([], [], color=_MEAN, ls="--", label="least squares"),
        ][: 1 if record.audit.n_censored else 2]
        place: Any = "outside lower center"
        axes[0].figure.legend(handles=lines, loc=place, ncols=2, frameon=False, fontsize="small")
    return axes[0]
