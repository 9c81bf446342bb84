"""Refit a selected model without its penalty, and estimate the covariance.

A penalty on the roughness of a curve is part of the model, and stays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..backends import fit_freely
from ..core.aliasing import dependent_among
from ..core.arrays import Floats, Ints, Mask
from ..core.chunks import ranges
from ..core.problem import Problem, Solution
from ..core.smoothing import smoothed_columns
from ..design.model_columns import READS_OTHER_ROWS, are_sparse, model_sources
from ..design.scaling import standardize
from ..errors import PlaqrError, count, listing, warn
from ..estimation.chances import redistributed
from ..estimation.evidence.calibration import Dependence
from ..estimation.point_mass import rows_in_mass, tied_rows
from ..estimation.procedure import refit, runner_for
from ..estimation.record import Record, TrainingData
from ..formula.recipe import Recipe
from ..limits import check_memory
from .bootstrap import bootstrap
from .estimates import Estimates
from .method import IGNORES_KINSHIP, Method, dependence_for
from .penalized import bias_covariance, column_shares
from .sandwich import Covariance, hc3, sandwich
from .validity import Estimands, is_beyond, judge, judge_levels

_JOINT_COEFFICIENTS = 1000


@dataclass(frozen=True)
class Inference:
    """The unpenalized estimates of each tau's own model.

    Attributes
    ----------
    method
        The method that was used in the end.
    model
        The fit that selected the columns. Under a split it was fitted to half of the rows.
    per_tau
        The estimates, one entry for each tau.
    """

    method: Method
    model: Record
    per_tau: list[Estimates]


def for_inference(record: Record, method: Method) -> Record:
    """Return the record whose selected columns are to be estimated on its ``rows``.

    That is the fit itself, except under a split. There the columns are selected on one random half
    of the clusters, and ``rows`` is set to the other half. In time, the earlier half selects.
    """
    table, rows = record.data("Inference")
    if not method.split:
        return record
    dependence, halves = dependence_for(record, method), []
    if time := dependence.serial:
        halves.append(time.cells <= time.cells.max() // 2)
    if time is not dependence:
        shuffled = np.random.default_rng(method.seed).permutation(dependence.cells.max() + 1)
        halves.append(shuffled[dependence.cells] % 2 == 0)
    first, second = np.all(halves, axis=0), ~np.any(halves, axis=0)
    if not (first.any() and second.any()):
        raise PlaqrError("The clusters and times leave a half without rows. Use method='debiased'.")
    selected = refit(record.recipe, record, rows[first])
    return replace(selected, training=TrainingData(table, rows[second]))


def infer(record: Record, method: Method, also: Ints | tuple[()] = ()) -> Inference:
    """Refit each tau's selected columns without the penalty, and estimate their covariance.

    The columns ``also`` join every tau's model.
    """
    model = for_inference(record, method)
    models = [np.union1d(np.flatnonzero(row), also).astype(int) for row in model.path.support()]
    method, per_tau = estimates_with_warnings(partial(estimates_by_tau, model, models), method)
    return Inference(method, model, per_tau)


def estimates_by_tau(record: Record, models: list[Ints], method: Method) -> list[Estimates]:
    """Return the `estimates` at each tau of a fit, of its own columns among the ``models``."""
    is_shared = record.audit.n_censored and all(np.array_equal(models[0], m) for m in models)
    # A draw's estimate of the censoring costs many fits, and serves any taus with one model.
    together = max(_JOINT_COEFFICIENTS // max(len(models[0]), 1), 1) if is_shared else 1
    per_tau: list[Estimates] = []
    for at in ranges(len(models), together):
        found = estimates(record, list(range(len(models))[at]), models[at.start], method)
        per_tau += map(found.at_tau, range(len(found.coef)))
    return per_tau


def estimates_with_warnings(
    compute: Callable[[Method], list[Estimates]], method: Method
) -> tuple[Method, list[Estimates]]:
    """Run ``compute(method)``, and return the method that was used with its estimates.

    If the errors are in doubt and the method allows it, it is run again with the bootstrap.
    Coefficients without a standard error draw a warning, or an error if none has one.
    """
    found = compute(method)
    if method.may_fall_back and any(part.doubts for part in found):
        method = replace(method, name="boot")
        found = compute(method)
    omissions = tuple(dict.fromkeys(text for part in found for text in part.omissions))
    if omissions and not any(part.valid.any() for part in found):
        raise PlaqrError(" ".join(omissions))
    doubts = tuple(dict.fromkeys(doubt for part in found for doubt in part.doubts))
    for message in (*omissions, *doubts, *[IGNORES_KINSHIP] * method.ignores_kinship):
        warn(message)
    return replace(method, omissions=omissions, doubts=doubts), found


def estimates(record: Record, taus: list[int], columns: Ints, method: Method) -> Estimates:
    """Fit some columns without a penalty, and estimate the covariance of their coefficients.

    Parameters
    ----------
    record
        The fit, which gives the data and the loss.
    taus
        Positions among its taus.
    columns
        Positions in its design. A column that the others span is left out, with a warning.
    method
        How the covariance is estimated.
    """
    _check_room(record, len(taus), columns, method)
    problem, columns, maps, offsets = unpenalized_problem(record, taus, columns)
    n, recipe = len(problem.y), record.recipe
    if not len(columns):
        return Estimates(columns, np.empty((len(taus), 0)), np.empty((0, 0)), n, [], [])
    fit = fit_freely(problem, recipe.options.engine_choice)
    in_mass, rows = _rows_in_mass(problem, fit), dependence_for(record, method)
    covariance, undetermined, doubts = _covariance(problem, fit, in_mass, rows, method, recipe)
    gram, shares = None, column_shares(problem)
    if problem.smoothing is not None:
        gram = problem.x.gram(problem.w)
        covariance = covariance + bias_covariance(problem, gram)
        gram = gram / np.outer(np.diag(maps), np.diag(maps))
    covariance, zero = _in_data_units(problem, covariance, maps)
    labels = [record.blueprint.labels[j] for j in columns]
    asked = np.isin(columns, columns if method.focus is None else method.focus)
    estimands = Estimands(labels, maps, columns < len(record.blueprint.features), asked, problem.x)
    verdicts = [
        judge(problem.part([t]), estimands, rows, method, *at_tau)
        for t, at_tau in enumerate(zip(fit.residual, zero, in_mass, undetermined, strict=True))
    ]
    levels = judge_levels(record, problem, estimands)
    invalid = np.concatenate([verdict.invalid | levels.invalid for verdict in verdicts])
    omissions = [text for verdict in (*verdicts, levels) for text in verdict.omissions]
    doubts += [text for verdict in verdicts for text in verdict.doubts] + rows.doubts
    covariance[invalid] = covariance[:, invalid] = np.nan
    df = max(min(n - round(shares.sum()), rows.units - 1), 1)
    coef = fit.coef @ maps.T + offsets
    coef[[is_beyond(problem, residual) for residual in fit.residual]] = np.nan
    return Estimates(columns, coef, covariance, df, omissions, doubts, gram, shares)


def _rows_in_mass(problem: Problem, fit: Solution) -> list[Ints]:
    """Return, for each tau, the rows that pin down what of a ``fit`` lies in a point mass."""
    free = np.flatnonzero(~smoothed_columns(problem.smoothing, problem.x.shape[1]))
    x = problem.x if problem.smoothing is None else problem.x.part(free)
    residual = fit.residual
    if problem.censoring is not None:  # rows that share a limit do not share a response
        residual = np.where(problem.censoring.is_censored, np.inf, residual)
    pairs = zip(problem.loss.as_check_loss().taus, residual, strict=True)
    return [rows_in_mass(x, problem.w, tied_rows(problem.y, r), tau) for tau, r in pairs]


def _covariance(
    problem: Problem,
    fit: Solution,
    in_mass: list[Ints],
    rows: Dependence,
    how: Method,
    recipe: Recipe,
) -> Covariance:
    """Estimate a standardized covariance. The ``recipe`` gives the engines and the workers."""
    backend = recipe.options.engine_choice
    if how.name == "boot":
        return Covariance(*bootstrap(problem, backend, rows, how.draws, runner_for(recipe)), [])
    if how.name == "sandwich":
        return Covariance(hc3(problem, fit, rows), [np.empty((0, problem.x.shape[1]))], [])
    return sandwich(problem, fit, in_mass, how.name, backend, rows)


def _in_data_units(problem: Problem, covariance: Floats, maps: Floats) -> tuple[Floats, Mask]:
    """Apply ``maps`` at every tau, and mark the (tau, column) variances that are wrongly zero."""
    stacked = sparse.block_diag([sparse.csr_array(maps)] * len(problem.loss), "csr")
    # A variance counts as zero if it is lost in the rounding of the sum that gives it, or if the
    # standard error is below 1e-11 on the standardized scale.
    rounding = 1e-13 * (abs(stacked) @ np.sqrt(np.abs(np.diag(covariance)))) ** 2
    covariance = np.asarray(stacked @ covariance @ stacked.T)
    zero = np.diag(covariance) <= rounding + 1e-22 * np.tile(
        (maps**2).sum(axis=1), len(problem.loss)
    )
    zero = zero.reshape(problem.coef_shape)
    if (smoothing := problem.smoothing) is not None:  # such a coefficient is meant not to move
        zero[:, smoothing.columns] &= ~smoothing.is_held & (smoothing.l1 == 0)
    return covariance, zero


def _check_room(record: Record, taus: int, columns: Ints, method: Method) -> None:
    """Refuse `estimates` at so many ``taus`` that have no room in memory, before any refit."""
    rows, size = record.data("Inference").rows, taus * len(columns)
    smaller = "Use a smaller model, as with fewer levels or a lower max_size."
    dense = int((~are_sparse(record.blueprint, rows, columns)).sum())
    check_memory("The dense design of inference (row x column)", len(rows), dense, smaller, 3)
    remedy = smaller if taus == 1 else "Fit fewer taus, or a smaller model."
    what = f"The covariance of {count(len(columns), 'column')} at {count(taus, 'tau')}"
    check_memory(what, size, size, remedy, 4 + 8 / taus**2)
    if method.name == "boot":
        remedy = "Use fewer draws" + ("." if record.audit.n_censored else ", or method='ker'.")
        check_memory("The bootstrap (draw x coefficient)", method.draws, size, remedy, 2)
    elif not method.is_independent:
        clusters = int(dependence_for(record, method).cells.max()) + 1
        check_memory("The scores (cluster x coefficient)", clusters, size, remedy, 3)


def unpenalized_problem(
    record: Record, taus: list[int], columns: Ints
) -> tuple[Problem, Ints, Floats, Floats]:
    """Return the standardized problem on some of a fit's ``columns``, at the positions ``taus``.

    Returns
    -------
    problem, columns
        The problem, and the columns that remain once aliased ones are left out.
    maps, offsets
        Over (column, column) and over column. The problem's coefficients ``b`` are ``maps @ b +
        offsets`` in the data's units.
    """
    (table, rows), blueprint = record.data("Inference"), record.blueprint
    code, loss, w = record.recipe.code, record.loss, record.weights(rows)
    sources = model_sources(blueprint, table, rows, columns, code)
    y = blueprint.recorded(table, rows, code) - blueprint.offset(table, rows, code)
    if np.isnan(y + (censored := blueprint.censored(table, rows, code))).any():
        raise PlaqrError(READS_OTHER_ROWS)
    problem, scaling = standardize(
        sources, y, w, loss, intercept=blueprint.has_intercept, censored=censored
    )
    smoothing = record.path.smoothing and record.path.smoothing.on_columns(columns)
    problem = replace(problem, smoothing=scaling.standardized(smoothing, loss))
    free = np.flatnonzero(~smoothed_columns(smoothing, len(columns)))
    dependent = free[dependent_among(problem.x, free, problem.w)]
    kept = np.setdiff1d(np.arange(len(columns)), dependent)
    if len(kept) < len(columns):
        names = [blueprint.labels[j] for j in np.delete(columns, kept)]
        warn(f"{listing(names)} is aliased on the rows used for inference, and has no estimate.")
    maps, offsets = np.empty((len(kept), len(kept))), np.empty(len(kept))
    for at, column in enumerate(kept):
        row, factor, offsets[at] = scaling.row(column)
        maps[at] = factor * row[kept]
    # As in the fit, all its taus share one estimate of any censoring.
    problem = redistributed(problem.on_columns(kept) if len(dependent) else problem)
    return problem.part(taus), columns[kept], maps, offsets
