"""Read dates, count them in days, and put rows in the order of time."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.errors import OutOfBoundsDatetime

from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, count
from .table import Table
from .values import is_numeric, per_row_values

# Text is a date only if the year comes first, as in 2020-03, 2020-03-01 10:30 or 2020Q1.
_YEAR_FIRST = re.compile(r"\d{4}(-?Q[1-4]|[-/]\d\d?([-/]\d\d?([T ]\d.*)?)?)")
_YEAR_LAST = re.compile(r"\d\d?[-/. ]\w+[-/. ]\d\d(\d\d)?\b.*")


def as_dates(column: pd.Series[Any], name: str) -> pd.DatetimeIndex | None:
    """Return a column of dates, periods or dates in text as dates, or None for any other column.

    A period stands for its start. Text with an offset from UTC is given in UTC.
    """
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return pd.DatetimeIndex(column)
    if is_numeric(column):
        return None
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # lists or other objects
        return None
    values = [value.strip() if isinstance(value, str) else value for value in distinct]
    if not any(map(_looks_like_a_date, values)):
        return None
    dates = [_date(value, name) for value in values]
    zones = {date.tzinfo for date in dates}
    if None in zones and len(zones) > 1:
        raise PlaqrError(
            f"Only some dates of {name} have a time zone. Give one to all, or to none."
        )
    # Microseconds reach any year, where nanoseconds end in 2262. A gap's code of -1 takes NaT.
    instants = np.array([*(date.to_datetime64() for date in dates), "NaT"], dtype="datetime64[us]")
    found = pd.DatetimeIndex(instants[codes])
    return found if None in zones else found.tz_localize("UTC")


def _looks_like_a_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_YEAR_FIRST.fullmatch(value) or _YEAR_LAST.fullmatch(value))
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def _date(value: Any, name: str) -> pd.Timestamp:
    """Read one value of the column ``name``, without guessing which number is the month."""
    if isinstance(value, pd.Period):
        return pd.Timestamp(np.datetime64(value.asfreq("us", "start").ordinal, "us"))
    why = "which is not a date"
    if isinstance(value, str) and _YEAR_LAST.fullmatch(value):
        why = "in which the order of day, month and year is open to doubt"
    elif _looks_like_a_date(value):
        with suppress(ValueError):
            return pd.Timestamp(value)
    raise PlaqrError(
        f"{name} holds {value!r}, {why}. Write dates with the year first, as in 2020-01-31, or "
        "convert them with pandas.to_datetime and its format=."
    )


def time_codes(table: Table, value: Any, rows: Ints) -> Ints:
    """Return the place in time, from 0, of some ``rows``. Equal times share a place.

    ``value`` is that of the option ``time``: a column of the ``table``, or a value for each row.
    """
    column = per_row_values(table, value, "time").iloc[rows]
    name = f"time={value}" if isinstance(value, str) else "time"
    times: Any = as_dates(column, name)
    if times is None:
        times = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
        if times.dtype.kind != "m" and not is_numeric(times):
            raise PlaqrError(
                f"{name} must hold numbers or dates, but it holds {column.iloc[0]!r}. Convert it, "
                "as with pandas.to_numeric or pandas.to_datetime."
            )
    codes, distinct = pd.factorize(times, sort=True)
    if (codes < 0).any():
        raise PlaqrError(f"{name} is missing in {count((codes < 0).sum(), 'row')}. Fill them in.")
    if len(distinct) < 2:
        raise PlaqrError(f"{name} has one value on the rows used. Remove the option.")
    return np.asarray(codes, dtype=np.int64)


def zone_of(dates: pd.DatetimeIndex) -> str:
    """Return the name of the dates' time zone, or an empty text if they have none."""
    try:
        return "" if dates.tz is None else str(dates[:0].tz_convert(str(dates.tz)).tz)
    except (KeyError, ValueError):  # a zone without a name
        return "UTC"


def to_days(values: Any, name: str, zone: str, *, is_typed: bool = False) -> Floats:
    """Return dates as days since 1970, with NaN for gaps, for a fit whose dates had a ``zone``.

    ``name`` is that of the variable. A list that ``is_typed`` by hand may leave the zone out.
    """
    column = pd.Series(values)
    if (dates := as_dates(column, name)) is None:
        if column.isna().all():
            return np.full(len(column), np.nan)
        raise PlaqrError(
            f"{name} must hold dates, as it did in the fit, but it holds "
            f"{column.dropna().tolist()[0]!r}. Give dates, or text such as '2020-01-31'."
        )
    if is_typed and zone and dates.tz is None:
        dates = dates.tz_localize(zone, np.ones(len(dates), dtype=bool), "shift_forward")
    if bool(zone) == (dates.tz is None):
        raise PlaqrError(
            f"{name} had {f'the time zone {zone}' if zone else 'no time zone'} in the fit, and now "
            f"has {'none' if zone else 'one'}. Match them with .dt.tz_localize()."
        )
    instants = (dates.tz_convert(None) if zone else dates).to_numpy("datetime64[us]")
    return np.asarray((instants - np.datetime64(0, "us")) / np.timedelta64(1, "D"))


def from_days(days: Any, zone: str) -> pd.DatetimeIndex:
    """Invert `to_days` for a list of ``days``, to the millisecond."""
    dates = pd.DatetimeIndex(np.round(np.asarray(days) * 86_400_000).astype("datetime64[ms]"))
    with suppress(OutOfBoundsDatetime):  # an older xarray takes no other unit
        dates = dates.as_unit("ns")
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates


def shown(values: Floats, zone: str | None) -> Any:
    """Return days as the clock of a ``zone`` shows them. With None, the values are not days."""
    if zone is None:
        return values
    return from_days(values.ravel(), zone).tz_localize(None).to_numpy().reshape(values.shape)
