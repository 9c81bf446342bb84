"""What was learned from the training rows, and how to build the same columns for other rows."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..core.chunks import ranges
from ..errors import PlaqrError, count, listing, one_thread_at_a_time, suggest, warn
from ..formula.recipe import UserCode
from ..formula.span import backtick
from ..limits import check_cells
from ..tables.table import Table
from ..tables.times import to_days
from ..tables.values import fill_numbers, numbers
from .code.algebra import INTERCEPT, columns_of, is_offset, label_of
from .code.expressions import Expressions
from .code.frames import frame_for
from .code.term_matrices import among, blanked, dense_columns, stored_values
from .curves import Curve, Roughness
from .curves.interface import Values
from .events import Event

_CELLS_AT_ONCE = 20_000_000


@dataclass(frozen=True)
class Blueprint:
    """The names of the design's columns, and what is needed to build them for any rows.

    The columns are the linear features, and then each curve's.

    Attributes
    ----------
    features
        The names of the linear features.
    origin
        For each feature, the position of its term in ``linear``, or -1 for a column of the data.
    linear
        The terms that formulaic turns into features.
    inputs
        The terms that get no coefficient: the response, what the curves read, and the offsets.
    curves
        The curves, in the order of their columns.
    medians, left_out
        What ``na`` did to lin() columns: the values that fill their gaps, and those it removed.
    group_names
        Under ``groups=``, each feature's label, or an empty text. Otherwise there are none.
    event
        Under ``Surv()``, what tells the rows whose response was seen.
    """

    features: list[str]
    origin: Ints
    linear: Expressions
    inputs: Expressions
    curves: list[Curve]
    medians: dict[str, float]
    left_out: list[str]
    group_names: tuple[str, ...] = ()
    event: Event | None = None

    @property
    def response(self) -> str:
        """The response, as written."""
        return label_of(self.inputs.codings[0].term)

    @property
    def response_columns(self) -> list[str]:
        """The data's columns that the response reads."""
        terms = [self.inputs.codings[0].term, *([self.event.term] if self.event else [])]
        return list(dict.fromkeys(name for term in terms for name in columns_of(term)))

    @property
    def has_intercept(self) -> bool:
        """Whether the first feature is the intercept."""
        return bool(self.linear.codings) and self.linear.codings[0].term == INTERCEPT

    @cached_property
    def offsets(self) -> list[int]:
        """The positions of the offsets among the inputs."""
        return [at for at, coding in enumerate(self.inputs.codings) if is_offset(coding.term)]

    @property
    def smooths(self) -> list[Curve]:
        """The curves that are terms by themselves, and not part of an auto() feature."""
        return [curve for curve in self.curves if curve.line is None]

    @cached_property
    def spans(self) -> list[slice]:
        """Each curve's columns."""
        stops = len(self.features) + np.cumsum([c.width for c in self.curves], dtype=int)
        return [slice(int(e) - c.width, int(e)) for c, e in zip(self.curves, stops, strict=True)]

    @property
    def rough_spans(self) -> list[tuple[slice, Roughness]]:
        """The columns of each level of each penalized curve, with their penalty."""
        return [
            (slice(start, start + curve.df), curve.roughness)
            for curve, span in zip(self.curves, self.spans, strict=True)
            if curve.roughness is not None
            for start in range(span.start, span.stop, curve.df)
        ]

    @cached_property
    def labels(self) -> list[str]:
        """A name for every column."""
        return self.features + [name for curve in self.curves for name in curve.column_labels]

    @cached_property
    def owner(self) -> Ints:
        """Each column's own index, except that a curved part belongs to its auto() feature."""
        owner = np.arange(len(self.labels))
        for curve, span in zip(self.curves, self.spans, strict=True):
            if curve.line is not None:
                owner[span] = curve.line
        return owner

    def names_of(self, features: Ints) -> list[str]:
        """Return the names of some features."""
        if len(features) and (np.diff(features) == 1).all():
            return self.features[features[0] : features[-1] + 1]
        return [self.features[j] for j in features.tolist()]

    def terms(self, columns: Ints) -> dict[str, list[int]]:
        """Group some columns by their term: a plain column, a factor, a curve and so on.

        The curved part of an auto() column goes with its line.
        """
        stops = [span.stop for span in self.spans]
        terms: dict[str, list[int]] = {}
        for column, owner in zip(columns.tolist(), self.owner[columns].tolist(), strict=True):
            if owner >= len(self.features):
                name = self.curves[bisect_right(stops, owner)].label
            elif self.origin[owner] >= 0:
                name = label_of(self.linear.codings[self.origin[owner]].term)
            else:
                name = self.features[owner]
            terms.setdefault(name, []).append(column)
        return terms

    def is_a_difference(self, curve: Curve) -> bool:
        """Whether a curve for each level adds to another curve of the same variable.

        That is one without a ``by``, or an earlier one for the levels of another factor.
        """
        if not curve.level_names:
            return False
        earlier = {c.label for c in takewhile(lambda c: c.label != curve.label, self.smooths)}
        return any(
            set(other.variables) & set(curve.variables)
            for other in self.smooths
            if other.by_name is None or (other.level_names and other.label in earlier)
        )

    def whole_term(self, feature: int) -> Ints:
        """Return a feature with the rest of its term, since a dummy alone means something else."""
        origin = self.origin[feature]
        return np.array([feature]) if origin < 0 else np.flatnonzero(self.origin == origin)

    def variables(self, columns: Ints, *, offsets: bool = True) -> list[str]:
        """Return the data's columns behind some columns of the design, and behind its offsets."""
        features, curves = self._features_and_curves(columns)
        names = [self.features[j] for j in features if self.origin[j] < 0]
        terms = [self.linear.codings[at].term for at in self._term_positions(features)]
        inputs = self._input_positions(curves) + (self.offsets if offsets else [])
        terms += [self.inputs.codings[at].term for at in inputs]
        return list(dict.fromkeys(names + [name for term in terms for name in columns_of(term)]))

    @cached_property
    def every_variable(self) -> list[str]:
        """The data's columns behind the whole design."""
        return self.variables(np.arange(len(self.labels)))

    def columns_reading(self, name: str) -> Ints:
        """Return the columns of the design that one column of the data enters."""
        linear, inputs = (
            [at for at, coding in enumerate(part.codings) if name in columns_of(coding.term)]
            for part in (self.linear, self.inputs)
        )
        marks = np.zeros(len(self.labels), dtype=bool)
        is_itself = (self.origin < 0) & (np.array(self.features, dtype=object) == name)
        marks[: len(self.features)] = is_itself | np.isin(self.origin, linear)
        for curve, span in zip(self.curves, self.spans, strict=True):
            marks[span] = not set(curve.inputs).isdisjoint(inputs)
        return np.flatnonzero(marks[self.owner])

    def recorded(self, table: Table, rows: Ints, code: UserCode) -> Floats:
        """Return the response at the positions ``rows`` of a table, or its censoring point."""
        require_columns(table, self.response_columns)
        return self._replay(self.inputs, [0], table, rows, code, True)[0][:, 0]

    def observed(self, table: Table, rows: Ints, code: UserCode) -> Floats:
        """Return `recorded`, for a caller that cannot allow for censoring."""
        if self.event is not None:
            raise PlaqrError(
                "This cannot allow for the censoring of Surv(), and would take censored values as "
                "observed. See what the manual lists for censored responses."
            )
        return self.recorded(table, rows, code)

    def event_values(
        self, event: Event, table: Table, rows: Ints, code: UserCode
    ) -> pd.Series[Any]:
        """Return what an ``event`` reads in some rows."""
        if event.is_a_column:
            return table.column(label_of(event.term)).iloc[rows]
        at = [coding.term for coding in self.inputs.codings].index(event.term)
        return pd.Series(self._replay(self.inputs, [at], table, rows, code, True)[at][:, 0])

    def censored(self, table: Table, rows: Ints, code: UserCode) -> Floats:
        """Return the side on which each response lies of `recorded`: 1, -1, or 0 if it was seen.

        It is NaN where the event is missing.
        """
        if (event := self.event) is None:
            return np.zeros(len(rows))
        require_columns(table, self.response_columns)
        return event.sign * event.is_censored(self.event_values(event, table, rows, code))

    def offset(self, table: Table, rows: Ints, code: UserCode, *, strict: bool = False) -> Floats:
        """Return the sum of the offsets in each row, with NaN where a value is missing.

        ``table``, ``rows``, ``code`` and ``strict`` are as in `matrix`.
        """
        total = np.zeros(len(rows))
        if self.offsets:
            require_columns(table, self.variables(np.empty(0, dtype=np.int64)))
        matrices = self._replay(self.inputs, self.offsets, table, rows, code, strict)
        for at, values in matrices.items():
            if strict:
                require_finite(values, [label_of(self.inputs.codings[at].term)])
            total += np.where(np.isinf(values), np.nan, values)[:, 0]
        return total

    def measured(self, table: Table, rows: Ints, name: str) -> Floats:
        """Return some ``rows`` of a column as numbers: in days, if it is the date of a curve."""
        if name in self.inputs.dates:
            return to_days(table.column(name).iloc[rows], name, self.inputs.dates[name])
        return numbers(table, name)[rows]

    def curve_input(self, curve: Curve, table: Table, rows: Ints, code: UserCode) -> Values:
        """Return what ``curve`` reads. ``table``, ``rows`` and ``code`` are as in `matrix`."""
        lines = [] if curve.line is None else [curve.line]
        features = self._feature_values(lines, table, rows, code, False)
        return curve.read(
            features, self._replay(self.inputs, curve.inputs, table, rows, code, False)
        )

    def matrix(
        self, table: Table, rows: Ints, columns: Ints, code: UserCode, *, strict: bool = False
    ) -> Floats:
        """Return a (row, column) part of the design, unstandardized, with NaN for missing values.

        Parameters
        ----------
        table, rows
            The data, and the positions of the rows to build.
        columns
            The positions of the design's columns to build.
        code
            The user's functions, which terms may call.
        strict
            For new data: refuse unseen levels and infinite values, and warn of extrapolation.
        """
        require_columns(table, self.variables(columns))
        check_cells(len(rows), len(columns), copies=2)
        features, curves = self._features_and_curves(columns)
        values = self._feature_values(features, table, rows, code, strict)
        lenient = [at for at in curves if self.curves[at].takes_new_levels]
        others = self._input_positions([at for at in curves if at not in lenient])
        inputs = self._replay(self.inputs, others, table, rows, code, strict)
        inputs |= self._dummies(self._input_positions(lenient), table, rows, code)
        beyond = []
        for curve, span in ((self.curves[at], self.spans[at]) for at in curves):
            z, by = curve.read(values, inputs)
            if strict:
                points = z if z.ndim == 2 else z[:, None]
                require_finite(points, [curve.variable] * points.shape[1])
            with np.errstate(invalid="ignore"):
                values.update(enumerate(curve.columns(z, by).T, span.start))
            beyond += curve.beyond(z, by)
        for curve in self.curves:  # the line of an auto() column is part of its curve
            if curve.line in values:
                values[curve.line] = curve.reached(values[curve.line])
        out = np.empty((len(rows), len(columns)), order="F")
        for position, column in enumerate(columns.tolist()):
            out[:, position] = values[column]
        if strict:
            require_finite(out, [self.labels[j] for j in columns])
            warn_of_extrapolation(beyond, is_held=any(curve.is_held for curve in self.curves))
        out[np.isinf(out)] = np.nan
        return out

    def term_matrix(self, table: Table, rows: Ints, at: int, code: UserCode) -> Floats:
        """Return `matrix` for the linear term at one position. A wide factor's is sparse."""
        return self._replay(self.linear, [at], table, rows, code, False)[at]

    def combine(
        self, table: Table, rows: Ints, columns: Ints, coef: Floats, code: UserCode, *, strict: bool
    ) -> Floats:
        """Return ``matrix(...) @ coef.T`` for (tau, column) ``coef``, without making all of it.

        A row with a missing value is NaN. The other arguments are as in `matrix`.
        """
        require_columns(table, self.variables(columns))
        origin = np.append(self.origin, -2)[np.minimum(columns, len(self.origin))]
        wide = [at for at in np.unique(origin[origin >= 0]) if self.linear.is_wide(at, len(rows))]
        total = np.zeros((len(rows), len(coef)))
        for at, matrix in self._replay(self.linear, wide, table, rows, code, strict).items():
            values = stored_values(matrix)
            if strict:
                require_finite(values, [label_of(self.linear.codings[at].term)] * values.shape[1])
            term_coef = coef[:, np.flatnonzero(self.origin == at)]
            total += blanked(matrix @ term_coef.T, ~np.isfinite(values.sum(axis=1)))
        rest, step = columns[~np.isin(origin, wide)], max(_CELLS_AT_ONCE // max(len(rows), 1), 100)
        plain = columns[origin == -1]
        parts = [plain[span] for span in ranges(len(plain), step)[1:]]
        for part in (np.setdiff1d(rest, plain[step:]), *parts):
            matrix = self.matrix(table, rows, part, code, strict=strict)
            missing = np.isnan(matrix)
            total += blanked(np.where(missing, 0.0, matrix) @ coef[:, part].T, missing.any(axis=1))
        return total

    def warn_of_new_levels(self, table: Table, rows: Ints, code: UserCode) -> None:
        """Warn that the spread within the levels of re() is too small for rows of other levels.

        ``table``, ``rows`` and ``code`` are as in `matrix`.
        """
        for curve in (curve for curve in self.curves if curve.takes_new_levels):
            dummies = self._dummies(curve.inputs, table, rows, code)[curve.source]
            if number := int((dummies.sum(axis=1) == 0).sum()):
                outermost = columns_of(self.inputs.codings[curve.source].term)[0]
                warn(
                    f"{curve.label} has not seen the level of {count(number, 'row')}. Their "
                    "intervals leave out the spread between levels, and are too narrow. For new "
                    f"levels, fit with cluster={backtick(outermost)}."
                )

    def _dummies(
        self, which: list[int], table: Table, rows: Ints, code: UserCode
    ) -> dict[int, Floats]:
        """Return the dummies of the inputs ``which``, all zero in a row of an unseen level.

        ``table``, ``rows`` and ``code`` are as in `matrix`.
        """
        matrices = {}
        for at in which:
            matrix = matrices[at] = self._replay(self.inputs, [at], table, rows, code, False)[at]
            names = columns_of(self.inputs.codings[at].term)
            given = np.all([table.column(name).notna().to_numpy()[rows] for name in names], axis=0)
            matrix[given & np.isnan(matrix[:, 0])] = 0.0
        return matrices

    def _feature_values(
        self, features: list[int], table: Table, rows: Ints, code: UserCode, strict: bool
    ) -> dict[int, Floats]:
        """Return the values of ``features`` by position.

        ``table``, ``rows``, ``code`` and ``strict`` are as in `matrix`.
        """
        plain = [j for j in features if self.origin[j] < 0]
        block = np.empty((len(rows), len(plain)), order="F")
        fill_plain(table, [self.features[j] for j in plain], rows, self.medians, block)
        values = dict(zip(plain, block.T, strict=True))
        terms = self._replay(self.linear, self._term_positions(features), table, rows, code, strict)
        for at, matrix in terms.items():
            of_term = np.flatnonzero(self.origin == at)
            wanted = np.flatnonzero(np.isin(of_term, features))
            values.update(
                zip(of_term[wanted].tolist(), dense_columns(matrix, wanted).T, strict=True)
            )
        return values

    def _features_and_curves(self, columns: Ints) -> tuple[list[int], list[int]]:
        """Return the positions of the features and of the curves that some columns need."""
        is_feature = columns < len(self.features)
        stops = [span.stop for span in self.spans]
        curves = np.unique(np.searchsorted(stops, columns[~is_feature], side="right")).tolist()
        owners = self.owner[columns]
        return np.unique(owners[owners < len(self.features)]).tolist(), curves

    def _term_positions(self, features: list[int]) -> list[int]:
        return sorted(set(self.origin[features].tolist()) - {-1})

    def _input_positions(self, curves: list[int]) -> list[int]:
        return sorted({source for at in curves for source in self.curves[at].inputs})

    @one_thread_at_a_time
    def _replay(
        self,
        expressions: Expressions,
        which: list[int],
        table: Table,
        rows: Ints,
        code: UserCode,
        strict: bool,
    ) -> dict[int, Floats]:
        """Return the (row, column) matrices of the terms ``which`` of ``expressions``, by position.

        A row is NaN in all of them if it lacks a value that one reads and no median can fill.
        ``table``, ``rows``, ``code`` and ``strict`` are as in `matrix`.
        """
        terms = [expressions.codings[at].term for at in which]
        complete = np.ones(len(rows), dtype=bool)
        for name in {name for term in terms for name in columns_of(term)} - self.medians.keys():
            complete &= table.column(name).notna().to_numpy()[rows]
        if not (which and complete.any()):
            widths = {at: len(expressions.codings[at].columns) for at in which}
            return {at: np.full((len(rows), width), np.nan) for at, width in widths.items()}
        frame = frame_for(terms, table, rows[complete], self.medians, expressions)
        is_linear = expressions is self.linear
        replayed = expressions.replay(which, frame, code, strict=strict, may_be_sparse=is_linear)
        return {at: among(matrix, complete) for at, matrix in zip(which, replayed, strict=True)}


def fill_plain(
    table: Table, names: list[str], rows: Ints, medians: dict[str, float], out: Floats
) -> None:
    """Copy the columns ``names`` of ``table``, at ``rows``, into the (row, column) array ``out``.

    Gaps are filled in the columns that ``medians`` has a value for.
    """
    fill_numbers(table, names, rows, out)
    if medians:
        for at in np.flatnonzero(np.isnan(out.sum(axis=0))):
            out[np.isnan(out[:, at]), at] = medians.get(names[at], np.nan)


def require_columns(table: Table, names: list[str]) -> None:
    """Refuse data that lacks columns the model reads."""
    if absent := [name for name in names if name not in table.position]:
        raise PlaqrError(
            f"The data lacks {listing(absent)}, which the model uses."
            f"{suggest(absent[0], set(table.names) - set(names))} Add the missing columns."
        )


def require_finite(matrix: Floats, labels: list[str]) -> None:
    """Refuse a (row, column) matrix with infinite values, naming the columns by ``labels``."""
    # The extremes clear the usual matrix without making a mask as large as it is.
    if matrix.size and not np.isfinite([matrix.min(), matrix.max()]).all():
        infinite = np.isinf(matrix)
        if names := [labels[at] for at in np.flatnonzero(infinite.any(axis=0))]:
            raise PlaqrError(
                f"{listing(names)} is infinite in {count(int(infinite.any(axis=1).sum()), 'row')}. "
                "Correct those values or set them to NaN; the log of zero is a common cause."
            )


def warn_of_extrapolation(cases: list[str], *, is_held: bool) -> None:
    """Raise one warning for all curves."""
    if cases:
        shown = "; ".join(dict.fromkeys(cases))
        how = "extended a little, and then held level," if is_held else "extended linearly"
        how = "extended" if "in the gap" in shown else how
        warn(f"Curves were {how} beyond the range of the training data: {shown}.")
