"""The training rows with some variables set, and what the design's columns then become."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, listing
from ..formula.recipe import UserCode
from ..tables.table import Table
from ..tables.times import from_days
from .blueprint import Blueprint
from .code.algebra import columns_of
from .code.frames import frame_for
from .code.names import columns_in

# For each variable, one value for all rows or an array with one for each.
Settings = Mapping[str, Any]

_DAY = pd.Timedelta(days=1)
_DATE_RESOLUTION = 4e-11  # in days: a curve reads dates to the microsecond, with rounding
_FIRST_STEP = 1e-4  # in standard deviations
_SLOPE_TOLERANCE = 1e-7
_LEAST_JUMP = 1e-3  # as a share of a column's range


def with_values(table: Table, rows: Ints, names: Iterable[str], settings: Settings) -> Table:
    """Return some ``rows`` of the columns ``names``, with the ``settings`` in place of the data.

    No other column is read, so a wide matrix is never copied.
    """
    columns = {}
    for name in dict.fromkeys([*names, *settings]):
        column = table.column(name).iloc[rows].reset_index(drop=True)
        if name in settings and np.ndim(value := settings[name]):
            column = pd.Series(value)
        elif name in settings:
            is_level = isinstance(column.dtype, pd.CategoricalDtype) and value in column.array
            column = pd.Series(value, column.index, column.dtype if is_level else None)
        columns[name] = column
    return Table(pd.DataFrame(columns, index=pd.RangeIndex(len(rows))))


def filled(blueprint: Blueprint, table: Table, rows: Ints, name: str) -> pd.Series[Any]:
    """Return some ``rows`` of a column, with the gaps filled as they were for the fit."""
    if name in blueprint.inputs.dates and table.column(name).dtype.kind != "M":  # as in text
        days = blueprint.measured(table, rows, name)
        return pd.Series(from_days(days, blueprint.inputs.dates[name]))
    column = table.column(name).iloc[rows].reset_index(drop=True)
    if name in blueprint.medians and column.isna().any():
        return pd.Series(np.where(column.isna(), blueprint.medians[name], column.astype(object)))
    return column


@dataclass(frozen=True)
class Reach:
    """The part of a design that one variable enters.

    Attributes
    ----------
    blueprint, code
        The design, and the user's functions.
    variable
        The name of a column of the data.
    """

    blueprint: Blueprint
    code: UserCode
    variable: str

    @cached_property
    def columns(self) -> Ints:
        """The design's columns that read the variable."""
        return self.blueprint.columns_reading(self.variable)

    @cached_property
    def names(self) -> list[str]:
        """The data's columns behind those, and behind the offsets."""
        return self.blueprint.variables(self.columns)

    def values(self, table: Table, rows: Ints, settings: Settings) -> Floats:
        """Return the (row, column) values under some settings. The last is the offset."""
        table, rows = with_values(table, rows, self.names, settings), np.arange(len(rows))
        matrix = self.blueprint.matrix(table, rows, self.columns, self.code)
        offset = self.blueprint.offset(table, rows, self.code)
        return np.column_stack([matrix, offset])

    def require_row_by_row(self, table: Table, rows: Ints) -> None:
        """Refuse a term such as ``I(x - x.mean())``, which setting a variable would redefine."""
        blueprint, names = self.blueprint, set(self.names)
        for part in (blueprint.linear, blueprint.inputs):
            terms = [c.term for c in part.codings if names.issuperset(columns_of(c.term))]
            if part is blueprint.linear:
                terms = [term for term in terms if self.variable in columns_of(term)]
            frame = frame_for(terms, table, rows, blueprint.medians, part)
            if found := part.reading_other_rows(terms, frame, self.code):
                raise PlaqrError(
                    f"{listing(found)} depends on other rows, so it has no meaning once "
                    f"{self.variable!r} is set. Use center() or scale(), or compute the column "
                    "beforehand."
                )

    @property
    def _is_in_code(self) -> bool:
        """Whether some factor computes with the variable. Lines and curves of it never jump."""
        codings = self.blueprint.linear.codings + self.blueprint.inputs.codings
        codes = (code for coding in codings for code, kind in coding.term if kind == "python")
        return any(self.variable in columns_in(code) for code in codes)

    def steps(self, table: Table, rows: Ints, settings: Settings) -> tuple[Any, Any, Floats]:
        """Return values of the variable on either side of each row's, and the distance between.

        They are so close that the difference quotient of every column is its slope. They stay
        within the data's range, outside which a term may be undefined. Dates count in days.
        """
        column = filled(self.blueprint, table, rows, self.variable)
        origin = column.min() if column.dtype.kind in "mM" else None

        def number(values: Any) -> Floats:
            return np.asarray(values if origin is None else (values - origin) / _DAY, dtype=float)

        def value(z: Floats) -> Any:
            return z if origin is None else origin + pd.to_timedelta(z, "D")

        def at(which: Ints, *ends: Floats) -> list[Floats]:
            changed = {**settings, self.variable: value(np.concatenate(ends))}
            return np.split(self.values(table, np.tile(rows[which], len(ends)), changed), len(ends))

        seen = number(column)
        x = np.broadcast_to(number(settings.get(self.variable, column)), seen.shape)
        size = self._require_no_jump(at, seen)
        step, unsettled = np.full(len(x), _FIRST_STEP * seen.std()), np.arange(len(x))
        previous: Any = np.nan
        least, most = np.minimum(x, seen.min()), np.maximum(x, seen.max())
        for _ in range(40):
            low, high = np.maximum(x - step, least), np.minimum(x + step, most)
            width = number(value(high)) - number(value(low))
            before, after = at(unsettled, low[unsettled], high[unsettled])
            with np.errstate(all="ignore"):
                slope = (after - before) / width[unsettled, None]
                rounding = 8 * np.spacing(np.abs(after)) / width[unsettled, None]
                coarse = 0.0 if origin is None else _DATE_RESOLUTION / width[unsettled, None]
            allowed = (_SLOPE_TOLERANCE + coarse) * (np.abs(slope) + size / seen.std()) + rounding
            is_open = ~(np.abs(slope - previous) <= allowed).all(axis=1)
            if not is_open.any():
                return value(low), value(high), width
            unsettled, previous = unsettled[is_open], slope[is_open]
            step[unsettled] /= 8
        raise self._no_slope(f"a term has no finite slope at {value(x[unsettled])[0]}")

    def _require_no_jump(self, at: Any, x: Floats) -> Floats:
        """Refuse a column that jumps along the variable, and return the range of each.

        ``at`` gives some rows' columns at some values, and ``x`` holds the variable. Each stretch
        between its quantiles is halved repeatedly, towards the greater change. A jump stays large.
        """
        edges = np.unique(np.quantile(x, np.linspace(0, 1, 21)))
        if len(edges) < 2:
            raise self._no_slope("it is constant")
        stretch = np.tile(np.arange(len(edges) - 1), 50)  # each beside many values of the others
        which = np.random.default_rng(0).integers(len(x), size=len(stretch))
        low, high = edges[stretch], edges[stretch + 1]
        left, right = at(which, low, high)
        size = np.nan_to_num(np.fmax.reduce([*left, *right]) - np.fmin.reduce([*left, *right]))
        unit = np.where(size > 0, size, 1)
        for _ in range(200):
            change = np.nan_to_num(np.abs(right - left) / unit)
            is_large = change.max(axis=1) > _LEAST_JUMP
            if not (is_large.any() and self._is_in_code):
                return size
            which, low, high, left, right = (a[is_large] for a in (which, low, high, left, right))
            (middle,) = at(which, centre := (low + high) / 2)
            if ((centre == low) | (centre == high)).any():
                break
            lower, upper = (np.nan_to_num(abs(end - middle) / unit) for end in (left, right))
            is_left = lower.max(axis=1) > upper.max(axis=1)
            high[is_left], right[is_left] = centre[is_left], middle[is_left]
            low[~is_left], left[~is_left] = centre[~is_left], middle[~is_left]
        names = [*(self.blueprint.labels[j] for j in self.columns), "the offset"]
        raise self._no_slope(f"{names[change.max(axis=0).argmax()]} moves in steps")

    def _no_slope(self, cause: str) -> PlaqrError:
        return PlaqrError(
            f"{self.variable!r} has no average slope, since {cause}. Give two values to compare, "
            "as in values=[0, 1]."
        )
