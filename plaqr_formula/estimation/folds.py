"""Divide a design's rows into folds, each of which repeats the preparation on its own rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ..core.penalties import Penalty
from ..design.build import Design, build
from ..design.curves import Curve
from ..errors import PlaqrError, count, listing
from ..formula.options import Options
from ..limits import check_memory
from ..parallel import Runner, Tick
from ..tables.values import label_codes
from .chances import redistributed
from .path.crossval import Folds
from .path.grid import Part
from .prepare import Preparation, prepare
from .splits import Split, Splitter


def splitter_of(design: Design) -> Splitter:
    """Return what splits the rows of a design."""
    return Splitter(len(design.rows), design.clusters, design.times)


def folds_of(design: Design, options: Options) -> Folds | None:
    """Return the folds of a design as it was built, or None if its rule uses none."""
    if not options.path.rule.cross_validates:
        return None
    splitter = splitter_of(design)
    if isinstance(options.folds, int):
        splits = splitter.folds(options.folds, options.seed)
    else:
        splits = splitter.given(label_codes(design.table, options.folds, design.rows, "folds"))
    return Folds(splits, partial(_prepare_folds, design, options, splits))


def _prepare_folds(
    design: Design, options: Options, splits: list[Split], runner: Runner
) -> list[Part]:
    """Return the problem and the penalty that each of the ``splits`` calls for; see `Folds`.

    ``design`` is as it was built, and ``options`` are the fit's.
    """
    x, remedy = design.problem.x, "Use fewer folds, or a criterion such as select=bic."
    if design.times is not None and any(c.bases for c in design.blueprint.curves) and x.is_dense:
        check_memory("The folds' copies of the design", *x.shape, remedy, len(splits))
    task = _prepare_rest if design.times is None else _prepare_past
    found = runner.map(partial(task, design, options), splits, "Preparing folds")
    return [(prepared.applied_to(design).problem, penalty) for penalty, prepared in found]


def _prepare_rest(
    design: Design, options: Options, split: Split, tick: Tick
) -> tuple[Penalty, Preparation]:
    """Prepare on rows that are spread as all are, so that the design's own columns serve."""
    w = design.problem.w * split.train(len(design.rows))
    return prepare(design, w, Runner(nested=tick), options)


def _prepare_past(
    design: Design, options: Options, split: Split, tick: Tick
) -> tuple[Penalty, Preparation]:
    """Prepare a design that is built from the past alone, and put the result in the whole's units.

    Its curves end where the past does, and go on from there as they would in a forecast.
    """
    rows = design.rows[split.train(len(design.rows))]
    try:
        past = build(design.recipe, design.table, rows, like=design.blueprint)
        if lost := sorted(set(design.blueprint.features) - set(past.blueprint.features)):
            raise PlaqrError(f"{listing(lost)} has no value yet. Leave out those rows or columns.")
    except PlaqrError as error:
        raise PlaqrError(f"In a fold of the first {count(len(rows), 'row')}: {error}") from error
    loss = design.problem.loss  # a blend's is not the recipe's
    past = replace(past, problem=past.problem.with_loss(loss))
    if (censoring := design.problem.censoring) and (own := past.problem.censoring):
        past = past.with_censoring(replace(own, highest=censoring.highest))
    penalty, prepared = prepare(past, None, Runner(nested=tick), options)
    past, curves = prepared.applied_to(past), _as_predicting(prepared.curves, design)
    ours, theirs = design.with_curves(curves).scaling, past.scaling
    ratio = ours.y_scale / theirs.y_scale
    scale = penalty.scale * theirs.x.scale / ours.x.scale * ratio
    smoothing = ours.standardized(theirs.restored(prepared.smoothing, loss), loss)
    if censoring is not None:  # the past's pilot, with a chance for the later rows too
        whole = replace(design.with_curves(curves).problem, smoothing=smoothing)
        whole = whole.reweighted(whole.w * split.train(len(design.rows)))
        columns = prepared.censoring.columns if prepared.censoring else censoring.columns[:0]
        censoring = redistributed(whole, columns).censoring
    return (
        replace(penalty, scale=scale, factor=penalty.factor / ratio**loss.power),
        replace(prepared, curves=curves, smoothing=smoothing, censoring=censoring),
    )


def _as_predicting(curves: list[Curve], design: Design) -> list[Curve]:
    """Return the curves as the fit of a ``design`` will extend them. A blend holds them level."""
    is_held = design.recipe.options.penalty_kind.is_blend
    return [curve.held() if is_held and curve.line is None else curve for curve in curves]
