"""Check the arguments of a contrast, and turn them into pairs of settings of the data."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints, Mask
from ..design.code.levels import across_types
from ..design.code.names import encode, in_c
from ..design.counterfactual import Reach, Settings, filled, with_values
from ..errors import PlaqrError, count, listing, suggest, warn
from ..estimation.record import Record
from ..formula.literals import flag, refuse
from ..formula.span import unquote
from ..limits import check_memory
from ..tables.values import is_numeric

SLOPE = "slope"
_MOST_GROUPS = 100  # of a number, which with more values is surely continuous


class Change(NamedTuple):
    """A change from the settings ``before`` to those ``after``, over a ``divisor``.

    For a slope, the divisor and the variable's settings have a value for each training row.
    """

    label: str
    before: Settings
    after: Settings
    divisor: Floats | float


@dataclass(frozen=True)
class Question:
    """What `Fit.contrast` was asked. Answers are arrays over (tau, contrast, group, point).

    Attributes
    ----------
    record, variable
        The fit, and the column of its data that changes.
    labels, pairs
        The name of each contrast, and its values before and after. A slope has no pairs.
    is_pairwise
        Whether the contrasts are to be adjusted for their number.
    by, group
        The levels of each ``by`` variable, and each training row's position among their
        combinations, or -1. Without ``by`` there is one group.
    at
        For each fixed variable its value, or a list of them for a grid.
    is_empty
        Marks the (contrast, group) pairs that get no answer, since the group lacks a level.
    """

    record: Record
    variable: str
    labels: list[str]
    pairs: list[tuple[Any, Any]]
    is_pairwise: bool
    by: dict[str, list[Any]]
    group: Ints
    at: dict[str, Any]
    is_empty: Mask

    @property
    def grid(self) -> dict[str, list[Any]]:
        """The variables of ``at`` that have a list of values."""
        return {name: value for name, value in self.at.items() if isinstance(value, list)}

    @property
    def points(self) -> list[Settings]:
        """The settings at each point of the grid. Without a grid there is one."""
        grid = self.grid
        return [self.at | dict(zip(grid, p, strict=True)) for p in product(*grid.values())]

    def comparisons(self, point: Settings) -> list[Change]:
        """Return each contrast at one of the `points`."""
        record, name = self.record, self.variable
        changes: list[Any] = [(before, after, 1.0) for before, after in self.pairs] or [
            Reach(record.blueprint, record.recipe.code, name).steps(*record.data("This"), point)
        ]
        return [
            Change(label, {**point, name: before}, {**point, name: after}, divisor)
            for label, (before, after, divisor) in zip(self.labels, changes, strict=True)
        ]


def ask(record: Record, variable: Any, values: Any, by: Any, at: Any, pairwise: Any) -> Question:
    """Check the arguments of `Fit.contrast` against the fit ``record``."""
    table, rows = record.data("contrast()")
    name, is_pairwise = _model_variable(record, variable, "variable"), flag("pairwise", pairwise)
    Reach(record.blueprint, record.recipe.code, name).require_row_by_row(table, rows)
    levels, outside = _levels(record, name), list[str]()
    compared = [] if levels is None else _reference_first(record, name, levels)
    if values is not None:
        compared = _checked(record, name, values, "values", outside)
    if (values is not None or levels is not None) and len(compared) < 2:
        raise refuse("values", f"a list of two or more values of {name!r}", values or compared)
    if is_pairwise and not compared:
        raise PlaqrError(f"pairwise=True compares levels, and {name!r} is a number. Give values.")
    if not isinstance(at := {} if at is None else at, Mapping):
        raise refuse("at", "a dict from variables to values, as in {'age': [30, 40]}", at)
    fixed = {}
    for key, value in at.items():
        other = _model_variable(record, key, "at")
        checked = _checked(record, other, value, f"at[{other!r}]", outside)
        fixed[other] = checked if pd.api.types.is_list_like(value) else checked[0]
    if compared and name in fixed:
        raise PlaqrError(f"{name!r} is what changes, so at cannot fix it. Give it in values.")
    groups, group = _groups(record, by)
    if both := [other for other in groups if other in fixed]:
        raise PlaqrError(f"{listing(both)} is in both by and at. Keep it in one.")
    number = math.comb(len(compared), 2) if is_pairwise else max(len(compared) - 1, 1)
    axes = [*groups.values(), *(value for value in fixed.values() if isinstance(value, list))]
    width = len(record.blueprint.columns_reading(name)) + 8 * len(record.taus)
    remedy = "Ask for fewer values, groups or points."
    check_memory("The contrasts", number * math.prod(map(len, axes)), width, remedy, 3)
    pairs = [(compared[0], other) for other in compared[1:]]
    pairs = list(combinations(compared, 2)) if is_pairwise else pairs
    labels = [_label(before, after) for before, after in pairs] or [SLOPE]
    is_empty = _empty_groups(record, name, [] if levels is None else pairs, groups, group)
    is_empty = np.broadcast_to(is_empty, (len(labels), is_empty.shape[1]))
    settings = groups | {k: v if isinstance(v, list) else [v] for k, v in fixed.items()}
    if outside := outside or _beyond_curves(
        record, name, settings | ({name: compared} if compared else {})
    ):
        warn(f"The contrast extrapolates beyond the training data: {'; '.join(outside)}.")
    return Question(record, name, labels, pairs, is_pairwise, groups, group, fixed, is_empty)


def _column_name(record: Record, given: Any, what: str) -> str:
    """Return the name that the argument ``what`` has ``given``, unless it is the response's."""
    if not isinstance(given, str | numbers.Integral):
        raise refuse(what, "the name of a column", given)
    name, blueprint = str(given), record.blueprint
    name = name if name in record.data("This").table.position else unquote(name) or name
    if name in blueprint.response_columns and name not in blueprint.every_variable:
        raise PlaqrError(f"{what} names {name!r}, which is the response. Name a predictor.")
    return name


def _model_variable(record: Record, given: Any, what: str) -> str:
    """Return `_column_name`, unless the model does not read that column."""
    name, known = _column_name(record, given, what), record.blueprint.every_variable
    if name not in known:
        raise PlaqrError(
            f"{name!r} is not a variable of the model.{suggest(name, known)} Name a column of "
            f"the data that the formula reads: {listing(known)}."
        )
    return name


def _column(record: Record, name: str) -> pd.Series[Any]:
    return filled(record.blueprint, *record.data("This"), name).infer_objects()


def _coded_levels(record: Record, name: str) -> list[Any] | None:
    """Return the levels of a variable that is a factor in the formula, in their order there."""
    for part in (record.blueprint.linear, record.blueprint.inputs):
        for code, levels in part.levels.items():
            if encode(name) in (code, *in_c([code])):
                return list(levels)
    return None


def _distinct(record: Record, name: str) -> list[Any]:
    """Return the values that a column takes in the training rows, in order."""
    seen = pd.Categorical(_column(record, name)).remove_unused_categories().categories.tolist()
    order = {level: at for at, level in enumerate(_coded_levels(record, name) or [])}
    return sorted(seen, key=lambda level: order.get(level, len(order)))


def _is_measured(record: Record, name: str) -> bool:
    """Whether a variable is a number or a date that can take any value."""
    column = _column(record, name)
    is_number = is_numeric(column) and pd.api.types.infer_dtype(column) != "boolean"
    return (is_number or column.dtype.kind in "mM") and _coded_levels(record, name) is None


def _levels(record: Record, name: str) -> list[Any] | None:
    """Return the levels by which a variable is compared, or None if it has a slope."""
    seen = _distinct(record, name)
    return None if _is_measured(record, name) and seen != [0, 1] else seen


def _reference_first(record: Record, name: str, levels: list[Any]) -> list[Any]:
    """Put first the level whose dummies are all zero, as under ``C(g, Treatment('b'))``."""
    blueprint, every = record.blueprint, np.arange(len(levels))
    for at, coding in enumerate(blueprint.linear.codings):
        if len(coding.term) == 1 and in_c([coding.term[0][0]]) == [encode(name)]:
            table = with_values(record.data("This").table, every, [], {name: levels})
            dummies = blueprint.term_matrix(table, every, at, record.recipe.code)
            if len(zero := np.flatnonzero(abs(dummies).sum(axis=1) == 0)) == 1:
                return [levels[zero[0]], *levels[: zero[0]], *levels[zero[0] + 1 :]]
    return levels


def _checked(record: Record, name: str, given: Any, what: str, outside: list[str]) -> list[Any]:
    """Return a user's values of a variable as the data holds them.

    ``given`` is one or several, from the argument ``what``. Any that lie beyond the data are
    described in ``outside``.
    """
    is_list = pd.api.types.is_list_like(given, allow_sets=False) and not isinstance(given, Mapping)
    values = list(given.to_numpy() if hasattr(given, "dims") else given) if is_list else [given]
    if not values or not all(pd.api.types.is_scalar(v) and pd.notna(v) for v in values):
        raise refuse(what, f"a value of {name!r} or a list of them, with none missing", given)
    column = _column(record, name)
    if column.dtype.kind in "mM":
        try:
            if any(isinstance(value, numbers.Number) for value in values):
                raise ValueError
            values = [pd.array([value], column.dtype)[0] for value in values]
        except (TypeError, ValueError):
            raise refuse(what, f"of the type of {name!r}, {column.dtype}", given) from None
    if _is_measured(record, name):
        if column.dtype.kind not in "mM":
            if not all(isinstance(v, numbers.Real | np.bool_) and math.isfinite(v) for v in values):
                raise refuse(what, f"finite numbers, as {name!r} is", given)
            values = [float(value) for value in values]
        low, high = column.min(), column.max()
        if beyond := [value_text(value) for value in values if not low <= value <= high]:
            span = f"[{value_text(low, 7)}, {value_text(high, 7)}]"
            outside.append(f"{name} = {listing(beyond)} lies outside {span}")
    else:
        levels = _distinct(record, name)
        position = {level: at for at, level in enumerate(levels)}
        position |= across_types([v for v in values if v not in position], levels, name)
        if unknown := [value for value in values if value not in position]:
            raise PlaqrError(
                f"{name!r} has no level {listing(unknown)} in the training rows."
                f"{suggest(str(unknown[0]), map(str, levels))} It has {listing(levels)}."
            )
        values = [levels[position[value]] for value in values]
    if len(set(values)) < len(values):
        raise refuse(what, "free of repeats", given)
    return values


def _beyond_curves(record: Record, name: str, settings: dict[str, list[Any]]) -> list[str]:
    """Describe where some values of variables take a curve of ``name`` beyond its level's rows."""
    blueprint, cases = record.blueprint, []
    reached = blueprint.columns_reading(name)
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        names = blueprint.variables(np.array([span.start]), offsets=False)
        if span.start in reached and set(names) <= settings.keys():
            grid = list(product(*(settings[other] for other in names)))
            rows, values = (
                np.arange(len(grid)),
                dict(zip(names, map(list, zip(*grid, strict=True)), strict=True)),
            )
            table = with_values(record.data("This").table, 0 * rows, [], values)
            cases += curve.beyond(*blueprint.curve_input(curve, table, rows, record.recipe.code))
    return cases


def _groups(record: Record, by: Any) -> tuple[dict[str, list[Any]], Ints]:
    """Return `Question.by` and `Question.group`."""
    table, rows = record.data("This")
    groups, group = {}, np.zeros(len(rows), dtype=np.int64)
    for given in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if (name := _column_name(record, given, "by")) in groups:
            continue
        if name not in table.position:
            raise PlaqrError(
                f"by={name!r} is not a column of the data.{suggest(name, table.names)}"
            )
        levels = groups[name] = _distinct(record, name)
        if not levels or (
            _is_measured(record, name) and len(levels) > min(_MOST_GROUPS, len(rows) / 2)
        ):
            raise PlaqrError(
                f"by={name!r} has {count(len(levels), 'distinct value')}, so it forms no groups. "
                f"Cut it into some, or fix it with at={{{name!r}: [...]}}."
            )
        codes = pd.Index(levels, dtype=object).get_indexer(_column(record, name).astype(object))
        group = np.where((codes < 0) | (group < 0), -1, group * len(levels) + codes)
    if lacking := int((group < 0).sum()):
        warn(f"Missing values: by leaves {count(lacking, 'row')} out of every group's average.")
    return groups, group


def _empty_groups(
    record: Record, name: str, pairs: list[tuple[Any, Any]], by: dict[str, list[Any]], group: Ints
) -> Mask:
    """Mark, with a warning, the (pair, group) cells that have no rows, or none at one level.

    ``pairs`` are levels of the variable ``name``. ``by`` and ``group`` are as in `Question`.
    """
    cells = list(product(*by.values()))
    is_empty = ~np.isin(np.arange(len(cells)), group)[None]
    if pairs and by and name not in by:  # by the variable itself gives the effect on the treated
        column = _column(record, name).astype(object)
        lacks = {
            level: ~np.isin(np.arange(len(cells)), group[column == level])
            for level in {level for pair in pairs for level in pair}
        }
        is_empty = np.array([lacks[before] | lacks[after] for before, after in pairs])
    if is_empty.any():
        named = [
            ", ".join(map(value_text, cells[at])) for at in np.flatnonzero(is_empty.any(axis=0))
        ]
        warn(
            f"The group {listing(named)} of {', '.join(by)} has no rows at some value of "
            f"{name!r}, so its contrast is NaN. Merge groups, or use at= to let the model "
            "extrapolate."
        )
    return is_empty


def _label(before: Any, after: Any) -> str:
    is_negative = isinstance(before, numbers.Real) and before < 0
    return (
        f"{value_text(after)} - {f'({value_text(before)})' if is_negative else value_text(before)}"
    )


def value_text(value: Any, digits: int = 15) -> str:
    """Write a value for a label: a whole number without its point, and a day without its time."""
    return (
        f"{value:.{digits}g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
    )
