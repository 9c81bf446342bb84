"""Option values: read as data, never evaluated, and written back."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..errors import PlaqrError, suggest
from .span import Span, unquote

# A check takes an option's name and its value. It returns the value in standard form, or raises an
# error that names the option.
Check = Callable[[str, Any], Any]

# This matches a decimal number with an optional exponent, nan or inf.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_WORDS = {"true": True, "false": False}
# Advice on a name from R, or from another place. It holds where the first of the pair is known.
_ADVICE = {
    "k": ("edf", "For mgcv's k=20, write smooth=true, df=19; df alone is not penalized."),
    "bs": ("edf", 'For mgcv\'s "cc" give period=, for "re" write re(id), and else smooth=true.'),
    "sp": ("edf", "To fix the smoothness, give edf=."),
    "fx": ("edf", "For an unpenalized spline, give df= alone."),
    **dict.fromkeys(("qu", "quantile", "quantiles"), ("tau", "Here it is called tau.")),
    **dict.fromkeys(
        ("smooth", "edf", "df"), ("tau", "It goes inside s(), as in s(z, smooth=true).")
    ),
}


def read(span: Span) -> Any:
    """Return the number, truth value, string or list that a span spells."""
    text = span.text
    if (quoted := unquote(text)) is not None:
        return quoted
    if _NUMBER.fullmatch(text):
        return int(text) if re.fullmatch(r"[+-]?\d{1,30}", text) else float(text)
    if re.fullmatch(r"[\w.]+", text):
        return _WORDS.get(text.lower(), text)
    # A list is written as c(...), (...) or [...]. In an outline, \0 blanks out the inside.
    call = span.call()
    if call is not None and call[0] in ("c", ""):
        inside = call[1]
    elif re.fullmatch(r"\[\0*\]", span.outline()):
        inside = span.cut(1, len(text) - 1)
    else:
        raise span.error(
            "Expected a number, a word, a quoted string or a list such as [0.1, 0.5]. Options "
            "are separated by commas and never evaluated; pass computed values as keywords."
        )
    items = [item for _, item in inside.split(",")]
    if not items[-1].text:  # a trailing comma, or an empty list
        items.pop()
    return [read(item) for item in items]


def write(value: Any) -> str:
    """Return text that `read` turns back into the value."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        if value.isidentifier() and value.lower() not in {*_WORDS, "nan", "inf"}:
            return value
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(write(item) for item in np.asarray(value, object).tolist()) + "]"
    return repr(value)


def keyword(span: Span) -> tuple[Span, Span] | None:
    """Split ``name=value``; return None for anything else."""
    # The lookahead keeps the comparison a == b from being read as a keyword.
    match = re.match(r"([\w.]+)\s*=(?!=)", span.text)
    if match is None:
        return None
    return span.cut(*match.span(1)), span.cut(match.end(), len(span.text))


def read_keywords(
    pairs: list[tuple[Span, Span]], checks: Mapping[str, Check | None], what: str
) -> dict[str, Any]:
    """Return the checked value of each (name, value) pair, or raise an error that marks the spot.

    ``checks`` has a check for each name that is allowed, or None to keep the value as a span.
    ``what`` is the word for such a name in an error, such as "option".
    """
    values: dict[str, Any] = {}
    for key, span in pairs:
        name = "lam" if key.text == "lambda" and "lam" in checks else key.text
        if name not in checks:
            raise key.error(unknown(name, checks, what))
        if name in values:
            raise key.error(f"{name} is given twice. Remove one.")
        if not span.text:
            raise key.error(f"{name} has no value. Give one after the '='.")
        check = checks[name]
        value = span if check is None else read(span)
        try:
            values[name] = value if check is None else check(name, value)
        except PlaqrError as error:
            raise span.error(str(error)) from None
    return values


def unknown(name: str, known: Collection[str], what: str) -> str:
    """Word the error for a name that is not among the known ones."""
    needs, advice = _ADVICE.get(name, ("", ""))
    hint = f" {advice}" if needs in known else suggest(name, known)
    return f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known)}."


def refuse(name: str, rule: str, value: Any) -> PlaqrError:
    """Return the error that gives a rule and the value received."""
    return PlaqrError(f"{name} must be {rule}; got {repr(value)[:80]}.")


def choice(*words: str) -> Check:
    """Accept one of some words, in any letter case."""

    def check(name: str, value: Any) -> str:
        if isinstance(value, str) and value.lower() in words:
            return value.lower()
        error = refuse(name, f"one of {', '.join(words)}", value)
        raise PlaqrError(f"{error}{suggest(str(value), words)}")

    return check


def flag(name: str, value: Any) -> bool:
    """Accept true or false."""
    if isinstance(value, str):
        value = {**_WORDS, "t": True, "f": False}.get(value.lower(), value)
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, "true or false", value)
    return bool(value)


def real(rule: str, holds: Callable[[float], bool]) -> Check:
    """Accept a finite number for which ``holds`` is true. ``rule`` says so in words, for errors."""

    def check(name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and holds(float(value))):
            raise refuse(name, rule, value)
        return float(value)

    return check


def whole(least: int, most: int) -> Check:
    """Accept a whole number in a range."""
    rule = f"a whole number from {least:,} to {most:,}"
    as_real = real(rule, lambda value: value == int(value) and least <= value <= most)
    return lambda name, value: int(as_real(name, value))


def several(each: Check, most: int, *, falling: bool = False) -> Check:
    """Accept one value or a list of up to ``most``, checking every value with ``each``.

    The check returns a tuple of the distinct values, in rising order unless ``falling``.
    """

    def check(name: str, value: Any) -> tuple[Any, ...]:
        is_one = isinstance(value, str) or not isinstance(value, Collection)
        items = [value] if is_one else value
        if hasattr(items, "shape"):
            items = np.ravel(np.asarray(items)).tolist()
        if not 0 < len(items) <= most:
            raise PlaqrError(f"{name} must hold from 1 to {most:,} values; got {len(items):,}.")
        return tuple(sorted({each(name, item) for item in items}, reverse=falling))

    return check


probability = real("a number strictly between 0 and 1", lambda value: 0 < value < 1)
