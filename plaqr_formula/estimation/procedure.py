"""From a design to a `Record`: check it, tune it, and put the result in the data's units."""

from __future__ import annotations

import platform
from dataclasses import replace
from functools import cache
from importlib import metadata

import numpy as np
from scipy import sparse

from ..core.problem import Floats, Ints, Mask
from ..design.blueprint import Blueprint
from ..design.build import Design, build
from ..errors import PlaqrError, count, listing, warn
from ..formula.recipe import Recipe
from ..parallel import Runner, Tick, one_blas_thread
from ..tables.table import Table
from ..tables.values import label_codes
from .criteria import best_constants, gross_rows
from .path.crossval import random_folds
from .path.scoring import size_limit
from .path.tuning import Tuned, tune
from .point_mass import rows_in_mass, tied_rows
from .record import Record
from .screening import number_kept
from .task import Task, make_task

_PACKAGES = ("plaqr_formula", "numpy", "scipy", "pandas", "xarray", "formulaic", "cvxpy", "numba")


@cache
def versions() -> dict[str, str]:
    """Return the versions that a result depends on."""
    return {"python": platform.python_version(), **{p: metadata.version(p) for p in _PACKAGES}}


def review(design: Design, recipe: Recipe) -> list[str]:
    """Check a design, and raise its warnings."""
    notes = _check(design, recipe)
    for note in notes:
        warn(note)
    return notes


def fit_aloud(design: Design, recipe: Recipe, table: Table, notes: list[str]) -> Record:
    """Fit a reviewed design, and raise the warnings that fitting adds."""
    fitted = estimate(design, recipe, table, notes, runner_for(recipe))
    for note in fitted.notes[len(notes) :]:
        warn(note)
    return fitted


def _check(design: Design, recipe: Recipe) -> list[str]:
    """Refuse a design that cannot be fitted, and return warnings about one that can."""
    options, task = recipe.options, make_task(design, recipe.constrained_by(None))
    if options.solver is not None:
        from ..backends.cvxpy.run import check_solver

        check_solver(options.solver)
    n, free = len(design.y), int((~task.penalized).sum())
    free -= sum(span.stop - span.start for spans in task.alternatives for span in spans[1:])
    if options.penalty == "none":
        free += int(task.penalized.sum())
    for keep, spans in task.screens:
        if options.penalty == "none" or not task.penalized[spans[0, 0]]:
            free -= max(len(spans) - number_kept(keep, n), 0)
    if free > n:
        raise PlaqrError(
            f"The model has {free:,} unpenalized columns but only {count(n, 'row')}. Put columns "
            "in lin() under a penalty, lower df, or add rows."
        )
    notes = list(design.notes)
    if thin := [t for t in options.tau if n * min(t, 1 - t) < 5 - 1e-9 and not options.squared]:
        notes.append(
            f"With {count(n, 'row')}, fewer than 5 lie beyond tau={', '.join(map(str, thin))}, so "
            "the estimates there rest on very little. Use a quantile nearer 0.5, or more rows."
        )
    if options.penalty != "none" and (gross := int(gross_rows(task.problem).sum())):
        notes.append(
            f"The response is extremely far out in {count(gross, 'row')}; check those values. "
            "They are fitted as they are, but their loss is capped when lambda is chosen."
        )
    return notes


def _folds(design: Design, recipe: Recipe, table: Table) -> Ints | None:
    """Return each row's fold, if lambda is chosen by cross-validation."""
    options = recipe.options
    if not options.cross_validated:
        return None
    if isinstance(options.folds, int):
        return random_folds(len(design.y), options.folds, options.seed)
    return label_codes(table, options.folds, design.rows, "folds")


def runner_for(recipe: Recipe) -> Runner:
    """Return threads where the work is in the simplex, which frees the GIL, else processes."""
    o = recipe.options
    in_python = o.backend == "cvxpy" or o.solver or o.squared or o.group == "l2" or o.l1_ratio < 1
    return Runner(o.n_jobs, o.progress, threads=not (in_python or recipe.code.constraints))


def refit(recipe: Recipe, fitted: Record, rows: Ints, tick: Tick | None = None) -> Record:
    """Redo the whole procedure on some rows of a fit's data, keeping its factor levels."""
    table, _ = fitted.repeatable("Refitting")
    design = build(recipe, table, rows, like=fitted.blueprint)
    runner = runner_for(recipe) if tick is None else Runner(nested=tick)
    return estimate(design, recipe, table, _check(design, recipe), runner)


def estimate(
    design: Design, recipe: Recipe, table: Table, notes: list[str], runner: Runner
) -> Record:
    """Fit a design. The result's notes begin with ``notes``."""
    task = make_task(design, recipe)
    with one_blas_thread():
        tuned = tune(task, _folds(design, recipe, table), runner)
    problem, prepared = task.problem, tuned.prepared
    present, features = prepared.present, len(design.blueprint.features)
    per_feature = {}
    if task.screens:
        per_feature["utility"] = prepared.utility[:, :features] * design.scaling.y_scale**2
    if recipe.options.penalty == "alasso":
        weight = np.pad(prepared.penalty.weight, ((0, 0), (0, 1)))
        per_feature["penalty_weight"] = weight[:, task.group[:features]]
    spans = (b.spans.tolist() for b in design.blocks if b.source.kind == "auto")
    automatic = [j for own in spans for span in own for j in range(*span)]
    crossed = np.diff(problem.fitted(tuned.best()), axis=0) < -1e-8
    null_loss = problem.row_loss(problem.y - best_constants(problem)[:, None]) @ problem.w
    return Record(
        recipe=recipe,
        blueprint=_without_unchosen(design.blueprint, present),
        lams=tuned.lams,
        coefs=_in_data_units(design, tuned, present),
        stats=tuned.stats,
        chosen=tuned.chosen,
        penalized=task.penalized[present],
        aliased=prepared.aliased[:, present],
        kept=prepared.kept[:, present],
        automatic=np.array(automatic, dtype=np.int64),
        spread=design.scaling.scale[:features],
        per_feature=per_feature,
        noise_scale=prepared.noise,
        null_loss=null_loss * task.loss_unit,
        crossing=float(crossed.any(axis=0).mean()),
        at_dense_end=tuned.at_dense_end,
        restricted=problem.restriction is not None,
        n_used=len(design.rows),
        n_given=len(table.frame),
        notes=notes + _notes(design, task, tuned),
        versions=versions(),
        table=table,
        rows=design.rows,
    )


def _without_unchosen(blueprint: Blueprint, present: Mask) -> Blueprint:
    pairs = zip(blueprint.curves, blueprint.spans, strict=True)
    return replace(blueprint, curves=[curve for curve, span in pairs if present[span.start]])


def _in_data_units(design: Design, tuned: Tuned, present: Mask) -> sparse.csr_array:
    unfitted: tuple[Ints, Floats] = np.empty(0, dtype=np.int64), np.empty(0)
    rows = [
        design.scaling.restore(*cells[at]) if at < len(cells) else unfitted
        for cells in tuned.coefs
        for at in range(len(tuned.lams))
    ]
    columns, values = (np.concatenate(part) for part in zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(used) for used, _ in rows)])
    renumbered = (np.cumsum(present) - 1)[columns]
    return sparse.csr_array((values, renumbered, starts), shape=(len(rows), int(present.sum())))


def _point_masses(task: Task, tuned: Tuned) -> list[str]:
    """Say at which taus the chosen fit lies in a point mass of the response."""
    problem, best, taus = task.problem, tuned.best(), []
    residuals = problem.y - problem.fitted(best)
    in_model = (best != 0) | (tuned.prepared.penalty.admitted & ~task.penalized)
    for tau, residual, columns in zip(problem.taus, residuals, in_model, strict=True):
        is_exact = np.abs(residual).max() < 1e-9
        tied = tied_rows(problem.y, residual)
        if is_exact or problem.squared or not len(tied):
            continue
        if len(rows_in_mass(problem.x[:, columns], problem.w, tied, tau)):
            taus.append(f"{tau:g}")
    if not taus:
        return []
    return [
        f"tau={', '.join(taus)} lies in a point mass: the fit passes through many rows with the "
        "same response, such as zeros. There the quantile does not respond to small effects, and "
        "has no standard error. Use a quantile outside the ties."
    ]


def _notes(design: Design, task: Task, tuned: Tuned) -> list[str]:
    options, notes = task.options, []
    aliased = np.flatnonzero(tuned.prepared.aliased.any(axis=0))
    if len(aliased):
        notes.append(
            f"{listing([design.blueprint.labels[j] for j in aliased], 10)} is aliased: constant, "
            "or a combination of other unpenalized terms. Its coefficient is held at zero and "
            "the fit is that of the model without it. Remove the redundant term."
        )
    if dense := [str(options.tau_labels[t]) for t in np.flatnonzero(tuned.at_dense_end)]:
        limit, remedy = f"max_size={size_limit(task)}", "select=cv or another max_size"
        if options.lam is not None:
            limit, remedy = f"lam={options.lam[-1]:g}", "smaller lambdas, or the automatic grid"
        notes.append(
            f"At tau={', '.join(dense)} the chosen lambda is at the dense end of the path "
            f"({limit}), so the model may be overfitted or cut short. Check it with "
            f"fit.partitions(), and try {remedy}."
        )
    notes += _point_masses(task, tuned)
    fitted = ~np.isnan(tuned.stats["loss"])
    if stuck := int((fitted & ~tuned.stats["converged"]).sum()):
        notes.append(
            f"The local linear approximation did not settle at {count(stuck, 'lambda')}. See "
            "fit.path.converged, and try a larger a."
        )
    if options.solver is not None:
        used = {name for cell in tuned.stats["backend"][fitted] for name in cell.split("+")}
        if others := sorted(used - {f"cvxpy:{options.solver}"}):
            notes.append(
                f"solver={options.solver} did not reach a certified optimum everywhere; "
                f"{listing(others)} took over. See fit.path.backend."
            )
    return notes
