"""Assemble the design of one recipe on some rows of one table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.censoring import Censoring
from ..core.columns import Columns, Source
from ..core.kinship import Kinship
from ..core.problem import Problem
from ..core.stored_columns import StoredSource
from ..errors import PlaqrError, count, listing, one_thread_at_a_time
from ..formula.recipe import Recipe, UserCode
from ..formulaic_api import Term
from ..limits import check_cells
from ..parallel import Runner
from ..tables.table import Table
from ..tables.times import time_codes
from ..tables.values import label_codes, numbers
from .blueprint import Blueprint, require_finite
from .censored_rows import doubts_on_censoring, with_event
from .code.algebra import label_of
from .code.expressions import Expressions, column_labels, learn
from .code.frames import frame_for
from .code.names import decode
from .code.term_matrices import dense_columns, stored_values
from .curves import Curve, CurvedPart
from .curves.interface import Values
from .curves.univariate import BasisCurve
from .grouping import label_features, number_groups, with_group_names
from .matching import MatchedTerms, match_terms
from .missing import Sample, choose_sample
from .related_rows import given_kinship, kinship_of_genotypes, on_columns_of
from .roles import Block, Roles, assign_roles
from .scaling import Scaling, standardize
from .smooth_terms import make_curves
from .sources import plain_sources, term_source

_NOT_NUMBERS = "A factor goes in by= or re()."


@dataclass(frozen=True)
class Design:
    """A formula and data as numbers, ready to be fitted.

    Attributes
    ----------
    problem
        The standardized columns and response, the loss, and the constraints.
    scaling
        The way back to the data's units.
    roles
        What each column is to the penalty.
    blueprint
        What each column is called, and how to build it for other rows.
    blocks
        The features of each lin() and auto().
    added
        The features that the formula does not name, but the levels of a ``by`` need.
    table, rows
        The data, and the positions of the rows that are used.
    clusters
        The cluster of each of those rows, from 0, or None if the rows are independent.
    recipe, notes
        What it was built from, and the warnings so far.
    curve_data, roles_for
        What other curves would need: the arguments of `Curve.read`, and the way to their roles.
    kinship
        How those rows are related, if they are.
    times
        The place in time of each of those rows, from 0, or None without ``time=``.
    unreached
        The taus that were asked for but are left out, since censoring hides them.
    """

    problem: Problem
    scaling: Scaling
    roles: Roles
    blueprint: Blueprint
    blocks: list[Block]
    added: Ints
    table: Table
    rows: Ints
    clusters: Ints | None
    recipe: Recipe
    notes: list[str]
    curve_data: tuple[dict[int, Floats], dict[int, Floats]]
    roles_for: Callable[[Blueprint], Roles]
    kinship: Kinship | None = None
    times: Ints | None = None
    unreached: tuple[float, ...] = ()
    _columns: dict[tuple[Any, ...], Columns] = field(default_factory=dict)

    def values_of(self, curve: Curve) -> Values:
        """Return what a curve reads in the rows that are used."""
        return curve.read(*self.curve_data)

    @cached_property
    def for_tuning(self) -> Problem:
        """The problem on `Curve.within_levels`, since the tuning goes by the size of columns."""
        blueprint, problem = self.blueprint, self.problem
        if not any(curve.level_names for curve in blueprint.curves):
            return problem
        check_cells(len(self.rows), sum(curve.width for curve in blueprint.curves), copies=2)
        raw = np.hstack([curve.within_levels(*self.values_of(curve)) for curve in blueprint.curves])
        kept, centred = len(blueprint.features), blueprint.has_intercept
        x = problem.x.ending_with(kept, raw, problem.w, centred=centred)
        return replace(problem.unconstrained(), x=x)

    def with_censoring(self, censoring: Censoring | None) -> Design:
        """Return the design under another estimate of its censoring, if it has any."""
        if censoring is None or censoring is self.problem.censoring:
            return self
        return replace(self, problem=self.problem.with_censoring(censoring))

    def with_curves(self, curves: list[Curve]) -> Design:
        """Return the design with other curves: larger ones, or those laid on some of its rows."""
        key, problem = _fingerprint(curves), self.problem
        if key == _fingerprint(self.blueprint.curves):
            return self
        blueprint = replace(self.blueprint, curves=curves)
        if key not in self._columns:  # folds that decide alike share one copy of the data
            check_cells(len(self.rows), sum(curve.width for curve in curves), copies=2)
            blocks = [curve.columns(*self.values_of(curve)) for curve in curves]
            raw = np.hstack([np.empty((len(self.rows), 0)), *blocks])
            kept, centred = len(blueprint.features), blueprint.has_intercept
            self._columns[key] = problem.x.ending_with(kept, raw, problem.w, centred=centred)
        x, restriction = self._columns[key], problem.restriction
        scaling = replace(self.scaling, x=x.moments)
        if restriction is not None:
            rows = np.array([scaling.row(column)[0] for column in restriction.columns])
            restriction = replace(restriction, rows=rows)
        shape = _shape_constraints(curves, blueprint.spans, scaling.x.scale)
        problem = replace(problem, x=x, shape=shape, restriction=restriction, smoothing=None)
        roles = self.roles_for(blueprint)
        kinship = self.kinship and on_columns_of(self.kinship, blueprint)
        return replace(
            self,
            problem=problem,
            scaling=scaling,
            roles=roles,
            blueprint=blueprint,
            kinship=kinship,
        )


def _fingerprint(curves: list[Curve]) -> tuple[Any, ...]:
    """Return what tells apart the columns of two lists of curves for one formula."""
    return tuple(
        (c.is_held, c.transform.tobytes(), *(basis.knots.tobytes() for basis in c.bases.values()))
        for c in curves
        if isinstance(c, BasisCurve)
    )


@one_thread_at_a_time
def build(
    recipe: Recipe,
    table: Table,
    rows: Ints | None = None,
    like: Blueprint | None = None,
    *,
    same_curves: bool = False,
) -> Design:
    """Build a design.

    Parameters
    ----------
    recipe, table
        The formula with its options, and the data.
    rows
        The positions of the rows to use, before any are dropped. By default all.
    like
        For a part of the rows: the full data's blueprint, which lends its factors' levels, its
        dropped columns and the state of its transforms.
    same_curves
        Whether ``like`` lends its curves too, so that the columns are those of its fit.
    """
    fitted = [coding.term for coding in like.linear.codings] if like else []
    options, terms = recipe.options, match_terms(recipe, table, fitted)
    if like is not None:
        _require_same_reading(terms, like)
    rows = np.arange(len(table.frame)) if rows is None else rows
    runner, left_out = Runner(options.n_jobs, options.progress), like.left_out if like else []
    table.require_unchanged(runner)
    sample = choose_sample(terms, table, rows, options.missing, left_out, runner)
    (inputs, variables), (linear, matrices), sample = _evaluate(
        terms, table, sample, recipe.code, like, options.na == "raise"
    )
    _check_values(terms, inputs, variables, linear, sample)

    features, origin, blocks = _lay_out(terms, linear)
    curves, alternatives = make_curves(terms, inputs, variables, sample.weights, like is not None)
    sources = _linear_sources(terms, table, sample, matrices, runner)
    # The curved parts of auto() are not made yet, so each gets a generous width for this check.
    auto_width = sum(len(b.spans) * (b.source.df or 20) for b in blocks if b.source.kind == "auto")
    copied = sum(source.shape[1] for source in sources if not isinstance(source, StoredSource))
    made = sum(curve.width for curve in curves) + auto_width  # held both raw and standardized
    check_cells(len(sample.rows), copied + made, copies=1 + made / max(copied + made, 1))
    lines = _automatic_lines(blocks, sources)
    for feature, (z, df) in lines.items():
        if (part := CurvedPart.of(features[feature], feature, z, sample.weights, df)) is not None:
            curves.append(part)
    if same_curves and like is not None:
        curves, alternatives = like.curves, []
    by_position = {feature: z for feature, (z, _) in lines.items()}, dict(enumerate(variables))
    sources += [curve.columns(*curve.read(*by_position)) for curve in curves]

    blueprint = Blueprint(features, origin, linear, inputs, curves, sample.medians, sample.left_out)
    y = variables[0][:, 0] - sum(variables[at][:, 0] for at in blueprint.offsets)
    loss = options.loss_function
    blueprint, censored = with_event(blueprint, terms.event, table, sample.rows, recipe, like)
    if like is None:
        terms.notes += doubts_on_censoring(blueprint, table, rows, sample.rows, recipe.code)
    problem, scaling = standardize(
        sources, y, sample.weights, loss, intercept=blueprint.has_intercept, censored=censored
    )
    problem = replace(
        problem,
        noncrossing=options.noncrossing and len(loss) > 1,
        shape=_shape_constraints(curves, blueprint.spans, scaling.x.scale),
    )
    known = {**table.labels, **(options.groups or {})}
    labels = [label_features(block, blueprint, known, terms.notes) for block in blocks]
    blueprint = with_group_names(blueprint, blocks, labels)
    groups = list(map(number_groups, labels))
    roles_for = partial(assign_roles, blocks=blocks, numbers=groups, alternatives=alternatives)
    rows, clusters = sample.rows, None
    if options.cluster is not None:
        clusters = label_codes(table, options.cluster, rows, "cluster")
    times = None if options.time is None else time_codes(table, options.time, rows)
    factors = [t for t in terms.added if any(code in linear.levels for code, _ in t)]
    added = np.flatnonzero(np.isin(origin, [terms.linear.index(term) for term in factors]))
    parts = problem, scaling, roles_for(blueprint), blueprint, blocks, added
    notes, kinship, check = list(dict.fromkeys(terms.notes)), None, like is None
    if options.kinship is True:
        kinship, more = kinship_of_genotypes(problem.x, blueprint, blocks, table, check=check)
        notes += more
    elif options.has_kinship:
        kinship = given_kinship(options.kinship, table, rows, blueprint, check=check)
    return Design(
        *parts, table, rows, clusters, recipe, notes, by_position, roles_for, kinship, times
    )


def _require_same_reading(terms: MatchedTerms, like: Blueprint) -> None:
    """Refuse to mix refits with a saved fit whose formula an earlier release read differently."""
    if terms.inputs != [coding.term for coding in like.inputs.codings]:
        raise PlaqrError(
            "This fit was saved by a release that misread its response, or a variable of s() or "
            "re(), so refits would be of another model. Fit it again with update()."
        )


_Evaluated = tuple[Expressions, list[Floats]]  # some terms, and each one's (row, column) matrix


def _evaluate(
    terms: MatchedTerms,
    table: Table,
    sample: Sample,
    code: UserCode,
    like: Blueprint | None,
    refuse_gaps: bool,
) -> tuple[_Evaluated, _Evaluated, Sample]:
    """Evaluate the inputs and the linear terms, and drop the rows where one is undefined.

    Parameters
    ----------
    terms, table, sample
        The formula's terms, the data, and the rows chosen so far.
    code
        The user's functions.
    like
        As in `build`.
    refuse_gaps
        Whether a row in which a term is undefined is an error.

    Returns
    -------
    tuple
        The inputs with their matrices, the linear terms with theirs, and the sample that is left.
    """
    for term in terms.numeric_inputs:
        text, kind = term[0]
        if kind == "lookup" and decode(text) not in terms.dates:
            try:
                numbers(table, decode(text))  # raises the error that names a stray text cell
            except PlaqrError as error:
                raise (
                    error if term == terms.response else PlaqrError(f"{error} {_NOT_NUMBERS}")
                ) from None
    undefined = {}

    def evaluate(wanted: list[Term], earlier: Expressions | None, is_linear: bool) -> _Evaluated:
        frame = frame_for(wanted, table, sample.rows, sample.medians)
        for _, column in frame.items():
            if column.dtype.kind == "f" and np.isinf(column.to_numpy()).any():
                real = frame.select_dtypes(float)
                require_finite(real.to_numpy(), [decode(name) for name in real])
        dates = earlier.dates if earlier else {} if is_linear else terms.dates
        learned = learn(
            wanted, frame, code, terms.notes, full_rank=is_linear, like=earlier, dates=dates
        )
        for term, matrix in zip(wanted, map(stored_values, learned[1]), strict=True):
            if not np.isfinite(matrix).all():
                require_finite(matrix, [label_of(term)] * matrix.shape[1])
                undefined[label_of(term)] = np.isnan(matrix).any(axis=1)
        return learned

    inputs, variables = evaluate(terms.inputs, like.inputs if like else None, False)
    linear, matrices = evaluate(terms.linear, like.linear if like else None, True)
    if undefined:
        kept = ~np.logical_or.reduce(list(undefined.values()))
        what = f"{listing(list(undefined))} is undefined in {count(int((~kept).sum()), 'row')}"
        if refuse_gaps or not kept.any():
            raise PlaqrError(f"{what} of {len(kept):,}. Correct the term, or remove those rows.")
        actions = [*sample.actions, f"{what}, which were dropped"]
        sample = replace(
            sample, rows=sample.rows[kept], weights=sample.weights[kept], actions=actions
        )
        variables, matrices = [m[kept] for m in variables], [m[kept] for m in matrices]
    check_cells(len(sample.rows), sum(matrix.shape[1] for matrix in variables))
    variables = [dense_columns(matrix, slice(None)) for matrix in variables]
    return (inputs, variables), (linear, matrices), sample


def _check_values(
    terms: MatchedTerms,
    inputs: Expressions,
    variables: list[Floats],
    linear: Expressions,
    sample: Sample,
) -> None:
    """Refuse a factor where a number is needed, and note the rows and terms that were lost.

    ``inputs``, their matrices ``variables``, ``linear`` and ``sample`` are what `_evaluate` returns
    for ``terms``. The warnings are added to ``terms.notes``.
    """
    for term in (*terms.numeric_inputs, *terms.offsets):
        if term[0][0] in inputs.levels or variables[terms.inputs.index(term)].shape[1] != 1:
            raise PlaqrError(
                f"{label_of(term)} must be one numeric column to be a response, an offset or the "
                "variable of s(), but it is a factor or a matrix. Use a numeric variable."
            )
    if sample.actions:
        terms.notes.append(f"Missing values: {'; '.join(sample.actions)}.")
    empty = [label_of(c.term) for c in linear.codings if not c.columns]
    if empty:
        terms.notes.append(f"{listing(empty)} makes no column: it has one level on the rows used.")


def _lay_out(terms: MatchedTerms, linear: Expressions) -> tuple[list[str], Ints, list[Block]]:
    """Order the features: bare terms, then each lin()'s plain columns and its other terms.

    Return their names, the position of each one's term (-1 for a plain column), and the blocks.
    """
    features: list[str] = []
    origin: list[int] = []
    codings = enumerate(linear.codings)

    def add(number: int) -> Ints:
        """Add the next few terms, and return their (term, 2) spans."""
        spans = []
        for at, coding in islice(codings, number):
            if coding.columns:
                spans.append((len(features), len(features) + len(coding.columns)))
            features.extend(column_labels(coding))
            origin.extend([at] * len(coding.columns))
        return np.array(spans, dtype=np.int64).reshape(-1, 2)

    add(len(terms.bare))
    blocks = []
    for lin in terms.lins:
        starts = len(features) + np.arange(len(lin.columns))
        features += lin.columns
        origin += [-1] * len(lin.columns)
        spans = np.vstack([np.column_stack([starts, starts + 1]), add(len(lin.terms))])
        blocks.append(Block(lin.source, spans))
    if len(set(features)) < len(features):
        twice = [name for name, times in Counter(features).items() if times > 1]
        raise PlaqrError(f"Two features would be named {listing(twice)}. Rename that column.")
    return features, np.array(origin, dtype=np.int64), blocks


def _linear_sources(
    terms: MatchedTerms, table: Table, sample: Sample, matrices: list[Any], runner: Runner
) -> list[Source]:
    """Return the features' raw (row, column) blocks, in the order of `_lay_out`.

    ``matrices`` has one for each of ``terms.linear``. Plain columns are not copied, but are read
    from ``table`` on the rows of ``sample`` when they are needed, by ``runner``.
    """
    remaining = (term_source(matrix, runner) for matrix in matrices)
    sources: list[Source] = list(islice(remaining, len(terms.bare)))
    for lin in terms.lins:
        sources += plain_sources(table, lin.columns, sample, runner)
        sources += islice(remaining, len(lin.terms))
    return sources


def _automatic_lines(
    blocks: list[Block], sources: list[Source]
) -> dict[int, tuple[Floats, int | None]]:
    """Return the raw values and the ``df`` of each one-column feature of an auto(), by position."""
    stops = np.cumsum([source.shape[1] for source in sources])
    lines = {}
    for block in (block for block in blocks if block.source.kind == "auto"):
        for start, stop in block.spans.tolist():
            if stop == start + 1:
                # Find the source that holds this column, and the column's position within it.
                at = int(np.searchsorted(stops, start, side="right"))
                within = start - (stops[at] - sources[at].shape[1])
                lines[start] = sources[at][:, within : within + 1][:, 0], block.source.df
    return lines


def _shape_constraints(curves: list[Curve], spans: list[slice], scale: Floats) -> Floats | None:
    """Return the (constraint, column) matrix of all the curves' shapes, or None if there are none.

    ``spans`` gives each curve's columns, and ``scale`` what each column was divided by. The rows
    apply to the standardized coefficients, and have length one.
    """
    parts = []
    for curve, span in zip(curves, spans, strict=True):
        rows = curve.shape_rows() / scale[span]
        if len(rows):
            check_cells(len(rows), len(scale))
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            parts.append(np.pad(rows, ((0, 0), (span.start, len(scale) - span.stop))))
    return np.vstack(parts) if parts else None
