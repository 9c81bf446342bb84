"""Split a formula into response, terms and options. formulaic parses within each summand."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .. import limits
from ..errors import PlaqrError
from .literals import Check, choice, flag, keyword, read_keywords, real, refuse, several, whole
from .options import CHECKS
from .span import Span
from .terms import Formula, Penalized, Piece, Smooth, Survival

SPECIAL = ("lin", "auto", "s", "re")
# This matches "lin(", "s(" and the like, but not the end of a longer name as in "cos(".
_SPECIAL_CALL = re.compile(rf"(?<![\w.])({'|'.join(SPECIAL)})\s*\(")
_EXAMPLE = "as in 'y ~ lin(x*) + s(age) | tau=0.5'"


def _check_screen(name: str, value: Any) -> int | bool:
    """Accept true, false, or the number of features to keep."""
    return whole(1, 10**9)(name, value) if type(value) in (int, float) else flag(name, value)


def _check_df(name: str, value: Any) -> int | str:
    is_auto = isinstance(value, str) and value.lower() == "auto"
    return "auto" if is_auto else whole(1, limits.SPLINE_DF)(name, value)


def _check_groups(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise refuse(name, "a name, as in groups=pathway", value)
    return value


def _check_smooth(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value.lower() == "tv":
        return "tv"
    try:
        return flag(name, value)
    except PlaqrError:
        raise refuse(name, "true, false or tv (edf= fixes the smoothness)", value) from None


_POSITIVE = real("a positive number", lambda value: 0 < value < 1e300)
_LIN: dict[str, Check | None] = {
    "weight": real("zero or positive", lambda weight: 0 <= weight < 1e100),
    "screen": _check_screen,
}
_ARGUMENTS: dict[str, dict[str, Check | None]] = {
    "lin": {**_LIN, "groups": _check_groups},
    "auto": {**_LIN, "df": whole(3, limits.SPLINE_DF)},
    "s": {
        "df": _check_df,
        "degree": whole(1, limits.SPLINE_DEGREE),
        "knots": several(real("a list of numbers", np.isfinite), limits.SPLINE_DF),
        "by": None,
        "shape": several(choice("increasing", "decreasing", "convex", "concave"), 2),
        "smooth": _check_smooth,
        "edf": real(f"above 0 and at most {limits.SPLINE_DF}", lambda x: 0 < x <= limits.SPLINE_DF),
        "lam": _POSITIVE,
        "period": _POSITIVE,
    },
    "re": {"edf": _POSITIVE},
}


def parse(text: str) -> Formula:
    """Parse a formula, or raise an error that marks the spot."""
    response, right, options = sections(text)
    if not response.text:
        raise response.error(f"The formula has no response. Name one before '~', {_EXAMPLE}.")
    _refuse_special(response)
    survival_of(response)
    terms: list[Piece | Penalized | Smooth] = []
    smooths = set()
    for piece in summands(right):
        term = term_of(piece)
        if piece.negated and term is not piece:
            raise piece.span.error("This term cannot be subtracted. Leave it out instead.")
        if isinstance(term, Smooth):
            if term.key in smooths:
                raise piece.span.error("This smooth stands twice in the formula. Remove one.")
            smooths.add(term.key)
        terms.append(term)
    return Formula(response, tuple(terms), options)


def survival_of(response: Span) -> Survival | None:
    """Return the arguments of a response ``Surv(...)``, or None for any other."""
    call = response.call()
    if call is None or call[0] != "Surv":
        if re.search(r"(?<![\w.`])Surv\s*\(", response.text):
            raise response.error("Surv() must be the whole response, as in Surv(log(t), event).")
        return None
    arguments = [argument for _, argument in call[1].split(",") if argument.text]
    positional = [argument for argument in arguments if keyword(argument) is None]
    pairs = [pair for pair in map(keyword, arguments) if pair is not None]
    checks = {"time": None, "event": None, "type": choice("right", "left")}
    named = read_keywords(pairs, checks, "argument of Surv()")
    if len(positional) != len(lacking := [n for n in ("time", "event") if n not in named]):
        raise response.error(
            "Surv() takes a time and an event, as in Surv(log(days), dead). Intervals and late "
            "entry cannot be fitted."
        )
    named.update(zip(lacking, positional, strict=True))
    return Survival(**named)


def sections(text: str) -> tuple[Span, Span, dict[str, Any]]:
    """Return the left side, the right side and the checked options."""
    if not isinstance(text, str):
        raise refuse("The formula", f"a string, {_EXAMPLE}", type(text))
    whole_text = Span.of(text)
    model, *tails = (part for _, part in whole_text.split(r"\|"))
    if len(tails) > 1:
        raise tails[1].error("A formula has one '|'. Separate options by commas.")
    sides = [part for _, part in model.split("~")]
    if len(sides) != 2:
        raise sides[-1].error(f"A formula needs exactly one '~', {_EXAMPLE}.")
    pairs = []
    for _, item in tails[0].split(",") if tails else []:
        if (pair := keyword(item)) is not None:
            pairs.append(pair)
        elif item.text:
            raise item.error(
                "Expected name=value after '|'. Several values go in brackets, as in "
                "tau=[0.1, 0.5], and a column name holding '|' goes in backticks."
            )
    return sides[0], sides[1], read_keywords(pairs, CHECKS, "option")


def summands(span: Span, separators: str = r"[+-]") -> list[Piece]:
    """Split a sum into signed pieces, at each top-level match of the pattern ``separators``."""
    pieces, negated = [], False
    parts = span.split(separators)
    for index, (separator, part) in enumerate(parts):
        if separator == "-":
            negated = not negated  # two minus signs in a row cancel
        if part.text:
            pieces.append(Piece(part, negated))
            negated = False
        elif index == len(parts) - 1:
            raise part.error("A term is missing here. Add one; 1 stands for the intercept alone.")
    if len(pieces) > limits.TERMS:
        raise PlaqrError(
            f"The formula lists {len(pieces):,} terms; the limit is {limits.TERMS:,}. Name many "
            "columns with a glob, as in lin(genes*)."
        )
    return pieces


def term_of(piece: Piece) -> Piece | Penalized | Smooth:
    """Return the lin(), auto(), s() or re() that a summand spells, or else the summand."""
    call = piece.span.call()
    if call is None or call[0] not in SPECIAL:
        _refuse_special(piece.span)
        if match := re.search(r"[=,]", piece.span.outline()):
            raise piece.span.at(match.start()).error(
                f"Terms are joined by '+', and options come after a '|', {_EXAMPLE}."
            )
        return piece
    kind, inside = call
    _refuse_special(inside)
    arguments = [argument for _, argument in inside.split(",") if argument.text]
    positional = [argument for argument in arguments if keyword(argument) is None]
    pairs = [pair for pair in map(keyword, arguments) if pair is not None]
    settings = read_keywords(pairs, _ARGUMENTS[kind], f"argument of {kind}()")
    if kind in ("s", "re"):
        return _smooth(piece.span, Smooth(kind, tuple(positional), **settings))
    # A minus inside a word belongs to the name, as in HLA-*. So it separates only at the start, or
    # after a space, a sign or a dot.
    pieces = [p for argument in positional for p in summands(argument, r"\+|(?<![^\s+.-])-")]
    if stray := [p.span for p in pieces if keyword(p.span)]:
        raise stray[0].error(f"A setting follows a comma, as in {kind}(x*, weight=2).")
    if all(p.negated for p in pieces):
        raise piece.span.error(f"{kind}() names no column. Give names or a glob, as in {kind}(x*).")
    if settings.get("groups") and settings.get("screen"):
        raise piece.span.error("Screening would split the groups. Remove screen or groups.")
    return Penalized(kind, tuple(pieces), **settings)


def _smooth(span: Span, term: Smooth) -> Smooth:
    """Return the s() or re() written at ``span``, refusing arguments that contradict each other."""
    number, is_plain = len(term.variables), not term.is_penalized and term.period is None
    is_surface, is_tv = number == 2, term.smooth == "tv"
    for variable in term.variables[1:]:
        if re.fullmatch(r"\d+", variable.text):
            raise variable.error("s() takes its settings by name, as in s(age, df=4).")
    # Each rule says whether it is broken, and what to do. The first that is broken counts.
    rules = [
        (
            term.kind == "re" and (number != 1 or "|" in term.variables[0].outline()),
            "re() takes one factor, as in re(id), or nested ones, as in re(school/room). For "
            "crossed factors write re(pupil) + re(item).",
        ),
        (
            number not in (1, 2) or len(term.key[1]) < number,
            "s() takes one variable, or two different ones for a surface, and settings by name, as "
            "in s(age, df=4). Write one s() for each other variable.",
        ),
        (
            is_surface and (term.knots or term.shape or term.period or is_tv or is_plain),
            "A surface is always a penalized spline. It takes df, edf, degree and by; remove the "
            "other settings.",
        ),
        (
            is_surface and isinstance(term.df, int) and (term.df + 1) ** 2 > limits.SPLINE_DF,
            f"A surface has df columns along each side, and at most {limits.SPLINE_DF} in all. "
            "Lower df.",
        ),
        (term.edf and term.smooth is False, "edf needs a penalty. Remove it, or smooth=false."),
        (term.lam and not is_tv, "Here lam is the weight of smooth=tv. Add that, or give edf."),
        (term.lam and term.edf, "lam and edf each fix the smoothness. Keep one."),
        (
            term.df == "auto" and not is_plain,
            "df=auto chooses among plain splines. Remove it, and a penalty tunes the curve.",
        ),
        (
            is_tv and (term.period or term.degree not in (1, 3)),
            "smooth=tv has straight pieces and no period. Remove that, or use smooth=true.",
        ),
        (
            term.degree == 1 and (term.is_penalized or term.period) and not is_tv,
            "This curve needs a second derivative. Raise degree, or use smooth=tv.",
        ),
        (term.period and term.shape, "A curve that repeats cannot keep a shape. Remove one."),
        (
            term.knots and term.df is not None and not is_plain,
            "The knots already fix the size of this curve. Remove df.",
        ),
        (
            term.knots and term.df not in (None, len(term.knots) + term.degree),
            "The knots already fix df at their number plus the degree. Remove df.",
        ),
        (
            is_plain and isinstance(term.df, int) and term.df < term.degree,
            f"df must be at least the degree, {term.degree}; got {term.df}. Raise df, or add "
            f"degree={term.df}.",
        ),
        (
            term.shape in (("decreasing", "increasing"), ("concave", "convex")),
            f"The shapes {' and '.join(term.shape)} are opposites. Keep one.",
        ),
    ]
    for is_broken, message in rules:
        if is_broken:
            raise span.error(message)
    return term


def _refuse_special(span: Span) -> None:
    """Refuse a lin(), auto(), s() or re() anywhere within a span."""
    if match := _SPECIAL_CALL.search(span.unquoted()):
        raise span.cut(*match.span(1)).error(
            f"{match.group(1)}() must stand alone between '+' signs on the right of '~'. Write a "
            "penalized interaction inside one term, as in lin(genes*:smoke), and a curve per "
            "group as s(age, by=sex)."
        )
