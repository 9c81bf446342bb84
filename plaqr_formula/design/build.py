"""Assemble the design of one recipe on some rows of one table."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..errors import PlaqrError, count, listing, one_thread_at_a_time
from ..formula.recipe import Recipe
from ..formula.terms import Penalized
from ..formulaic_api import Term
from ..tables.table import Table
from ..tables.values import numbers
from .blueprint import Blueprint, fill_plain, require_finite
from .code.algebra import label_of
from .code.evaluation import check_cells
from .code.expressions import Expressions, Matrix, Rows, column_labels, frame_for, learn
from .code.names import decode
from .curves import Curve, candidate_bases, centring, curved_part
from .matching import Plan, make_plan
from .missing import Sample, choose_sample
from .scaling import Scaling, standardize


@dataclass(frozen=True)
class Block:
    """The features of one lin() or auto(), as (start, stop) spans: a column or a whole factor."""

    source: Penalized
    spans: Rows


@dataclass(frozen=True)
class Design:
    """Standardized matrices, and what each column is.

    ``y`` is the response less any offsets.
    ``alternatives`` lists, for each ``df=auto`` term, the curves of which one is to be kept.
    """

    blueprint: Blueprint
    x: Matrix
    y: Matrix
    w: Matrix
    rows: Rows
    scaling: Scaling
    blocks: list[Block]
    alternatives: list[list[int]]
    notes: list[str]


@one_thread_at_a_time
def build(
    recipe: Recipe, table: Table, rows: Rows | None = None, like: Blueprint | None = None
) -> Design:
    """Build the design. On a subset of ``rows``, ``like`` keeps the full data's factor levels."""
    plan = make_plan(recipe, table)
    if like is not None:
        _require_same_reading(plan, like)
    rows = np.arange(len(table.frame)) if rows is None else rows
    sample = choose_sample(plan, table, recipe.options, rows, like.left_out if like else [])
    notes = plan.notes
    sample, inputs, linear, values = _evaluate(plan, table, sample, recipe, like)
    if sample.actions:
        notes.append(f"Missing values: {'; '.join(sample.actions)}.")
    _require_numbers(plan, inputs, values[0])
    if empty := [label_of(c.term) for c in linear.codings[: len(plan.bare)] if not c.columns]:
        notes.append(f"{listing(empty)} makes no column: it has one level on the rows used.")
    y = values[0][0][:, 0] - sum(values[0][plan.inputs.index(t)][:, 0] for t in plan.offsets)
    w = sample.weights / sample.weights.max()
    w /= w.sum()
    features, origin, blocks = _lay_out(plan, linear)
    curves, alternatives = _smooths(plan, inputs, values[0], sample.weights, like is not None)
    automatic = [block for block in blocks if block.source.kind == "auto"]
    room = sum(len(block.spans) * (block.source.df or 20) for block in automatic)
    check_cells(len(w), len(features) + sum(curve.width for curve in curves) + room)
    x = np.empty((len(w), len(features) + sum(curve.width for curve in curves)), order="F")
    for lin, block in zip(plan.lins, blocks, strict=True):
        if lin.columns:
            part = x[:, block.spans[0, 0] :][:, : len(lin.columns)]
            fill_plain(table, lin.columns, sample.rows, sample.medians, part)
    x[:, np.flatnonzero(origin >= 0)] = np.hstack([np.empty((len(w), 0)), *values[1]])
    require_finite(x[:, : len(features)], features)
    if bent := _curved_parts(automatic, features, x, sample.weights):
        curves += bent
        x = np.asfortranarray(np.hstack([x, *(c.columns(x[:, c.source]) for c in bent)]))
    blueprint = Blueprint(features, origin, linear, inputs, curves, sample.medians, sample.left_out)
    for curve, span in zip(curves, blueprint.spans, strict=True):
        if not curve.penalized:
            by = None if curve.by_source is None else values[0][curve.by_source]
            x[:, span] = curve.columns(values[0][curve.source][:, 0], by)
    scaling, y = standardize(
        x, y, w, intercept=blueprint.has_intercept, squared=recipe.options.squared
    )
    return Design(blueprint, x, y, w, sample.rows, scaling, blocks, alternatives, notes)


def _require_same_reading(plan: Plan, like: Blueprint) -> None:
    """Refuse to mix refits with a saved fit whose formula an earlier release read differently."""
    if plan.inputs != [coding.term for coding in like.inputs.codings]:
        raise PlaqrError(
            "This fit was saved by a release that dropped part of its response or of a curve's "
            "variable, so refits would be of another model. Fit it again with update()."
        )


def _require_numbers(plan: Plan, inputs: Expressions, values: list[Matrix]) -> None:
    for term in (plan.response, *(smooth.variable for smooth in plan.smooths), *plan.offsets):
        if term[0][0] in inputs.levels or values[plan.inputs.index(term)].shape[1] != 1:
            raise PlaqrError(
                f"{label_of(term)} must be one numeric column to be a response, an offset or the "
                "variable of s(), but it is a factor or a matrix. Use a numeric variable."
            )


def _evaluate(
    plan: Plan, table: Table, sample: Sample, recipe: Recipe, like: Blueprint | None
) -> tuple[Sample, Expressions, Expressions, list[list[Matrix]]]:
    """Run formulaic on the inputs and on the linear terms, dropping rows where one is undefined."""
    for term in (plan.response, *(smooth.variable for smooth in plan.smooths)):
        if term[0][1] == "lookup":
            numbers(table, decode(term[0][0]))
    linear_terms = plan.bare + [term for lin in plan.lins for term in lin.terms]
    code = recipe.code
    learned, values, undefined = [], [], {}
    for terms, earlier, full_rank in (
        (plan.inputs, like.inputs if like else None, False),
        (linear_terms, like.linear if like else None, True),
    ):
        frame = frame_for(terms, table, sample.rows, sample.medians)
        real = frame.select_dtypes(float)
        require_finite(real.to_numpy(), [decode(name) for name in real])
        expressions, matrices = learn(
            terms, frame, code, plan.notes, full_rank=full_rank, like=earlier
        )
        for term, matrix in zip(terms, matrices, strict=True):
            require_finite(matrix, [label_of(term)] * matrix.shape[1])
            if (gap := np.isnan(matrix).any(axis=1)).any():
                undefined[label_of(term)] = gap
        learned.append(expressions)
        values.append(matrices)
    if undefined:
        kept = ~np.logical_or.reduce(list(undefined.values()))
        what = f"{listing(list(undefined))} is undefined in {count(int((~kept).sum()), 'row')}"
        if recipe.options.na == "raise" or not kept.any():
            raise PlaqrError(f"{what} of {len(kept):,}. Correct the term, or remove those rows.")
        actions = [*sample.actions, f"{what}, which were dropped"]
        sample = replace(
            sample, rows=sample.rows[kept], weights=sample.weights[kept], actions=actions
        )
        values = [[matrix[kept] for matrix in matrices] for matrices in values]
    return sample, learned[0], learned[1], values


def _lay_out(plan: Plan, linear: Expressions) -> tuple[list[str], Rows, list[Block]]:
    """Order the features: bare terms, then each lin()'s plain columns and its other terms."""
    features: list[str] = []
    origin: list[int] = []
    codings = iter(enumerate(linear.codings))

    def add(terms: list[Term]) -> Rows:
        spans = []
        for _, (at, coding) in zip(terms, codings, strict=False):
            spans += [(len(features), len(features) + len(coding.columns))] * bool(coding.columns)
            features.extend(column_labels(coding))
            origin.extend([at] * len(coding.columns))
        return np.array(spans, dtype=np.int64).reshape(-1, 2)

    add(plan.bare)
    blocks = []
    for lin in plan.lins:
        singles = len(features) + np.arange(len(lin.columns))[:, None] + np.arange(2)
        features += lin.columns
        origin += [-1] * len(lin.columns)
        blocks.append(Block(lin.source, np.vstack([singles, add(lin.terms)])))
    if len(set(features)) < len(features):
        twice = [name for name, times in Counter(features).items() if times > 1]
        raise PlaqrError(f"Two features would be named {listing(twice)}. Rename that column.")
    return features, np.array(origin, dtype=np.int64), blocks


def _smooths(
    plan: Plan, inputs: Expressions, values: list[Matrix], weights: Matrix, subset: bool
) -> tuple[list[Curve], list[list[int]]]:
    curves: list[Curve] = []
    alternatives = []
    for smooth in plan.smooths:
        source, name = plan.inputs.index(smooth.variable), label_of(smooth.variable)
        z, members, by = values[source][:, 0], np.ones((len(weights), 1)), {}
        if smooth.by is not None:
            by_source, levels = plan.inputs.index(smooth.by), inputs.levels.get(smooth.by[0][0])
            if levels is None and values[by_source].shape[1] != 1:
                raise PlaqrError(f"by={label_of(smooth.by)} must be one variable. Choose one.")
            members = members if levels is None else values[by_source]
            names = levels and [str(level) for level in levels]
            by = {"by": label_of(smooth.by), "by_source": by_source, "levels": names}
        asked = smooth.source
        if subset and asked.knots:  # the full data have passed the check on their range
            inside = tuple(knot for knot in asked.knots if z.min() < knot < z.max())
            asked = replace(asked, knots=inside, df=len(inside) + asked.degree)
        bases = candidate_bases(asked, f"s({name})", z, weights, plan.notes)
        if len(bases) > 1:
            alternatives.append(list(range(len(curves), len(curves) + len(bases))))
        for basis in bases:
            curve = Curve(name, source, basis, centring(basis, z, members))
            curves.append(replace(curve, shape=smooth.source.shape, **by))  # type: ignore[arg-type]
    return curves, alternatives


def _curved_parts(
    blocks: list[Block], features: list[str], x: Matrix, weights: Matrix
) -> list[Curve]:
    parts = (
        curved_part(features[start], start, x[:, start], weights, block.source.df)
        for block in blocks
        for start, stop in block.spans.tolist()
        if stop == start + 1
    )
    return [part for part in parts if part is not None]
