"""Resolve the arguments of lin() and auto(): names, globs, dots, and what they leave out."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..errors import listing, suggest
from ..formula.span import BACKTICKED, DOT, Span, unquote
from ..formula.terms import Penalized, Piece
from ..formulaic_api import Factor, Term
from ..tables.values import is_numeric
from .code.algebra import columns_of, label_of, read_by, too_many_terms
from .code.idle import idle_parts
from .code.names import decode, unknown_column
from .code.translate import Translator, lookup


@dataclass
class MatchedLin:
    """A lin() or auto(), matched to the data.

    Attributes
    ----------
    source
        The term as it was parsed.
    columns
        The numeric columns of the data, which are taken as one block.
    terms
        The rest, such as factors and interactions, which are left to formulaic.
    """

    source: Penalized
    columns: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)


@dataclass
class _Argument:
    """One argument of a lin() or auto().

    Attributes
    ----------
    piece
        Its text and its sign.
    is_glob
        Whether it stands for whatever matches, as a glob, a dot or a 2-D variable does.
    columns, terms
        The columns that it names or matches, and its terms that are more than a column.
    crossed
        The sides of an interaction with a glob, such as ``genes*:smoke``.
    has_dot
        Whether it is a term with a dot in it, such as ``.^2``, which is expanded last.
    """

    piece: Piece
    is_glob: bool = False
    columns: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    crossed: list[_Argument] = field(default_factory=list)
    has_dot: bool = False


class LinMatcher:
    """Gives each lin() and auto() its columns.

    Parameters
    ----------
    translator
        Reads the arguments that are terms.
    barred
        The columns that no glob may take: those of the response, the weights and the folds.
    notes
        Warnings are added to it.

    Attributes
    ----------
    globbed
        The columns that each glob or dot has matched, whether or not they were then left out.
    """

    def __init__(self, translator: Translator, barred: set[str], notes: list[str]) -> None:
        self.translator, self.table = translator, translator.table
        self.barred, self.notes = barred, notes
        self.globbed: list[list[str]] = []

    def match(self, sources: list[Penalized], used: set[str]) -> list[MatchedLin]:
        """Match each term. No glob takes a column that the rest of the formula has ``used``."""
        arguments: list[list[_Argument]] = []
        n_terms = 0
        for term in sources:
            arguments.append([])
            for piece in term.pieces:
                argument = self._argument(piece)
                arguments[-1].append(argument)
                n_terms += len(argument.terms)
                if n_terms > limits.TERMS:
                    raise too_many_terms(piece.span)
        # A column that one term names outright is kept from the globs of the others.
        named = [
            {
                name
                for argument in of_term
                if not argument.is_glob and not argument.piece.negated
                for name in (*argument.columns, *read_by(argument.terms))
            }
            for of_term in arguments
        ]
        lins = [MatchedLin(source) for source in sources]
        taken = used | self.barred
        # A dot takes what is left, so its term comes last.
        has_dot = [
            any(a.has_dot or a.piece.span.text == "." for a in of_term) for of_term in arguments
        ]
        for at in (order := sorted(range(len(lins)), key=has_dot.__getitem__)):
            self._fill(lins[at], arguments[at], taken.union(*named[:at], *named[at + 1 :]))
            if at != order[-1]:
                taken.update(lins[at].columns, read_by(lins[at].terms))
        return lins

    def _fill(self, lin: MatchedLin, arguments: list[_Argument], taken: set[str]) -> None:
        """Give ``lin`` the columns and terms of its arguments. Its globs skip those ``taken``."""
        removed = [a for a in arguments if a.piece.negated]
        left_out = {name for a in removed for name in a.columns}
        # A glob skips a column that this lin() has as C(g). A dot skips one in any transform.
        single_factors = [term for a in arguments for term in a.terms if len(term) == 1]
        as_factor = read_by(term for term in single_factors if term[0][0].startswith("C("))
        if any(argument.has_dot for argument in arguments):
            skipped = left_out | taken | read_by(single_factors)
            rest = [name for name in self.table.names if name not in skipped]
            arguments = [self._terms(a.piece, rest) if a.has_dot else a for a in arguments]
            self.globbed.append(self.table.names)
            removed = [a for a in arguments if a.piece.negated]
        columns, terms = [], []
        for argument in (a for a in arguments if not a.piece.negated):
            barred = left_out
            if argument.is_glob:
                is_dot = argument.piece.span.text == "."
                barred = barred | taken | (read_by(single_factors) if is_dot else as_factor)
            found = [name for name in argument.columns if name not in barred]
            if argument.is_glob and all(name in taken for name in argument.columns):
                raise argument.piece.span.error(
                    "Every column that this matches is the response, the weights, or used by "
                    "another term. Remove it, or narrow the other term."
                )
            if argument.is_glob:
                self.globbed.append(argument.columns)
            columns += found
            terms += argument.terms + self._cross(argument, left_out)
        columns = self.table.distinct(columns)
        holds_numbers = self.table.plain[self.table.positions(columns)]
        for at in np.flatnonzero(~holds_numbers).tolist():
            holds_numbers[at] = is_numeric(self.table.column(columns[at]))
            terms += [] if holds_numbers[at] else [lookup(columns[at])]
        lin.columns += itertools.compress(columns, holds_numbers.tolist())
        dropped = {frozenset(t) for a in removed for t in a.terms + self._cross(a, set())}
        lin.terms = [term for term in terms if frozenset(term) not in dropped]
        if not lin.columns and not lin.terms:
            raise arguments[0].piece.span.error("Every column here is left out. Keep some.")
        self._note_idle_arguments(lin, arguments)

    def _note_idle_arguments(self, lin: MatchedLin, arguments: list[_Argument]) -> None:
        """Warn of each argument with a minus that leaves nothing out."""

        def covered(argument: _Argument) -> set[str | frozenset[Factor]]:
            terms = argument.terms + self._cross(argument, set())
            crossed = (name for side in argument.crossed if side.is_glob for name in side.columns)
            dotted = self.table.names if argument.has_dot and not argument.piece.negated else []
            return {*argument.columns, *map(frozenset, terms), *crossed, *dotted}

        removed = [argument for argument in arguments if argument.piece.negated]
        if not removed:
            return
        offered = set().union(*(covered(a) for a in arguments if not a.piece.negated))
        for text in (a.piece.span.text for a in removed if offered.isdisjoint(covered(a))):
            self.notes.append(
                f"'-{text}' has no effect in {lin.source}, since a minus leaves columns out and "
                f"none of these was in. For a difference, write it as in I(a - {text})."
            )

    def _cross(self, argument: _Argument, left_out: set[str]) -> list[Term]:
        """Return the interactions of an argument such as ``genes*:smoke``.

        Its globs skip the columns that are ``left_out``.
        """
        if not argument.crossed:
            return []
        barred = self.barred | left_out
        sides = [
            [lookup(c) for c in side.columns if not (side.is_glob and c in barred)] + side.terms
            for side in argument.crossed
        ]
        if (size := math.prod(map(len, sides))) > limits.TERMS:
            raise argument.piece.span.error(
                f"This expands to {size:,} interactions; the limit is {limits.TERMS:,}. Cross "
                "fewer columns, for example those that a first fit selects."
            )
        # A term is a tuple of factors, so adding terms crosses them. None is crossed with itself.
        products = (sum(parts, ()) for parts in itertools.product(*sides))
        return [term for term in products if len(set(term)) == len(term)]

    def _argument(self, piece: Piece) -> _Argument:
        """Read one argument as a dot, a column, a 2-D variable, a glob or a term, in that order."""
        span, table = piece.span, self.table
        quoted = unquote(span.text)
        name = span.text if quoted is None else quoted
        if span.text == ".":
            return _Argument(piece, True, table.names)
        if name in table.position:
            return _Argument(piece, False, [name])
        if name in table.blocks:
            return _Argument(piece, True, table.blocks[name])
        # A * or ? is a wildcard in a quoted string, but not within backticks or brackets.
        is_string = quoted and span.text[0] != "`"
        wild = re.search(r"[*?]", name if is_string else span.outline())
        if wild and (quoted is not None or not self._is_product(span)):
            return self._glob(piece, name)
        if quoted is not None or name.isdecimal():
            raise unknown_column(span, name, table)
        return _Argument(piece, has_dot=True) if DOT.search(span.unquoted()) else self._terms(piece)

    def _terms(self, piece: Piece, rest: Sequence[str] = ()) -> _Argument:
        """Expand an argument by the algebra of terms. A dot stands for the columns ``rest``."""
        argument, dot = _Argument(piece, has_dot=bool(rest)), list(rest).copy
        for term in self.translator.terms(piece.span, dot):
            if len(term) == 1 and term[0][1] == "lookup":
                argument.columns.append(decode(term[0][0]))
            elif columns_of(term):
                argument.terms.append(term)
            else:
                self.notes.append(f"{label_of(term)!r} reads no column, so lin() leaves it out.")
        self.notes += idle_parts(self.translator.code(piece.span, dot))
        return argument

    def _is_product(self, span: Span) -> bool:
        """Whether every ``*`` stands between two things that the data has."""
        # A power such as **2 counts as an operator, so at the end it leaves an empty operand.
        operands = [part.text for _, part in span.split(r"\*\*\s*\d+|[*:]")]
        operands = operands[:-1] if re.search(r"\*\*\s*\d+$", span.text) else operands
        has_dot = "." in operands and not any(name[:1] == "." for name in self.table.names)
        return all(
            (unquote(text) or text) in self.table.position
            or text.endswith((")", "}"))
            or (text == "." and has_dot)
            for text in operands
        )

    def _glob(self, piece: Piece, pattern: str) -> _Argument:
        """Return the columns that a pattern matches. If none does, try it as an interaction."""

        def translate(match: re.Match[str]) -> str:
            text = match.group()
            if text[0] == "*":
                return ".*"
            if text == "?":
                return "."
            return re.escape(unquote(text) or text)

        # The pattern is cut into names in backticks, runs of stars, question marks and plain text.
        regex = re.sub(rf"{BACKTICKED}|\*+|\?|[^*?`]+", translate, pattern, flags=re.DOTALL)
        # Atomic groups keep a glob with many stars from backtracking without end.
        first, *rest = re.split(r"(?<!\\)\.\*", regex)
        middle = "".join(f"(?>.*?{part})" for part in rest[:-1])
        matches = re.compile(
            first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL
        ).fullmatch
        columns = list(filter(matches, self.table.names))
        columns += [c for name, block in self.table.blocks.items() if matches(name) for c in block]
        if columns:
            return _Argument(piece, True, columns)
        sides = [side for _, side in piece.span.split(":")]
        if len(sides) > 1 and all(side.text for side in sides):
            return _Argument(piece, crossed=[self._argument(Piece(side)) for side in sides])
        # The suggestions are the globs that numbered columns would match, as genes* for genes12.
        stems = {re.sub(r"\d+$", "*", name) for name in self.table.names}
        minus = " To leave columns out, put a space before the minus." if "-" in pattern else ""
        raise piece.span.error(
            f"The glob {pattern!r} matches no column.{suggest(pattern, stems)} Letter case "
            f"counts; the data has {listing(self.table.names)}.{minus}"
        )
