"""The parts of a parsed formula. Each prints as text that parses back to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .literals import write
from .span import Span


@dataclass(frozen=True)
class Piece:
    """A summand that is left to formulaic, or an argument of lin() or auto().

    ``span`` is its text without a sign, and ``negated`` says whether a minus stood before it.
    """

    span: Span
    negated: bool = False

    def __str__(self) -> str:
        return f"-{self.span.text}" if self.negated else self.span.text


def _settings(term: Any, skip: int) -> list[str]:
    """Return ``name=value`` for each field after the first ``skip`` that is not at its default."""
    values = ((f, getattr(term, f.name)) for f in fields(term)[skip:])
    return [
        f"{f.name}={value.text if isinstance(value, Span) else write(value)}"
        for f, value in values
        if value != f.default
    ]


@dataclass(frozen=True)
class Penalized:
    """A ``lin(...)`` or ``auto(...)`` term.

    Attributes
    ----------
    kind
        "lin" or "auto".
    pieces
        The names, globs and terms between its brackets.
    weight
        Its multiplier of lambda.
    screen
        Whether to screen its features, or how many of them to keep.
    df
        For auto(), the size of each feature's spline, or None for the default.
    groups
        For lin(), the name of the labels that put its columns into groups.
    """

    kind: str
    pieces: tuple[Piece, ...]
    weight: float = 1.0
    screen: int | bool = False
    df: int | None = None
    groups: str | None = None

    def __str__(self) -> str:
        return f"{self.kind}({', '.join([*map(str, self.pieces), *_settings(self, 2)])})"


@dataclass(frozen=True)
class Smooth:
    """An ``s(...)`` or ``re(...)`` term.

    Attributes
    ----------
    kind
        "s" or "re".
    variables
        What the curve is a function of. A surface has two.
    df
        The number of its columns, "auto" to choose that, or None for the default.
    degree, knots
        The spline's degree, and any interior knots that the user gave.
    by
        A variable that multiplies the curve, or a factor whose levels each get one.
    shape
        Up to two of increasing, decreasing, convex and concave.
    smooth
        Whether its roughness is penalized, or "tv" for the total variation of its slope. None
        leaves that to the other settings, and to the data.
    edf, lam
        Either fixes the strength of that penalty.
    period
        The length after which the curve repeats.
    """

    kind: str
    variables: tuple[Span, ...]
    df: int | str | None = None
    degree: int = 3
    knots: tuple[float, ...] = ()
    by: Span | None = None
    shape: tuple[str, ...] = ()
    smooth: bool | str | None = None
    edf: float | None = None
    lam: float | None = None
    period: float | None = None

    def __str__(self) -> str:
        return f"{self.kind}({', '.join([*(v.text for v in self.variables), *_settings(self, 2)])})"

    @property
    def key(self) -> tuple[str, frozenset[str], str, float | None]:
        """What makes two smooths the same term, whatever their other settings."""
        names = frozenset(variable.text.strip("`") for variable in self.variables)
        return self.kind, names, self.by.text.strip("`") if self.by else "", self.period

    @property
    def is_penalized(self) -> bool:
        """Whether it has a roughness penalty from the start."""
        if self.smooth is not None:
            return bool(self.smooth)
        is_free_cycle = self.period is not None and self.df is None and not self.knots
        return self.kind == "re" or len(self.variables) > 1 or bool(self.edf) or is_free_cycle


@dataclass(frozen=True)
class Survival:
    """The arguments of a response ``Surv(time, event)``, whose ``type`` is "right" or "left"."""

    time: Span
    event: Span
    type: str = "right"


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes
    ----------
    response, terms
        The left side, and the summands of the right side in the order written.
    options
        The checked options that follow the ``|``.
    removed
        The text of the subtracted summands that an update has already taken out of the sum.
    """

    response: Span
    terms: tuple[Piece | Penalized | Smooth, ...]
    options: Mapping[str, Any] = field(default_factory=dict)
    removed: frozenset[str] = frozenset()

    @property
    def bare(self) -> list[Piece]:
        """The summands left to formulaic."""
        return [term for term in self.terms if isinstance(term, Piece)]

    @property
    def penalized(self) -> list[Penalized]:
        """The lin() and auto() terms."""
        return [term for term in self.terms if isinstance(term, Penalized)]

    @property
    def smooths(self) -> list[Smooth]:
        """The s() and re() terms."""
        return [term for term in self.terms if isinstance(term, Smooth)]

    def __str__(self) -> str:
        summands = [
            f"- {term.span.text}" if isinstance(term, Piece) and term.negated else f"+ {term}"
            for term in self.terms
        ]
        right = " ".join(summands).removeprefix("+ ") or "1"
        options = ", ".join(f"{name}={write(value)}" for name, value in self.options.items())
        return f"{self.response.text} ~ {right}" + (f" | {options}" if options else "")
