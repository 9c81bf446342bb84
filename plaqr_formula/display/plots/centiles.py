"""The fan of fitted quantiles along one variable, over the data: a centile chart."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...core.arrays import Floats, Ints
from ...core.tolerances import ROUNDING
from ...design.code.names import encode, in_c
from ...design.curves import Spline
from ...design.factor_terms import factors_of
from ...errors import PlaqrError, listing, suggest
from ...estimation.record import Record
from ...formula.literals import refuse
from ...inference.quantiles import quantile_intervals
from ...inference.refit import Inference
from ...tables.table import Table
from ...tables.times import from_days, shown, to_days
from ...tables.values import is_numeric
from ..text_table import shorten
from .by_curve import shown_taus
from .original_scale import undone
from .style import HEIGHT, Canvas, canvas_for, colours, finish, panels, placed, tau_legend

_MOST_POINTS, _MOST_PANELS, _MOST_HELD = 3000, 12, 4
_MOST_LABELS, _LABEL_HEIGHT = 12, 0.045  # of the axes


@dataclass(frozen=True)
class Fan:
    """What one panel shows.

    Attributes
    ----------
    variable, rows
        The column along the axis, and the positions of the rows that are drawn.
    held
        The value of each other variable of the model.
    named
        Those that the title names first, and those that it leaves out.
    """

    variable: str
    rows: Ints
    held: dict[str, Any]
    named: tuple[list[str], list[str]]


@dataclass(frozen=True)
class Look:
    """How every panel is drawn.

    Attributes
    ----------
    adjust, original_scale, level
        As in `Plots.fan`.
    inference
        With it, each line gets a band at that level.
    """

    adjust: bool = True
    original_scale: bool = False
    level: float | None = None
    inference: Inference | None = None


def plan_fans(record: Record, variable: str, by: str | None, at: Any, *, one: bool) -> list[Fan]:
    """Return the panels of a fit's chart. ``variable``, ``by`` and ``at`` are as in `Plots.fan`.

    Unless only ``one`` panel can be drawn, a factor that has a curve of the variable for each of
    its levels is the default for ``by``.
    """
    (table, rows), blueprint = record.data("plot.fan()"), record.blueprint
    names = record.predictor.variables
    if at is not None and not isinstance(at, Mapping):
        raise refuse("at", "a dict of values, as in at={'sex': 'F'}", at)
    at = dict(at or {})
    _check_names(table, names, variable, by, at)
    # Each level of these has a curve of its own, which says nothing of the other levels' rows.
    separate, random = [], []
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        read = blueprint.variables(np.array([span.start]), offsets=False)
        random += read if curve.takes_new_levels else []
        if isinstance(curve, Spline) and curve.levels and curve.by_source and variable in read:
            by_term = factors_of(blueprint.inputs.codings[curve.by_source].term)
            plain = in_c(code for code, _ in by_term) or [by_term[0][0]]
            separate += [name for name in read if encode(name) in plain]
    rows = rows[~np.isnan(blueprint.measured(table, rows, variable))]
    held = {name: _typical(table.column(name).iloc[rows]) for name in names if name != variable}
    dates = {name: zone for name, zone in blueprint.inputs.dates.items() if name in held}
    for name, zone in dates.items():
        days = np.nanquantile(blueprint.measured(table, rows, name), [0.5], method="lower")
        days = to_days([at[name]], name, zone, is_typed=True) if name in at else days
        (at if name in at else held)[name] = from_days(days, zone)[0]
    unseen = [name for name in random if name in held and name not in (*at, by)]
    for name in unseen:  # a level that the model has not seen has no intercept of its own
        held[name] = _new_level(table.column(name))
    held |= at
    free = [n for n in separate if n not in at and table.column(n).nunique() <= _MOST_PANELS]
    by = free[0] if by is None and free and not one else by
    for name in held.keys() - {by, *dates}:
        is_level = name in at and (name in random or not is_numeric(table.column(name)))
        if name in separate or is_level:
            is_held = table.column(name).iloc[rows] == held[name]
            rows = rows[is_held.to_numpy(bool, na_value=False)]
            if not len(rows):
                raise PlaqrError(
                    f"No row has {name}={held[name]!r} together with the other levels that are "
                    f"held. Choose from {listing(list(table.column(name).dropna().unique()))}."
                )
    first = [name for name in dict.fromkeys([by, *at, *separate]) if name is not None]
    fan = Fan(variable, rows, held, (first, unseen))
    if by is None:
        return [fan]
    codes, levels = pd.factorize(table.column(by).iloc[rows], sort=True)
    if not 0 < len(levels) <= _MOST_PANELS:
        raise PlaqrError(
            f"by={by} has {len(levels):,} levels, and at most {_MOST_PANELS} get panels. Choose a "
            f"factor with fewer, or draw one value with at={{{by!r}: ...}}."
        )
    return [
        replace(fan, rows=rows[codes == code], held={**held, by: level})
        for code, level in enumerate(levels)
    ]


def _check_names(
    table: Table, used: list[str], variable: str, by: str | None, at: dict[str, Any]
) -> None:
    """Refuse a ``variable``, ``by`` or ``at`` that does not suit a model of ``used`` columns."""
    for name in (variable, *([] if by is None else [by]), *at):
        if name not in table.position:
            raise PlaqrError(
                f"The data has no column {name!r}.{suggest(str(name), table.names)} The model "
                f"uses {listing(used)}."
            )
    if by == variable or variable in at or by in at:
        raise PlaqrError("The variable, by and at must name different columns. Remove the repeat.")
    for name, value in at.items():
        is_number = isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value)
        if not pd.api.types.is_scalar(value) or (is_numeric(table.column(name)) and not is_number):
            raise refuse(f"In at, {name}", "one value of that column's kind", value)
    if unused := [name for name in at if name not in used]:
        raise PlaqrError(
            f"The fit does not use {listing(unused)}, so at= cannot move its curves. It uses "
            f"{listing(used)}."
        )


def _typical(column: pd.Series[Any]) -> Any:
    """Return a median or mode that occurs in the column, so that it is valid as a level too."""
    values = column.dropna()
    return values.sort_values().iloc[len(values) // 2] if is_numeric(values) else values.mode()[0]


def _new_level(column: pd.Series[Any]) -> Any:
    """Return a value that a column does not hold."""
    return float(column.max()) + 1 if is_numeric(column) else "\0"


def fan(record: Record, plan: Fan, look: Look, canvas: Canvas, *, legend: bool = True) -> Axes:
    """Draw one panel, ``plan``, of a fit on ``canvas``, with or without a ``legend``."""
    table, blueprint, rows = record.data("plot.fan()").table, record.blueprint, plan.rows
    z = blueprint.measured(table, rows, plan.variable)
    zone = blueprint.inputs.dates.get(plan.variable)

    back, label = undone(record) if look.original_scale else (np.asarray, blueprint.response)

    def rows_at(values: Floats) -> tuple[Table, Ints]:
        along = values if zone is None else from_days(values, zone)
        frame = pd.DataFrame({**plan.held, plan.variable: along}, pd.RangeIndex(len(values)))
        return Table(frame), np.arange(len(values))

    def predict(values: Floats, *, strict: bool = False) -> Floats:
        return record.predictor.predict(*rows_at(values), strict=strict)

    grid, is_discrete = np.unique(z), table.column(plan.variable).nunique() <= 12
    # A variable with few values may be a factor's levels, so it is predicted only at those.
    grid = grid if is_discrete or len(grid) == 1 else np.linspace(grid[0], grid[-1], 200)
    if plan.named[0]:
        predict(grid[:1], strict=True)  # refuses an unknown level, and warns of extrapolation
    dots = np.random.default_rng(0).permutation(len(rows))[:_MOST_POINTS]
    y = blueprint.recorded(table, rows[dots], record.recipe.code)
    end = record.audit.last_seen
    # The shift is the effect of the other terms at the tau that is nearest the median.
    if look.adjust and plan.held:
        middle = shown_taus(record, 1)[0]
        shift = (predict(z[dots]) - record.predictor.predict(table, rows[dots]))[:, middle]
        if np.abs(shift).max() > ROUNDING * np.ptp(y):
            y, label, end = y + shift, f"{shorten(label, 32)}, adjusted", None  # it moves too
    ax = canvas(HEIGHT)
    x = placed(shown(grid, zone), ax.xaxis)
    keys = _scatter(ax, record, rows[dots], placed(shown(z[dots], zone)), back(y))
    if end is not None and blueprint.event is not None:
        name = "end of follow-up" if blueprint.event.sign > 0 else "detection limit"
        keys += [ax.axhline(back(np.array(end)).item(), color="0.3", lw=0.8, ls=":", label=name)]
    lines, title = back(predict(grid)).T, _held_text(plan)
    for line, colour in zip(lines, colours(record.taus), strict=True):
        ax.plot(x, line, color=colour, lw=2, marker="o" if len(grid) == 1 else None)
    if look.inference is not None and look.level is not None:
        _, *ends = quantile_intervals(look.inference, *rows_at(grid), look.level, strict=False)
        for low, high, colour in zip(*(back(e).T for e in ends), colours(record.taus), strict=True):
            ax.fill_between(x, low, high, color=colour, alpha=0.3, lw=0)
        title += [f"{100 * look.level:g}% bands" + " of the free fit" * bool(record.constraint)]
    if record.loss.fits_quantiles and len(lines) <= _MOST_LABELS:
        _label_centiles(ax, record.taus, x[-1], lines[:, -1])
    if len(dots) < len(rows):
        title += [f"{len(dots):,} of {len(rows):,} rows, at random"]
    ax.set_title("\n".join(title), fontsize="small", parse_math=False)
    if legend:
        tau_legend(ax, record.taus, keys)
    return finish(ax, plan.variable, label)


def _scatter(ax: Axes, record: Record, rows: Ints, x: Floats, y: Floats) -> list[Line2D]:
    """Draw some training rows, and return any key. A censored one points to where it lies."""
    sides = record.blueprint.censored(record.data("plot.fan()").table, rows, record.recipe.code)
    ax.scatter(x[sides == 0], y[sides == 0], 8, color="0.6", alpha=0.6, lw=0)
    if not sides.any():
        return []
    marker, at = "^" if sides.sum() > 0 else "v", sides != 0
    ax.scatter(x[at], y[at], 12, "none", marker=marker, edgecolors="0.45", lw=0.5)
    return [Line2D([], [], color="0.45", ls="", marker=marker, mfc="none", label="censored")]


def _label_centiles(ax: Axes, taus: list[float], x: float, ends: Floats) -> None:
    """Write each centile beside the end of its line, at ``x``, and move close labels apart."""
    order = np.argsort(ends, kind="stable")[: np.isfinite(ends).sum()]
    room = _LABEL_HEIGHT * np.ptp(ax.get_ylim()) * np.arange(len(order))
    heights = scipy.optimize.isotonic_regression(ends[order] - room).x + room
    for t, height, colour in zip(order, heights, colours(taus)[order], strict=True):
        number = f"{100 * taus[t]:g}"
        is_regular = "." not in number and not number.startswith("1", len(number) - 2, -1)
        suffix = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th") if is_regular else "th"
        style: Any = {"color": 0.8 * colour[:3], "fontsize": "x-small", "va": "center"}
        ax.annotate(number + suffix, (x, height), (3, 0), textcoords="offset points", **style)
    ax.margins(x=0.1)


def _held_text(plan: Fan) -> list[str]:
    """Return the lines of a title that gives the values that are held."""
    first, hidden = plan.named
    names = [name for name in dict.fromkeys([*first, *plan.held]) if name not in hidden]
    listed = names[: max(_MOST_HELD, len(first))]
    values = (plan.held[name] for name in listed)
    values = (str(v).split(" 00:00:00")[0] if isinstance(v, pd.Timestamp) else v for v in values)
    texts = (f"{v:.5g}" if isinstance(v, float) else shorten(str(v), 16) for v in values)
    parts = [f"{shorten(name, 16)}={text}" for name, text in zip(listed, texts, strict=True)]
    parts += [f"re({shorten(name, 16)})=0" for name in hidden]
    parts += [f"{len(names) - len(listed):,} more at typical values"] * (len(names) > len(listed))
    return textwrap.wrap(", ".join(parts), 46)


def fans(record: Record, plans: list[Fan], look: Look) -> Axes:
    """Draw each of a fit's ``plans`` as `fan` does, on one figure. Return the first panel."""
    across = 2 if len(plans) == 4 else min(len(plans), 3)
    axes = panels(len(plans), across)
    for at, (plan, ax) in enumerate(zip(plans, axes, strict=True)):
        fan(record, plan, look, canvas_for(ax), legend=at == across - 1)
        if at % across:
            ax.set_ylabel("")
    return axes[0]
