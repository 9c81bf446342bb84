"""Estimate changes in the quantiles of a whole population, from the rows' fitted distributions.

The method is that of Chernozhukov, Fernandez-Val and Melly (2013).
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.tolerances import TINY
from ..design.counterfactual import Reach, Settings, with_values
from ..errors import PlaqrError, warn
from ..estimation.evidence.calibration import Dependence
from ..estimation.process import searched_widely
from ..limits import check_memory
from .average_effects import Contrasts, average_changes, undetermined
from .comparisons import Question
from .debiased import models_for
from .drawn_process import DrawnProcess
from .method import IGNORES_KINSHIP, Method, choose_method, dependence_for
from .penalized import UNDERSMOOTHED, column_shares, tuned_spans, undersmoothed

_DRAWS = 200  # half as many as usual, since each is fitted at some twenty levels
_NO_MOVE = 1e-11  # in standardized units
_IN_A_MASS = (
    "At tau={} the population's quantile lies in a point mass of the response under {}. Tied "
    "values have no density: use another quantile."
)
_BOTH = "both settings of a contrast, which so has no valid interval"
_ONE = "one setting of a contrast, whose interval may mislead near the edge of that mass"
_BENT = (
    "The response has a point mass, and a population's quantile rests on the fits at all levels. "
    "Lines through such a mass are seldom right, so the contrast may be biased at any tau. Compare "
    "it with that of a more flexible model."
)
_OPEN = (
    "The data do not determine every contrast of {!r}, so some are NaN. They need an aliased "
    "column, a combination of levels that never occurs, or a term where that is undefined. "
    "Simplify the model, or choose other values, or other rows with by= or at=."
)


def population_contrasts(
    question: Question, name: str | None, draws: int | None
) -> tuple[Method, list[Contrasts]]:
    """Return the method that was used, and the change in the quantile at each tau.

    ``name`` and ``draws`` are the ``method`` and ``draws`` of `Fit.contrast`.
    """
    taus = list(question.record.loss.quantiles("population=True"))
    if question.record.audit.n_censored:
        raise PlaqrError(
            "population=True needs each row's whole distribution, and under the censoring of "
            "Surv() that is known only in part. Leave it out, for the average change in the rows' "
            "own quantiles."
        )
    if name not in (None, "boot"):
        raise PlaqrError(
            f"population=True takes its errors from the bootstrap on all the rows, so it cannot "
            f"use method={name!r}. Leave method out."
        )
    method = choose_method(question.record, "boot", draws=_DRAWS if draws is None else draws)
    record = undersmoothed(searched_widely(question.record))
    reach = Reach(record.blueprint, record.recipe.code, question.variable)
    multipliers = np.nan_to_num(average_changes(question, reach)[..., :-1])
    cells, remedy = math.prod(multipliers.shape[:-1]), "Ask for fewer draws, groups or points."
    check_memory("The bootstrap of contrasts", method.draws + cells, cells * len(taus), remedy, 4)
    columns = np.flatnonzero(record.path.support().any(axis=0))
    if record.is_penalized or not record.path.kept[:, record.path.penalized].all():
        own = reach.columns[record.path.penalized[reach.columns]]
        models = models_for(record, own, reach.columns, multipliers.reshape(cells, -1))
        method, columns = replace(method, debiased=True), np.unique(np.concatenate(models))
    runs: dict[int, tuple[DrawnProcess, Floats, Ints]] = {}  # a panel has three kinds of draws

    def covariance(t: int, kind: Dependence) -> Floats:
        if id(kind) not in runs:
            process = DrawnProcess.of(record, columns, taus, kind, method.draws)
            runs[id(kind)] = process, *_changes(question, process, columns)
        found = runs[id(kind)][1][t].reshape(cells, -1)
        return np.atleast_2d(np.cov(np.nan_to_num(found[:, 1:] - found[:, :1])))

    rows = dependence_for(record, method)
    root = np.array([_root(rows.covariance(partial(covariance, t))) for t in range(len(taus))])
    process, changes, piled = next(iter(runs.values()))
    estimate, root = changes[..., 0], root.reshape(*piled.shape, -1)
    root[np.isnan(estimate)] = np.nan
    moved = multipliers != 0
    piled[(np.ptp(changes, axis=-1) == 0) & moved.any(axis=-1)] = 2
    piled[np.isnan(estimate)] = 0
    omissions, doubts = _in_a_mass(taus, piled == 2, _BOTH), _in_a_mass(taus, piled == 1, _ONE)
    if np.isnan(estimate[:, ~question.is_empty]).any():
        omissions.append(_OPEN.format(question.variable))
    asked, doubts = reach.columns[moved.any(axis=(0, 1, 2))], doubts + rows.doubts
    doubts += [_BENT] * bool(process.piles)
    for t, verdict in enumerate(process.verdicts(asked, rows, method)):
        invalid = np.isin(reach.columns, process.columns[verdict.invalid])
        root[t, (piled[t] == 2) | (moved & invalid).any(axis=-1)] = np.nan
        omissions, doubts = omissions + verdict.omissions, doubts + verdict.doubts
    method = replace(method, omissions=tuple(dict.fromkeys(omissions)), doubts=tuple(doubts))
    for message in (*method.omissions, *doubts, *[IGNORES_KINSHIP] * method.ignores_kinship):
        warn(message)
    if tuned_spans(record.blueprint):
        method = replace(method, omissions=(*method.omissions, UNDERSMOOTHED))
    # The draws are few enough for their own noise to count in the degrees of freedom.
    spare = rows.n - round(column_shares(process.problem).sum())
    df = max(min(spare, rows.units - 1, method.draws - 1), 1)
    return method, [Contrasts(*pair, df) for pair in zip(estimate, root, strict=True)]


def _root(covariance: Floats) -> Floats:
    """Return a matrix whose rows' products are the ``covariance``, however its scales differ."""
    se = np.sqrt(np.diag(covariance))[:, None]
    values, vectors = np.linalg.eigh(covariance / np.maximum(se * se.T, TINY))
    return np.asarray(se * vectors * np.sqrt(np.maximum(values, 0)))


def _in_a_mass(taus: list[float], marks: Mask, where: str) -> list[str]:
    """Return any warning of the (tau, ...) contrasts that are marked as lying in a point mass."""
    named = [f"{tau:g}" for tau, at_tau in zip(taus, marks, strict=True) if at_tau.any()]
    return [_IN_A_MASS.format(", ".join(named), where)] if named else []


def _changes(question: Question, process: DrawnProcess, columns: Ints) -> tuple[Floats, Ints]:
    """Return the changes in the quantiles, and how many of their two ends lie in a point mass.

    Both are over (tau, contrast, group, point), and the first then has the estimate and the draws.
    The ``process`` was asked to fit these ``columns``.
    """
    record = process.record
    (table, rows), blueprint, code = record.data("contrast()"), record.blueprint, record.recipe.code
    columns = np.union1d(columns, np.flatnonzero((record.path.aliased & record.path.kept).any(0)))
    reaches = [Reach(blueprint, code, name) for name in (question.variable, *question.at)]
    for reach in reaches[1:]:
        reach.require_row_by_row(table, rows)
    is_set = np.isin(columns, np.concatenate([reach.columns for reach in reaches]))
    names, every = blueprint.variables(columns[is_set]), np.arange(len(rows))
    actual = blueprint.matrix(table, rows, columns, code)
    fitted = np.append(np.isin(columns, process.columns), True)

    def values(settings: Settings) -> Floats:
        """Return the (row, column) values under some settings, and last the offset."""
        data, x = with_values(table, rows, names, settings), actual.copy()
        x[:, is_set] = blueprint.matrix(data, every, columns[is_set], code, strict=False)
        return np.column_stack([x, blueprint.offset(data, every, code, strict=False)])

    groups = [np.flatnonzero(question.group == at) for at in range(question.is_empty.shape[1])]
    shape = len(process.taus), len(question.labels), len(groups), len(question.points)
    changes, piled = np.empty((*shape, len(process.coef))), np.empty(shape, dtype=np.int64)
    moves = np.empty((2, *shape[1:], len(columns)))
    for point, fixed in enumerate(question.points):
        known = {}  # a level serves in many pairs
        for at, (_, before, after, divisor) in enumerate(question.comparisons(fixed)):
            x, step = [values(before), values(after)], float(np.median(divisor))
            keys = question.pairs[at] if question.pairs else (0, 1)
            if not question.pairs:  # the rows' steps differ, and the population must move as one
                x[1] = x[0] + (x[1] - x[0]) * (step / np.reshape(divisor, (-1, 1)))
            for key, side in zip(keys, x, strict=True):
                if key not in known:
                    known[key] = process.quantiles(side[:, fitted], groups)
            (low, is_low_piled), (high, is_high_piled) = (known[key] for key in keys)
            gap = high - low  # where the model fixes it, the draws differ only by rounding
            is_still = np.ptp(gap, axis=-1, keepdims=True) < _NO_MOVE * process.problem.y_scale
            changes[:, at, :, point] = np.where(is_still, gap[..., :1], gap) / step
            piled[:, at, :, point] = is_low_piled.astype(int) + is_high_piled
            for move, shift in zip(moves, (x[0][:, :-1] - actual, x[1] - x[0]), strict=True):
                move[at, :, point] = [shift[part, : len(columns)].sum(axis=0) for part in groups]
    # Unlike an average change, this needs the level of each setting too.
    flat = np.nan_to_num(moves.reshape(-1, len(columns)))
    is_open = undetermined(record, process.columns, columns, columns, flat)
    changes[:, is_open.reshape(moves.shape[:-1]).any(axis=0) | question.is_empty[..., None]] = (
        np.nan
    )
    return changes, piled
