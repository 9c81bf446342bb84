"""Plots on the scale of the response."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...design.curves import Curve
from ...errors import PlaqrError, listing, suggest
from ...estimation.record import Record
from ...tables.table import Table
from ...tables.values import is_numeric, numbers
from ..text_table import shorten
from .style import GREY, HEIGHT, Canvas, colours, finish, tau_legend, thinned

_MOST_POINTS = 3000
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 4)))


def smooth(record: Record, curve: Curve, values: xr.Dataset, canvas: Canvas) -> Axes:
    """Draw a ``curve`` of the fit ``record`` at each tau, on ``canvas``.

    ``values`` is its result of `Fit.smooth`, with or without bands. A rug is added if the fit has
    its data.
    """
    ax, z = canvas(HEIGHT), values[values["effect"].dims[-1]].to_numpy()
    # Every array is viewed over (tau, level, point). A curve without a factor has one level.
    shape = len(record.taus), len(curve.transform), len(z)
    arrays = {str(name): array.to_numpy().reshape(shape) for name, array in values.items()}
    varying = "coefficient" in arrays
    line, prefix = (arrays["coefficient"], "coefficient_") if varying else (arrays["effect"], "")
    dashes = list(zip(range(shape[1]), cycle(_DASHES)))
    opacity = min(0.18, 0.5 / (shape[0] * shape[1]))
    for t, colour in enumerate(colours(record)):
        for level, dash in dashes:
            ax.plot(z, line[t, level], color=colour, ls=dash, zorder=3)
            if "lower" in arrays:
                low, high = (arrays[prefix + end][t, level] for end in ("lower", "upper"))
                ax.fill_between(z, low, high, color=colour, alpha=opacity, lw=0)
    ax.axhline(0, color=GREY, lw=0.8)
    if record.table is not None and record.rows is not None:
        rug = record.blueprint.curve_input(curve, record.table, record.rows, record.recipe.code)
        rug = np.unique(rug)
        rug = rug[thinned(len(rug), 500)]
        ax.vlines(rug, 0, 0.025, transform=ax.get_xaxis_transform(), color="0.3", lw=0.5)
    keys = [
        Line2D(
            [],
            [],
            color="0.3",
            ls=dash,
            label=f"{shorten(curve.by_name or '', 12)}={shorten(name, 12)}",
        )
        for name, (_, dash) in zip(curve.level_names or [], dashes, strict=False)
    ]
    tau_legend(ax, record, keys)
    response = record.blueprint.response
    label = f"coefficient of {curve.by_name}" if varying else f"effect on {response}"
    return finish(ax, curve.variable, label)


def fan(record: Record, variable: str, adjust: bool, canvas: Canvas) -> Axes:
    """Draw the quantiles of the fit ``record`` along ``variable``, over the data, on ``canvas``.

    All other variables are held at typical values. With ``adjust``, each point is shifted to where
    it would lie at those values.
    """
    (table, rows), blueprint = record.data("plot.fan()"), record.blueprint
    names = blueprint.variables(record.needed())
    if variable not in table.position:
        raise PlaqrError(
            f"The data has no column {variable!r}.{suggest(variable, table.names)} The model "
            f"uses {listing(names)}."
        )
    others = [name for name in names if name != variable]
    z = numbers(table, variable)[rows]
    rows, z = rows[~np.isnan(z)], z[~np.isnan(z)]
    typical = {name: _typical(table.column(name).iloc[rows]) for name in others}

    def predict(values: np.ndarray) -> np.ndarray:  # type: ignore[type-arg]
        frame = pd.DataFrame({**typical, variable: values}, index=pd.RangeIndex(len(values)))
        return record.predict(Table(frame), np.arange(len(values)))

    grid = np.unique(z)
    # A variable with few values may be a factor's levels, so it is predicted only at those.
    grid = grid if len(grid) <= 12 else np.linspace(grid[0], grid[-1], 200)
    dots = np.random.default_rng(0).permutation(len(rows))[:_MOST_POINTS]
    y, label = blueprint.observed(table, rows[dots], record.recipe.code), blueprint.response
    # The shift is the effect of the other terms at the tau that is nearest the median.
    if adjust and others:
        middle = int(np.abs(np.array(record.loss.as_check_loss().taus) - 0.5).argmin())
        y = y + (predict(z[dots]) - record.predict(table, rows[dots]))[:, middle]
        label = f"{shorten(label, 32)}, adjusted"
    ax = canvas(HEIGHT)
    ax.scatter(z[dots], y, 8, color="0.6", alpha=0.6, lw=0)
    lines = predict(grid).T
    for line, colour in zip(lines, colours(record), strict=True):
        ax.plot(grid, line, color=colour, lw=2)
    if len(dots) < len(rows):
        ax.set_title(f"{len(dots):,} of {len(rows):,} rows, at random", fontsize="small")
    tau_legend(ax, record)
    return finish(ax, variable, label)


def _typical(column: pd.Series) -> object:  # type: ignore[type-arg]
    """Return a median or mode that occurs in the column, so that it is valid as a level too."""
    values = column.dropna()
    return values.sort_values().iloc[len(values) // 2] if is_numeric(values) else values.mode()[0]


def qq(record: Record, points: xr.Dataset, canvas: Canvas) -> Axes:
    """Draw simulated against observed responses."""
    ax, response = canvas(HEIGHT), shorten(record.blueprint.response, 30)
    middle = float(points["observed"].median())
    ax.axline((middle, middle), slope=1, color=GREY, lw=1)
    ax.scatter(points["observed"], points["simulated"], 14, color="0.15", zorder=3)
    return finish(ax, f"observed {response}", f"simulated {response}")
