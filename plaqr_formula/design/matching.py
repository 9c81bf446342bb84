"""Match a formula to the data's columns, so that each column has one owner."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from itertools import filterfalse

from .. import limits
from ..errors import PlaqrError, listing
from ..formula.parse import survival_of
from ..formula.recipe import Recipe
from ..formula.terms import Smooth, Survival
from ..formulaic_api import Term
from ..tables.table import Table
from ..tables.times import as_dates, zone_of
from .code.algebra import (
    INTERCEPT,
    OFFSET,
    columns_of,
    expand,
    is_offset,
    label_of,
    read_by,
    too_many_terms,
)
from .code.idle import idle_parts
from .code.names import decode
from .code.translate import Translator
from .events import Event
from .factor_terms import by_variable, notes_on_arithmetic, own_effect, random_factors
from .globs import LinMatcher, MatchedLin


@dataclass(frozen=True)
class MatchedSmooth:
    """An s() or re() as it was parsed (``source``), with its variables and ``by`` as terms."""

    source: Smooth
    variables: list[Term]
    by: Term | None


@dataclass
class MatchedTerms:
    """What a formula means for one table.

    Attributes
    ----------
    response
        The left side.
    bare
        The unpenalized terms outside lin(), auto() and s(), with any intercept first.
    lins, smooths, offsets
        The lin() and auto() terms, the s() and re() terms, and the offset() terms.
    added
        Those of ``bare`` that the formula does not name, but a ``by`` needs.
    notes
        The warnings so far, to which later steps add.
    dates
        The time zone of each column of dates that an s() reads.
    event
        Under ``Surv()``, its event. The ``response`` is then its first argument.
    """

    response: Term
    bare: list[Term]
    lins: list[MatchedLin]
    smooths: list[MatchedSmooth]
    offsets: list[Term]
    added: list[Term]
    notes: list[str]
    dates: dict[str, str]
    event: Event | None = None

    @property
    def inputs(self) -> list[Term]:
        """The response, then whatever the smooths read, the offsets, and an event's code."""
        read = [term for smooth in self.smooths for term in (*smooth.variables, smooth.by) if term]
        coded = [self.event.term] if self.event and not self.event.is_a_column else []
        return list(dict.fromkeys([self.response, *read, *self.offsets, *coded]))

    @property
    def numeric_inputs(self) -> list[Term]:
        """The response, and the variables of the s() terms."""
        splines = (smooth for smooth in self.smooths if smooth.source.kind == "s")
        return [self.response, *(term for smooth in splines for term in smooth.variables)]

    @property
    def linear(self) -> list[Term]:
        """The bare terms, then those of each lin() that are more than a plain column."""
        return self.bare + [term for lin in self.lins for term in lin.terms]


def match_terms(recipe: Recipe, table: Table, fitted: Collection[Term] = ()) -> MatchedTerms:
    """Resolve every name and glob in a recipe's formula.

    For a refit, ``fitted`` has the linear terms of the first fit, none of which is to be lost.
    """
    return _Matcher(recipe, table, fitted).match()


class _Matcher:
    """Matches one recipe's formula to one table, collecting warnings on the way."""

    def __init__(self, recipe: Recipe, table: Table, fitted: Collection[Term]) -> None:
        self.formula, self.table, self.fitted = recipe.formula, table, fitted
        self.translator = Translator(table, recipe.code.functions)
        self.notes: list[str] = []
        survival = survival_of(self.formula.response)
        time = survival.time if survival else self.formula.response
        self.response = self.translator.variable(time, "The response")
        self.event = self._event(survival) if survival else None
        self.barred = {*columns_of(self.response), *recipe.options.named_columns}
        self.barred.update(columns_of(self.event.term) if self.event else ())
        self.lin_matcher = LinMatcher(self.translator, self.barred, self.notes)

    def _event(self, survival: Survival) -> Event:
        is_plain = not re.search(r"\w\s*\(|\.dt\b", survival.time.unquoted())
        if is_plain and any(
            self.table.column(n).dtype.kind in "mM" for n in columns_of(self.response)
        ):
            raise survival.time.error(
                "The time must be a number, in a unit of your choice. Write the days between two "
                "dates as (stop - start).dt.days."
            )
        term = self.translator.variable(survival.event, "The event")
        if term[0][1] != "lookup":  # a comparison would be coded as a factor
            term = ((f"({term[0][0]}) * 1", "python"),)
        return Event(term, -1 if survival.type == "left" else 1)

    def match(self) -> MatchedTerms:
        """Match the smooths, then each lin() and auto(), and last the bare terms."""
        smooths = self._smooths()
        curved = [term for smooth in smooths for term in smooth.variables]
        by_terms = [smooth.by for smooth in smooths if smooth.by]
        # A bare dot takes only what the globs leave, so here it stands for a placeholder.
        mentioned = [
            t for p in self.formula.bare for t in self.translator.terms(p.span, lambda: ["_"])
        ]
        lins = self.lin_matcher.match(
            self.formula.penalized, read_by([*mentioned, *curved, *by_terms])
        )
        claimed = read_by([*curved, *(t for lin in lins for t in lin.terms)])
        bare = self._bare_terms([claimed, self.barred, *(lin.columns for lin in lins)])
        offsets = [term for term in bare if is_offset(term)]
        bare = [term for term in bare if not is_offset(term)]
        self._check_terms(lins, bare, [self.response, *curved, *by_terms])
        random = [smooth.variables[0] for smooth in smooths if smooth.source.kind == "re"]
        linear = [*bare, *(term for lin in lins for term in lin.terms)]
        self.notes += notes_on_arithmetic(linear, by_terms, random, self.table)
        bare += (added := self._own_effects(by_terms, bare))
        self._drop_repeats(lins, bare, [t for s in smooths if not s.by for t in s.variables])
        on_right = {*bare, *curved, *(t for lin in lins for t in lin.terms)}
        if self.response in on_right or any(label_of(self.response) in p.columns for p in lins):
            raise self.formula.response.error(
                "The response also stands on the right of '~'. Remove it there."
            )
        notes, dates = list(dict.fromkeys(self.notes)), self._dates(smooths)
        parts = bare, lins, smooths, offsets, added, notes, dates
        return MatchedTerms(self.response, *parts, self.event)

    def _dates(self, smooths: list[MatchedSmooth]) -> dict[str, str]:
        """Return the time zone of each column of dates that is the variable of an s()."""
        terms = [t for s in smooths if s.source.kind == "s" for t in s.variables]
        names = [columns_of(term)[0] for term in terms if term[0][1] == "lookup"]
        found = {name: as_dates(self.table.column(name), name) for name in names}
        return {name: zone_of(dates) for name, dates in found.items() if dates is not None}

    def _smooths(self) -> list[MatchedSmooth]:
        """Match each s() and re(). Nested factors become one re() for each."""
        smooths = []
        for source in self.formula.smooths:
            if source.kind == "s":
                variables = [
                    self.translator.variable(span, "A smooth") for span in source.variables
                ]
                by = by_variable(source.by, self.translator) if source.by else None
                smooths.append(MatchedSmooth(source, variables, by))
                continue
            factors = random_factors(source.variables[0], self.translator)
            for factor in factors:  # any edf is that of the innermost
                term = source if factor == factors[-1] else replace(source, edf=None)
                smooths.append(MatchedSmooth(term, [factor], None))
        # re(a, edf=3) + re(a/b) has the intercepts of a once, with that edf.
        unique: dict[object, MatchedSmooth] = {}
        for at, smooth in enumerate(smooths):
            key = smooth.variables[0] if smooth.source.kind == "re" else at
            if key not in unique or smooth.source.edf:
                unique[key] = smooth
        return list(unique.values())

    def _own_effects(self, by_terms: list[Term], bare: list[Term]) -> list[Term]:
        """Return what ``bare`` lacks for each ``by`` to have an effect beside its curves."""
        added: list[Term] = []
        for by in by_terms:
            term = by if by in self.fitted else own_effect(by, bare + added, self.table)
            if term is not None and term not in bare + added:
                added.append(term)
        return added

    def _check_terms(self, lins: list[MatchedLin], bare: list[Term], inputs: list[Term]) -> None:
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

    def _bare_terms(self, claimed: list[Collection[str]]) -> list[Term]:
        """Expand the summands outside lin() and s(). A dot is every column not ``claimed``."""
        pieces = self.formula.bare
        if not pieces:
            return [INTERCEPT]

        globbed = list(self.lin_matcher.globbed)  # "- x" keeps x out of a glob

        @cache
        def dot() -> list[str]:
            globbed.append(self.table.names)
            used = set[str]().union(*claimed)
            return [name for name in self.table.names if name not in used]

        signed = [
            f"{'-' if p.negated else '+'} {self.translator.code(p.span, dot)}" for p in pieces
        ]
        code = " ".join(["1", *signed])
        terms = expand(code, pieces[0].span)
        # update() keeps "- x" in the text, after taking out the x that it cancels.
        cancelled = [p for p in pieces if p.negated and p.span.text in self.formula.removed]
        excused = {
            code
            for p in cancelled
            for term in self.translator.terms(p.span, dot)
            for code, _ in term
        }
        excused_columns = cache(lambda: set[str]().union(*globbed))
        self.notes += idle_parts(
            code, lambda part: part in excused or decode(part) in excused_columns()
        )
        return terms

    def _drop_repeats(self, lins: list[MatchedLin], bare: list[Term], curved: list[Term]) -> None:
        """Keep each column where it first stands, unpenalized places first.

        A column or term is removed from ``lins`` if it is ``bare``, is the variable of a curve
        (``curved``), or is in an earlier lin().
        """
        seen = {frozenset(term) for term in (*bare, *curved)}
        columns = {label_of(t) for t in (*bare, *curved) if len(t) == 1 and t[0][1] == "lookup"}
        repeated: list[str] = []
        for lin in lins:
            # As sets, a:b and b:a are one term. Reversing makes the first spelling the one kept.
            lin.terms = list({frozenset(term): term for term in reversed(lin.terms)}.values())[::-1]
            repeated += filter(columns.__contains__, lin.columns)
            repeated += [label_of(term) for term in lin.terms if frozenset(term) in seen]
            lin.columns = list(filterfalse(columns.__contains__, lin.columns))
            lin.terms = [term for term in lin.terms if frozenset(term) not in seen]
            columns.update(() if lin is lins[-1] else lin.columns)
            seen.update(map(frozenset, lin.terms))
        if repeated:
            self.notes.append(
                f"{listing(repeated)} in lin() or auto() is aliased with another term, and is "
                "kept only in that one. Remove the repeat."
            )
        if not bare and not curved and not lins and not self.formula.smooths:
            raise PlaqrError("The model has no terms. Add one, or keep the intercept.")
