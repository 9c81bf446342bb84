"""Match a formula to the data's columns: expand globs, and give each column one owner."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from pandas.api.types import infer_dtype

from .. import limits
from ..errors import PlaqrError, listing, suggest
from ..formula.recipe import Recipe
from ..formula.span import BACKTICKED, Span, unquote
from ..formula.terms import Penalized, Piece, Smooth
from ..formulaic_api import Factor, Term
from ..tables.table import Table
from ..tables.values import is_numeric
from .code.algebra import INTERCEPT, OFFSET, columns_of, expand, is_offset, label_of, too_many_terms
from .code.idle import idle_parts
from .code.names import columns_in, decode, encode, rewrite, unknown_column
from .code.spelling import as_python


@dataclass
class LinPlan:
    """A lin() or auto(): numeric columns taken as one block, and terms left to formulaic."""

    source: Penalized
    columns: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)


@dataclass(frozen=True)
class SmoothPlan:
    """An s(), with its variable and its ``by`` as formulaic terms."""

    source: Smooth
    variable: Term
    by: Term | None


@dataclass
class Plan:
    """What a formula means for one table."""

    response: Term
    bare: list[Term]
    lins: list[LinPlan]
    smooths: list[SmoothPlan]
    offsets: list[Term]
    notes: list[str]

    @property
    def inputs(self) -> list[Term]:
        """The response, then whatever the smooths read, then the offsets."""
        read = [term for smooth in self.smooths for term in (smooth.variable, smooth.by) if term]
        return list(dict.fromkeys([self.response, *read, *self.offsets]))


def make_plan(recipe: Recipe, table: Table) -> Plan:
    """Resolve every name and glob in a recipe's formula."""
    return _Planner(recipe, table).plan()


def _lookup(name: str) -> Term:
    return ((encode(name), "lookup"),)


def _only_argument(call: str) -> ast.expr | None:
    """Return what stands in ``I(...)``, or in ``I({...})``, if that is one expression."""
    try:
        tree = ast.parse(call, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None
    match tree:
        case ast.Call(args=[ast.Set([value])] | [value], keywords=[]):
            return None if isinstance(value, ast.Starred) else value
    return None


def _read_by(terms: Iterable[Term]) -> set[str]:
    return {name for term in terms for name in columns_of(term)}


@dataclass
class _Argument:
    """One argument of lin(): columns that it names or that its glob matches, and other terms."""

    piece: Piece
    is_glob: bool = False
    columns: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    crossed: list[_Argument] = field(default_factory=list)


class _Planner:
    def __init__(self, recipe: Recipe, table: Table) -> None:
        self.formula, self.table, self.functions = recipe.formula, table, recipe.code.functions
        per_row = (recipe.options.weights, recipe.options.folds)
        self.notes: list[str] = []
        self.globbed: set[str] = set()  # every column that some glob or dot matches
        self.response = self.single(self.formula.response, "The response")
        self.barred = {*columns_of(self.response), *(v for v in per_row if isinstance(v, str))}

    def plan(self) -> Plan:
        smooths = [
            SmoothPlan(
                s, self.single(s.variable, "A smooth"), self.single(s.by, "by=") if s.by else None
            )
            for s in self.formula.smooths
        ]
        curved = [smooth.variable for smooth in smooths]
        # A curve per level is centred, so the level's own effect has to be in the model.
        levels = [smooth.by for smooth in smooths if smooth.by]
        mentioned = [t for p in self.formula.bare for t in self.terms(p.span, lambda: ["_"])]
        lins = self.penalized(_read_by([*mentioned, *curved, *levels]))
        special = _read_by([*curved, *(t for lin in lins for t in lin.terms)])
        special |= self.barred.union(*(lin.columns for lin in lins))
        bare = self.bare([name for name in self.table.names if name not in special])
        offsets = [term for term in bare if is_offset(term)]
        bare = [term for term in bare if not is_offset(term)]
        self.check_terms(lins, bare, [self.response, *curved, *levels])
        present = set(map(self.unwrapped, bare))
        bare += [term for term in dict.fromkeys(levels) if self.unwrapped(term) not in present]
        self.drop_repeats(lins, bare, [s.variable for s in smooths if s.by is None])
        on_right = {*bare, *curved, *(t for lin in lins for t in lin.terms)}
        if self.response in on_right or any(label_of(self.response) in p.columns for p in lins):
            raise self.formula.response.error(
                "The response also stands on the right of '~'. Remove it there."
            )
        return Plan(self.response, bare, lins, smooths, offsets, list(dict.fromkeys(self.notes)))

    def check_terms(self, lins: list[LinPlan], bare: list[Term], inputs: list[Term]) -> None:
        """Refuse too many terms in all, and an offset that would get a coefficient."""
        terms = [*bare, *(term for lin in lins for term in lin.terms)]
        if len(terms) > limits.TERMS:
            raise too_many_terms(lins[-1].source.pieces[0].span if lins else self.formula.response)
        for term in (*terms, *inputs):
            if any(OFFSET in code for code, _ in term):
                raise PlaqrError(
                    f"offset() must stand alone between '+' signs; got {label_of(term)!r}. Put "
                    "any arithmetic inside it, as in offset(2 * z)."
                )

    def unwrapped(self, term: Term) -> Term:
        """Return ``g`` for ``C(g)`` where g is a factor anyway."""
        if len(term) == 1 and re.match(r"C\(\w+[,)]", term[0][0]) and columns_of(term):
            name = columns_of(term)[0]
            return term if is_numeric(self.table.column(name)) else _lookup(name)
        return term

    def is_boolean(self, code: str) -> bool:
        name = decode(code)
        return name in self.table.position and infer_dtype(self.table.column(name)) == "boolean"

    def code(self, span: Span, dot: Callable[[], list[str]] | None = None) -> str:
        """Return part of a formula with its names encoded, and its calls as Python."""
        if span.text in self.table.position and span.text not in ("0", "1", "."):
            return encode(span.text)
        return as_python(rewrite(span, self.table, self.functions, dot), span, self.is_boolean)

    def terms(self, span: Span, dot: Callable[[], list[str]] | None = None) -> list[Term]:
        code = self.code(span, dot)
        if code.isidentifier():
            return [((code, "lookup"),)]
        return [] if code == "0" else expand(code, span)

    def single(self, span: Span, what: str) -> Term:
        """Return one variable. Its operators are arithmetic, and not the algebra of terms."""
        if span.text in self.table.position:
            return _lookup(span.text)
        code = rewrite(span, self.table, self.functions, arithmetic=True)
        value = _only_argument(as_python(f"I({code})", span, self.is_boolean))
        if value is None or not columns_in(code := ast.unparse(value)):
            raise span.error(f"{what} must be one variable, or arithmetic such as log(a) - b.")
        return ((code, "lookup" if isinstance(value, ast.Name) else "python"),)

    def bare(self, unused: list[str]) -> list[Term]:
        """Expand the summands outside lin() and s(). A dot stands for the ``unused`` columns."""
        pieces = self.formula.bare
        if not pieces:
            return [INTERCEPT]

        def dot() -> list[str]:
            self.globbed.update(self.table.names)
            return unused

        signed = [f"{'-' if p.negated else '+'} {self.code(p.span, dot)}" for p in pieces]
        code = " ".join(["1", *signed])
        terms = expand(code, pieces[0].span)
        # update() keeps "- x" in the text, after taking out the x that it cancels.
        cancelled = [p for p in pieces if p.negated and p.span.text in self.formula.removed]
        excused = {code for p in cancelled for term in self.terms(p.span, dot) for code, _ in term}
        self.notes += idle_parts(code, lambda own: own in excused or decode(own) in self.globbed)
        return terms

    def penalized(self, used: set[str]) -> list[LinPlan]:
        sources = self.formula.penalized
        arguments: list[list[_Argument]] = []
        size = 0
        for term in sources:
            arguments.append([])
            for piece in term.pieces:
                arguments[-1].append(argument := self.argument(piece))
                if (size := size + len(argument.terms)) > limits.TERMS:
                    raise too_many_terms(piece.span)
        named = [
            {
                name
                for argument in own
                if not argument.is_glob and not argument.piece.negated
                for name in (*argument.columns, *_read_by(argument.terms))
            }
            for own in arguments
        ]
        lins = [LinPlan(source) for source in sources]
        taken = used | self.barred
        # A dot takes what is left, so its term comes last.
        has_dot = [any(piece.span.text == "." for piece in term.pieces) for term in sources]
        for at in sorted(range(len(lins)), key=has_dot.__getitem__):
            self.fill(lins[at], arguments[at], taken.union(*named[:at], *named[at + 1 :]))
            taken.update(lins[at].columns, _read_by(lins[at].terms))
        return lins

    def fill(self, lin: LinPlan, arguments: list[_Argument], taken: set[str]) -> None:
        removed = [a for a in arguments if a.piece.negated]
        left_out = {name for a in removed for name in a.columns}
        own = [term for a in arguments for term in a.terms if len(term) == 1]
        as_factor = _read_by(term for term in own if term[0][0].startswith("C("))
        columns, terms = [], []
        for argument in (a for a in arguments if not a.piece.negated):
            barred = left_out
            if argument.is_glob:
                is_dot = argument.piece.span.text == "."
                barred = barred | taken | (_read_by(own) if is_dot else as_factor)
            found = [name for name in argument.columns if name not in barred]
            if argument.is_glob and all(name in taken for name in argument.columns):
                raise argument.piece.span.error(
                    "Every column that this matches is the response, the weights, or used by "
                    "another term. Remove it, or narrow the other term."
                )
            if argument.is_glob:
                self.globbed.update(argument.columns)
            columns += found
            terms += argument.terms + self.cross(argument, left_out)
        columns = list(dict.fromkeys(columns))
        plain = self.table.plain[self.table.positions(columns)].tolist()
        for name, is_plain in zip(columns, plain, strict=True):
            if is_plain or is_numeric(self.table.column(name)):
                lin.columns.append(name)
            else:
                terms.append(_lookup(name))
        dropped = {frozenset(t) for a in removed for t in a.terms + self.cross(a, set())}
        lin.terms = [term for term in terms if frozenset(term) not in dropped]
        if not lin.columns and not lin.terms:
            raise arguments[0].piece.span.error("Every column here is left out. Keep some.")
        self.note_idle_arguments(lin, arguments)

    def note_idle_arguments(self, lin: LinPlan, arguments: list[_Argument]) -> None:
        """Warn of each argument with a minus that leaves nothing out."""

        def covered(argument: _Argument) -> set[str | frozenset[Factor]]:
            terms = argument.terms + self.cross(argument, set())
            crossed = (name for side in argument.crossed if side.is_glob for name in side.columns)
            return {*argument.columns, *map(frozenset, terms), *crossed}

        removed = [argument for argument in arguments if argument.piece.negated]
        if not removed:
            return
        offered = set().union(*(covered(a) for a in arguments if not a.piece.negated))
        for text in (a.piece.span.text for a in removed if offered.isdisjoint(covered(a))):
            self.notes.append(
                f"'-{text}' has no effect in {lin.source}, since a minus leaves columns out and "
                f"none of these was in. For a difference, write it as in I(a - {text})."
            )

    def cross(self, argument: _Argument, left_out: set[str]) -> list[Term]:
        """Return the interactions of ``genes*:smoke``."""
        if not argument.crossed:
            return []
        barred = self.barred | left_out
        sides = [
            [_lookup(c) for c in side.columns if not (side.is_glob and c in barred)] + side.terms
            for side in argument.crossed
        ]
        if (size := math.prod(map(len, sides))) > limits.TERMS:
            raise argument.piece.span.error(
                f"This expands to {size:,} interactions; the limit is {limits.TERMS:,}. Cross "
                "fewer columns, for example those that a first fit selects."
            )
        products = (sum(parts, ()) for parts in itertools.product(*sides))
        return [term for term in products if len(set(term)) == len(term)]

    def argument(self, piece: Piece) -> _Argument:
        span, table = piece.span, self.table
        quoted = unquote(span.text)
        name = span.text if quoted is None else quoted
        if span.text == ".":
            return _Argument(piece, True, table.names)
        if name in table.position:
            return _Argument(piece, False, [name])
        if name in table.blocks:
            return _Argument(piece, True, table.blocks[name])
        wild = re.search(r"[*?]", name if quoted and span.text[0] != "`" else span.outline())
        if wild and (quoted is not None or not self.is_product(span)):
            return self.glob(piece, name)
        if quoted is not None or name.isdecimal():
            raise unknown_column(span, name, table)
        argument = _Argument(piece)
        for term in self.terms(span):
            if len(term) == 1 and term[0][1] == "lookup":
                argument.columns.append(decode(term[0][0]))
            elif columns_of(term):
                argument.terms.append(term)
            else:
                self.notes.append(f"{label_of(term)!r} reads no column, so lin() leaves it out.")
        self.notes += idle_parts(self.code(span))
        return argument

    def is_product(self, span: Span) -> bool:
        """Whether every ``*`` stands between two things that the data has."""
        operands = [part.text for _, part in span.split(r"\*\*\s*\d+|[*:]")]
        operands = operands[:-1] if re.search(r"\*\*\s*\d+$", span.text) else operands
        return all(
            (unquote(text) or text) in self.table.position or text.endswith((")", "}"))
            for text in operands
        )

    def glob(self, piece: Piece, pattern: str) -> _Argument:
        def translate(match: re.Match[str]) -> str:
            text = match.group()
            return (
                ".*" if text[0] == "*" else "." if text == "?" else re.escape(unquote(text) or text)
            )

        regex = re.sub(rf"{BACKTICKED}|\*+|\?|[^*?`]+", translate, pattern, flags=re.DOTALL)
        # Atomic groups keep a glob with many stars from backtracking without end.
        first, *rest = re.split(r"(?<!\\)\.\*", regex)
        middle = "".join(f"(?>.*?{part})" for part in rest[:-1])
        matches = re.compile(
            first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL
        ).fullmatch
        columns = list(filter(matches, self.table.names))
        columns += [c for name, own in self.table.blocks.items() if matches(name) for c in own]
        if columns:
            return _Argument(piece, True, columns)
        sides = [side for _, side in piece.span.split(":")]
        if len(sides) > 1 and all(side.text for side in sides):
            return _Argument(piece, crossed=[self.argument(Piece(side)) for side in sides])
        stems = {re.sub(r"\d+$", "*", name) for name in self.table.names}
        minus = " To leave columns out, put a space before the minus." if "-" in pattern else ""
        raise piece.span.error(
            f"The glob {pattern!r} matches no column.{suggest(pattern, stems)} Letter case "
            f"counts; the data has {listing(self.table.names)}.{minus}"
        )

    def drop_repeats(self, lins: list[LinPlan], bare: list[Term], curved: list[Term]) -> None:
        """Keep each column where it first stands, unpenalized places first."""
        seen = {frozenset(term) for term in (*bare, *curved)}
        columns = {label_of(t) for t in (*bare, *curved) if len(t) == 1 and t[0][1] == "lookup"}
        repeated = []
        for lin in lins:
            lin.terms = list({frozenset(term): term for term in reversed(lin.terms)}.values())[::-1]
            repeated += [name for name in lin.columns if name in columns]
            repeated += [label_of(term) for term in lin.terms if frozenset(term) in seen]
            lin.columns = [name for name in lin.columns if name not in columns]
            lin.terms = [term for term in lin.terms if frozenset(term) not in seen]
            columns.update(lin.columns)
            seen.update(map(frozenset, lin.terms))
        if repeated:
            self.notes.append(
                f"{listing(repeated)} in lin() or auto() is aliased with another term, and is "
                "kept only in that one. Remove the repeat."
            )
        if not bare and not curved and not lins and not self.formula.smooths:
            raise PlaqrError("The model has no terms. Add one, or keep the intercept.")
