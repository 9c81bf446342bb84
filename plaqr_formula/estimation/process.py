"""Refit a model on a fine grid of taus, which together give the whole distribution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..backends import Solver
from ..core.arrays import Floats
from ..core.problem import BEYOND, Cost
from ..design.build import build
from ..errors import PlaqrError
from ..formula.recipe import Recipe
from ..parallel import one_blas_thread
from .checks import ran_away
from .evidence.scan_setup import rebuilt_design
from .follow_up import highest_level, unreached, with_first_chances, within_reach
from .predictor import QuantileProcess
from .procedure import refit
from .record import Record

_SEARCHED = (0.1, 0.3, 0.5, 0.7, 0.9)  # features are selected, and curves tuned, at these too
_LEVELS, _SHRUNKEN_LEVELS = 51, 17
_PILE = 0.05  # with this share of the rows at one value, a response is not continuous


def fit_process(record: Record) -> QuantileProcess:
    """Refit a model across the quantiles.

    A penalty that only selects gives way to the features that it selects at any of a few taus,
    since one model for all is far steadier. A penalty that also shrinks is tuned at each tau.
    """
    record.loss.quantiles("distribution()")
    n = record.audit.n_used
    if record.training is None:
        raise PlaqrError(
            "distribution() needs the training data, and this fit was saved without it. Save it "
            "with fit.save(path, distribution=True), which keeps the fits and not the data."
        )
    record.repeatable("distribution()")
    _refuse_constraints(record, "distribution()")
    if (blend := record.path.blend) is not None:  # its levels were all placed with the fit's own
        return _process(record, blend.levels, blend.coef_by_level())
    if record.is_penalized and not record.recipe.options.penalty_kind.has_oracle_property:
        model = _refitted(record, _grid(record, max(10 / n, 0.02), _SHRUNKEN_LEVELS).tolist())
        size = float(np.median(model.path.best("df")))
        return _process(model, _for_new_rows(np.array(model.taus), size, n), model.path.coef())
    model = searched_widely(record)
    size = float(model.path.shares().max(axis=0).sum())
    grid, coef = _unpenalized(model, _grid(record, max(5, 2 * size) / n, _LEVELS))
    return _process(model, _for_new_rows(grid, size, n), coef)


def searched_widely(record: Record) -> Record:
    """Return a fit whose features were selected, and whose curves were tuned, across the taus."""
    fitted = list(record.loss.as_check_loss().taus)
    taus = sorted({*fitted, *_SEARCHED}) if len(fitted) < 5 else fitted
    if (record.is_penalized or record.path.smoothing is not None) and taus != fitted:
        return _refitted(record, taus)
    return record


def _refitted(record: Record, taus: list[float]) -> Record:
    """Redo the whole procedure at those of some taus that censoring does not hide."""
    table, rows = record.repeatable("Refitting")
    recipe = _at(record.recipe, taus)
    lost: list[float] = []
    if record.audit.n_censored:
        design = build(recipe, table, rows, like=record.blueprint)
        lost, _ = unreached(with_first_chances(design, recipe.options))
    while taus := [tau for tau in taus if tau not in lost]:
        model = refit(_at(recipe, taus), record, rows)
        if not (lost := ran_away(model)):
            return model
    return record


def same_model_at(record: Record, taus: Floats) -> QuantileProcess:
    """Refit at some taus without tuning again: on the fit's own columns, or else at its lambda."""
    _refuse_constraints(record, "The QQ plot")
    if record.path.blend is not None:
        return fit_process(record)
    if not record.is_dense and record.path.support().any(axis=0).sum() <= record.audit.n_used / 4:
        return _process(record, *_unpenalized(record, taus))
    lam = float(np.median(record.path.lams[record.path.chosen]))
    recipe = _at(record.recipe, taus.tolist()).updated(lam=lam, select=None, group=None)
    model = refit(recipe, record, record.data("The QQ plot").rows)
    return _process(model, taus, model.path.coef())


def _process(model: Record, taus: Floats, coef: Floats) -> QuantileProcess:
    """Return (tau, column) coefficients on a ``model``'s columns, and its response's floor."""
    if len(taus) < 3:
        raise PlaqrError(
            "The events reach too few quantiles for a distribution. Use a simpler model."
        )
    predictor, end = model.predictor.with_coef(taus.tolist(), coef), model.audit.last_seen
    training = (*model.data("distribution()"), model.recipe.code)
    y, sides = model.blueprint.recorded(*training), model.blueprint.censored(*training)
    distinct, at = np.unique(y, return_inverse=True)
    is_piled = np.bincount(at, sides == 0) >= max(_PILE * len(y), 5)
    is_whole = bool(is_piled.any() and (distinct % 1 == 0).all())
    if not is_whole and not is_piled[0]:
        return QuantileProcess(predictor, last_seen=end)
    floor = distinct[0] if is_piled[0] else 0.0 if distinct[0] >= 0 else -np.inf
    return QuantileProcess(predictor, -np.inf if sides.min() < 0 else float(floor), is_whole, end)


def _refuse_constraints(record: Record, purpose: str) -> None:
    if record.audit.restricted:
        raise PlaqrError(
            f"{purpose} refits at other quantiles, of which your constraints say nothing. Fit "
            "without them, or at all the taus that you need."
        )


def _at(recipe: Recipe, taus: list[float]) -> Recipe:
    return recipe.updated(tau=taus, noncrossing=None)  # the quantiles are sorted in the end


def _grid(record: Record, lowest: float, size: int) -> Floats:
    """Return levels that are evenly spaced in the logit, and so finer in the tails.

    They stop where the Kaplan-Meier curve of a censored response does.
    """
    end = special.logit(np.clip(lowest, 0.001, 0.1))
    ends = np.array([end, -end])
    if record.audit.n_censored:
        problem = rebuilt_design(record, "distribution()").problem
        assert problem.censoring is not None
        reach = highest_level(problem)
        ends = problem.censoring.sign * np.minimum(ends, special.logit([reach / 4, reach]))
    return np.asarray(special.expit(np.linspace(ends.min(), ends.max(), size)))


def _for_new_rows(taus: Floats, df: float, n: int) -> Floats:
    """Allow for how far fits of ``df`` columns on n rows lean to the median (Bai et al. 2021)."""
    return taus + min(df / n, 0.4) * (0.5 - taus)


def _unpenalized(model: Record, taus: Floats) -> tuple[Floats, Floats]:
    """Refit all the columns that a fit holds. Return the taus reached, and their coefficients."""
    design, used = rebuilt_design(model, "distribution()"), model.path.support().any(axis=0)
    columns = np.flatnonzero(used)
    with one_blas_thread():
        problem, taus = within_reach(design.problem.on_columns(columns), taus)
    coef, is_held = np.zeros((len(taus), used.size)), np.ones(len(taus), dtype=bool)
    if (shape := design.problem.shape) is not None:
        problem = replace(problem, shape=shape[:, columns])
    backend, start = model.recipe.options.engine_choice, None
    with one_blas_thread():
        for t, tau in enumerate(taus.tolist() if len(columns) else []):
            at_tau = problem.at_quantiles(tau)
            # Where the penalty on a curve differs from tau to tau, a vertex does not carry over.
            solver = Solver(at_tau, backend, None if at_tau.smoothing else start)
            found, start = solver.solve(Cost(np.zeros(at_tau.coef_shape))), solver.vertex
            at, values = design.scaling.restore(columns, found.coef[0])
            coef[t, at], is_held[t] = values, BEYOND not in found.status
    return taus[is_held], coef[is_held]
