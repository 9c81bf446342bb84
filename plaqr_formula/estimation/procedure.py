"""The whole procedure, from a design to the `Record` of its fit."""

from __future__ import annotations

import platform
import re
from dataclasses import replace
from functools import cache
from importlib import metadata

import numpy as np
from scipy import sparse

from ..backends import choose_engines
from ..core.arrays import Floats, Ints, Mask
from ..core.penalties import Penalty
from ..core.plan import Plan, Sizes, has_many_levels
from ..core.smoothing import smoothed_columns
from ..design.blueprint import Blueprint
from ..design.build import Design, build
from ..errors import PlaqrError, UnknownColumnError, warn
from ..formula.options import Options
from ..formula.recipe import Recipe
from ..parallel import Runner, Tick, one_blas_thread
from ..tables.letter_case import respelled
from ..tables.origins import Origins
from ..tables.table import Table
from .blend.anchors import at_anchors
from .blend.members import fit_members
from .blend.mixture import mixed
from .chances import redistributed
from .checks import checked, notes_on_fit, ran_away, run_away_note
from .curves.adequacy import unsteady_curves
from .evidence.scan_setup import ScanSetup
from .evidence.selection import Selection
from .evidence.steps import revised
from .fitted_path import FittedPath
from .folds import folds_of
from .follow_up import unreached
from .path.scoring import may_end_early
from .path.second_pass import fit_twice
from .path.tuning import Path, fit_path
from .placement import misplaced_quantiles
from .prepare import Preparation, prepare
from .record import Audit, Record, TrainingData, predictor_of

_PACKAGES = ("plaqr_formula", "numpy", "scipy", "pandas", "xarray", "formulaic", "cvxpy", "numba")


@cache
def versions() -> dict[str, str]:
    """Return the versions that a result depends on."""
    return {"python": platform.python_version(), **{p: metadata.version(p) for p in _PACKAGES}}


def build_and_warn(recipe: Recipe, table: Table) -> tuple[Design, Recipe]:
    """Build and check the design for a user's call, and raise its warnings.

    It and the recipe that comes with it lack any taus that censoring hides.
    """
    design = checked(_build_in_any_case(recipe, table), recipe.options)
    lost, notes = unreached(design)
    if lost:
        design, recipe = _without(lost, recipe, table)
        design = replace(design, notes=[*notes, *design.notes])
    for note in design.notes:
        warn(note)
    return design, recipe


def _without(lost: list[float], recipe: Recipe, table: Table) -> tuple[Design, Recipe]:
    """Return a checked design and its recipe, from which some taus are left out."""
    recipe = recipe.updated(tau=[tau for tau in recipe.options.tau if tau not in lost])
    design = checked(_build_in_any_case(recipe, table), recipe.options)
    return replace(design, unreached=tuple(sorted(lost))), recipe


def _build_in_any_case(recipe: Recipe, table: Table) -> Design:
    """Build a design, taking for each name that the data lacks any column in another case."""
    options, used = recipe.options, set(re.findall(r"[\w.]+", str(recipe)))
    table, notes = respelled(table, options.named_columns, used)
    while True:
        try:
            design = build(recipe, table)
        except UnknownColumnError as error:
            table, more = respelled(table, [error.column], used)
            used.add(error.column)
            if not more:
                raise
            notes += more
        else:
            return replace(design, notes=notes + design.notes)


def estimate_and_warn(design: Design, recipe: Recipe) -> Record:
    """Fit a design from `build_and_warn`, and raise the warnings that fitting adds.

    A tau whose fit runs beyond the data is left out too, and the others are fitted again.
    """
    record, said = estimate(design, recipe, runner_for(recipe)), len(design.notes)
    while lost := ran_away(record):
        notes = [*design.notes, run_away_note(lost, record.taus)]
        design, recipe = _without([*design.unreached, *lost], recipe, design.table)
        design = replace(design, notes=notes)
        record = estimate(design, recipe, runner_for(recipe))
    for note in record.audit.notes[said:]:
        warn(note)
    return record


def runner_for(recipe: Recipe) -> Runner:
    """Return what distributes a recipe's work: threads if its engine allows, else processes."""
    options = recipe.options
    engine = choose_engines(options.demands, options.engine_choice)[0]
    threads = engine.frees_the_gil and recipe.code.constraints is None
    return Runner(options.n_jobs, options.progress, threads)


def refit(recipe: Recipe, record: Record, rows: Ints, tick: Tick | None = None) -> Record:
    """Redo the whole procedure on some rows of a fit's data, raising no warning.

    Parameters
    ----------
    recipe
        What to fit, which may differ from the record's in its taus.
    record
        It lends its data and its factors' levels.
    rows
        The positions of the rows.
    tick
        Inside a parallel task, that task's. The work is then done in order.
    """
    table, _ = record.repeatable("Refitting")
    design = checked(build(recipe, table, rows, like=record.blueprint), recipe.options)
    runner = runner_for(recipe) if tick is None else Runner(nested=tick)
    return estimate(design, recipe, runner, record.predictor.origins)


def estimate(
    design: Design, recipe: Recipe, runner: Runner, origins: Origins | None = None
) -> Record:
    """Fit a design: the one route of every fit. A refit knows its ``origins``."""
    options = recipe.options
    if recipe.code.constraints is not None:
        from .constraints import restrict

        if options.penalty_kind.is_blend:
            raise PlaqrError(
                "A blend stretches and shifts its members, which would break constraints on their "
                "coefficients. Use penalty=lasso or ridge with constraints."
            )
        problem = restrict(recipe.code.constraints, design, options.engine_choice)
        design = replace(design, problem=problem)
    with one_blas_thread():
        search = _blended if options.penalty_kind.is_blend else _selected
        selection, prepared = search(design, options, runner)
    fits, audit = _fitted_path(selection, prepared), _audit(selection, prepared, recipe)
    blueprint = _without_unchosen(selection.setup.design.blueprint, prepared.present)
    origins = origins or Origins.of(design.table, blueprint.every_variable)
    predictor = predictor_of(recipe, blueprint, origins, fits)
    return Record(recipe, predictor, fits, audit, TrainingData(design.table, design.rows))


def _selected(design: Design, options: Options, runner: Runner) -> tuple[Selection, Preparation]:
    """Walk the path of one penalty, and choose a fit on it by the rule."""
    folds, backend = folds_of(design, options), options.engine_choice
    setup, penalty, prepared = _set_up(design, options, runner)
    first = settings = replace(options.path, plan=setup.plan)
    if design.kinship and settings.rule.tests_features and settings.lam is None:
        first = replace(settings, max_size=1)  # more would be families' markers, to be dropped
    problem = setup.design.problem
    if settings.lam is None and folds is not None and problem.censoring is not None:
        problem, path = fit_twice(problem, penalty, first, folds, backend, runner)
        setup = replace(setup, design=replace(setup.design, problem=problem))
    else:
        path = fit_path(problem, penalty, first, folds, backend, runner)
    if settings.lam is None and folds is None and (better := _repiloted(setup, penalty, path)):
        setup, path = better, fit_path(better.design.problem, penalty, first, None, backend, runner)
    return revised(Selection(setup, penalty, path, settings, backend, runner)), prepared


def _repiloted(setup: ScanSetup, penalty: Penalty, path: Path) -> ScanSetup | None:
    """Estimate any censoring again beside a path's chosen columns, unless these were the pilot."""
    problem, kind = setup.design.problem, penalty.kind
    if problem.censoring is None or kind.is_absent or not kind.selects:
        return None
    is_used = (path.best(len(penalty.group)) != 0) | (penalty.admitted & ~penalty.penalized)
    columns = np.flatnonzero(is_used.any(axis=0))
    if np.array_equal(columns, problem.censoring.columns):
        return None
    return replace(setup, design=replace(setup.design, problem=redistributed(problem, columns)))


def _blended(design: Design, options: Options, runner: Runner) -> tuple[Selection, Preparation]:
    """Walk the path of each member at its anchor, and mix them at the design's own taus."""
    loss, backend = design.problem.loss.as_check_loss(), options.engine_choice
    design, span = at_anchors(design)
    shared = replace(options, penalty="scad")  # it needs all that any member does
    setup, penalty, prepared = _set_up(design, shared, runner)
    folds, settings = folds_of(design, shared), replace(options.path, plan=setup.plan)
    assert folds is not None
    paths, notes = fit_members(setup.design.problem, penalty, settings, folds, backend, runner)

    nearest = np.abs(np.subtract.outer(loss.taus, span.taus())).argmin(axis=1).tolist()
    prepared, penalty, design = prepared.pooled(nearest), penalty.part(nearest), setup.design
    blueprint = replace(design.blueprint, curves=[c.held() for c in design.blueprint.curves])
    design = replace(design, problem=design.problem.with_loss(loss), blueprint=blueprint)
    path, blend, more = mixed(design, penalty, paths, prepared.present, span)
    setup = replace(setup, design=design, kept=prepared.kept)
    selection = Selection(setup, penalty, path, settings, backend, runner, blend=blend)
    return selection.noting(*notes, *more), prepared


def _set_up(
    design: Design, options: Options, runner: Runner
) -> tuple[ScanSetup, Penalty, Preparation]:
    """Prepare a design, and make its plan."""
    penalty, prepared = prepare(design, None, runner, options)
    design = prepared.applied_to(design)
    plan = Plan.of(options.plan, _sizes(design, penalty, options))
    return ScanSetup(design, prepared.present, prepared.kept, options.seed, plan), penalty, prepared


def _fitted_path(selection: Selection, prepared: Preparation) -> FittedPath:
    """Put a path in the data's units, on the columns that are present."""
    design, penalty, path = selection.setup.design, selection.penalty, selection.path
    problem, present = design.problem, prepared.present
    spans = [span for b in design.blocks if b.source.kind == "auto" for span in b.spans.tolist()]
    null_loss = problem.losses(problem.y - problem.best_constants()[:, None]) @ problem.w
    smoothing = design.scaling.restored(problem.smoothing, problem.loss)
    return FittedPath(
        lams=path.lams,
        coefs=_in_data_units(design, path, present),
        stats=path.stats,
        chosen=path.chosen,
        at_dense_end=path.at_dense_end,
        null_loss=(null_loss + problem.hidden_loss) * problem.loss_scale,
        penalized=penalty.penalized[present],
        aliased=prepared.aliased[:, present],
        kept=prepared.kept[:, present],
        automatic=np.array([j for span in spans for j in range(*span)], dtype=np.int64),
        sd=design.scaling.x.scale[: len(design.blueprint.features)],
        per_feature=_per_feature(design, penalty, prepared),
        noise_scale=prepared.noise_scale,
        smoothing=smoothing and smoothing.on_columns(np.flatnonzero(present)),
        blend=selection.blend,
    )


def _audit(selection: Selection, prepared: Preparation, recipe: Recipe) -> Audit:
    """Gather what was counted and noticed along the way."""
    setup, path, design = selection.setup, selection.path, selection.setup.design
    fitted, censoring = design.problem.x.combine(selection.coef), design.problem.censoring
    notes = notes_on_fit(design, recipe.options, selection.penalty, prepared, path)
    last_seen = None
    if censoring is not None:
        y = design.blueprint.recorded(design.table, design.rows, recipe.code)
        last_seen = float(y.max() if censoring.sign > 0 else y.min())
    return Audit(
        n_used=len(design.rows),
        n_given=len(design.table.frame),
        n_clusters=None if design.clusters is None else int(design.clusters.max()) + 1,
        block=setup.block,
        plan=setup.plan,
        restricted=design.problem.restriction is not None,
        crossing=float((np.diff(fitted, axis=0) < -1e-8).any(axis=0).mean()),
        unsteady=unsteady_curves(design),
        emptied=np.isin(np.arange(len(fitted)), selection.emptied),
        spread_columns=None if setup.spread is None else setup.spread.renumbered(prepared.present),
        unconfirmed=None,
        misplaced=misplaced_quantiles(design, path),
        n_censored=None if censoring is None else int(censoring.is_censored.sum()),
        unreached=list(design.unreached),
        last_seen=last_seen,
        notes=[*design.notes, *notes, *selection.notes],
        versions=versions(),
    )


def _sizes(design: Design, penalty: Penalty, options: Options) -> Sizes:
    """Measure a prepared design for its plan."""
    problem = design.problem
    selectable = int((penalty.admitted & penalty.penalized).sum(axis=1).max())
    smoothed = smoothed_columns(problem.smoothing, len(penalty.group))
    on_path = selectable > 0 and not penalty.kind.is_absent
    free = penalty.admitted[0] & ~smoothed & ~(penalty.penalized & on_path)
    levels, has_kinks = int(problem.x.is_sparse[free].sum()), problem.loss.is_piecewise_linear
    is_plain = not (problem.constrained or options.demands.euclidean)
    may_be_sparse = is_plain and has_kinks and options.engine_choice.is_automatic
    has_sandwich = problem.censoring is None
    is_bootstrapped = has_kinks and options.cluster is None and options.time is None
    return Sizes(
        problem.n,
        tested=int(penalty.penalized.sum()),
        walked=selectable if may_end_early(penalty, options.path) else 0,
        cross_validates=options.path.rule.cross_validates,
        bootstrapped=problem.n if is_bootstrapped and has_sandwich else 0,
        smoothed=int(smoothed.sum()) if has_sandwich else 0,
        many_levels=may_be_sparse and has_many_levels(levels, int(free.sum()), on_path=on_path),
        related=problem.n if design.kinship and penalty.penalized.any() else 0,
    )


def _per_feature(design: Design, penalty: Penalty, prepared: Preparation) -> dict[str, Floats]:
    """Return the (tau, feature) arrays that only some fits have."""
    features, arrays = len(design.blueprint.features), {}
    if design.roles.screens:
        arrays["utility"] = prepared.utility[:, :features] * design.scaling.y_scale**2
    if penalty.kind.is_adaptive:
        weight = np.pad(penalty.weight, ((0, 0), (0, 1)))  # group -1 finds the added zero
        arrays["penalty_weight"] = weight[:, penalty.group[:features]]
    return arrays


def _without_unchosen(blueprint: Blueprint, present: Mask) -> Blueprint:
    pairs = zip(blueprint.curves, blueprint.spans, strict=True)
    return replace(blueprint, curves=[curve for curve, span in pairs if present[span.start]])


def _in_data_units(design: Design, path: Path, present: Mask) -> sparse.csr_array:
    """Return the coefficients of the present columns, with a row for each (tau, lambda)."""
    unfitted: tuple[Ints, Floats] = np.empty(0, dtype=np.int64), np.empty(0)
    rows = [
        design.scaling.restore(*fits[at]) if at < len(fits) else unfitted
        for fits in path.coefs
        for at in range(len(path.lams))
    ]
    columns, values = (np.concatenate(part) for part in zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(used) for used, _ in rows)])
    renumbered = (np.cumsum(present) - 1)[columns]
    return sparse.csr_array((values, renumbered, starts), shape=(len(rows), int(present.sum())))
