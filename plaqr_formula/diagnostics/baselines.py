"""The simpler fits that a model's held-out loss is set against."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..backends import Solver
from ..core.arrays import Floats, Ints, Mask
from ..core.censoring import Censoring
from ..core.problem import Cost
from ..errors import PlaqrError, collecting_warnings
from ..estimation.chances import redistributed
from ..estimation.evidence.scan_setup import rebuilt_design
from ..estimation.predictor import Baseline
from ..estimation.record import Record
from ..parallel import one_blas_thread


def recorded_rows(record: Record, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Return `Blueprint.recorded`, `Blueprint.censored` and the weights of some training rows."""
    blueprint, where = record.blueprint, (record.data("This").table, rows, record.recipe.code)
    return blueprint.recorded(*where), blueprint.censored(*where), record.weights(rows)


def constant_of(record: Record) -> Baseline:
    """Return the constants that fit the training rows best, beside any offset."""
    table, rows = record.data("The baseline")
    offset = record.blueprint.offset(table, rows, record.recipe.code)
    y, censored, w = recorded_rows(record, rows)
    y, w, bounds = y - offset, w / w.sum(), None
    if sign := int(np.sign(censored.sum())):
        bounds = Censoring.of(y, w, censored != 0, sign, record.taus).bounds(record.taus)
    constants = record.loss.best_constants(y, w, bounds)
    return Baseline(constants, np.empty(0, dtype=np.int64), np.empty((len(constants), 0)))


def baseline_of(record: Record) -> Baseline:
    """Fit the unpenalized terms alone, or a constant if there are none or they are the model."""
    free = record.path.support() & ~record.path.penalized
    if record.is_penalized and free[:, record.blueprint.has_intercept :].any():
        return _with_coef(_refitted(record, free))
    return constant_of(record)


def with_baseline(record: Record) -> Record:
    """Return a record that holds its baseline, unless that can no longer be found."""
    if record.baseline is not None:
        return record
    # A loaded fit may lack its data, or a function that it calls. It can still be saved again.
    with suppress(PlaqrError), collecting_warnings():
        return replace(record, baseline=baseline_of(record))
    # A path that starts with nothing selected starts at the baseline.
    path = record.path
    first = path.coef(path.lams[0]) if record.is_penalized and path.blend is None else None
    if first is None or first[:, path.penalized].any() or not record.blueprint.has_intercept:
        return record
    return replace(record, baseline=_with_coef(first))


def _with_coef(coef: Floats) -> Baseline:
    columns = np.flatnonzero(coef.any(axis=0))
    return Baseline(np.zeros(len(coef)), columns, coef[:, columns])


def _refitted(record: Record, free: Mask) -> Floats:
    """Fit only the ``free`` (tau, column) coefficients of a ``record``, without a penalty."""
    design = rebuilt_design(record, "The baseline")
    columns, coef = np.flatnonzero(free.any(axis=0)), np.zeros(free.shape)
    every, problem = list(range(len(coef))), redistributed(design.problem, columns)
    for taus in [every] if problem.couples_taus else [[t] for t in every]:
        solver = Solver(problem.part(taus), record.recipe.options.engine_choice)
        with one_blas_thread():
            found = solver.solve(Cost(np.where(free[taus], 0.0, np.inf))).coef
        for t, standardized in zip(taus, found[:, columns], strict=True):
            used, values = design.scaling.restore(columns, standardized)
            coef[t, used] = values
    return coef
