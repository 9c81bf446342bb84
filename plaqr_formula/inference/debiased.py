"""Estimates of single features that do not assume that the selection was right.

This is the double selection of Belloni, Chernozhukov and Kato (2019). A feature is fitted beside
the columns that predict the response and those that predict the feature itself. A column that
both selections miss is too weakly tied to either to bias the estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..core.arrays import Ints, Mask
from ..core.problem import Problem
from ..estimation.evidence.search import search_of
from ..estimation.record import Record
from ..parallel import one_blas_thread
from .method import Method
from .refit import Estimates, estimates, estimates_with_warnings


def debias(
    record: Record, features: Ints, method: Method
) -> tuple[Method, list[list[Estimates]], dict[int, Ints]]:
    """Estimate some features at every tau, and return the method that was used.

    For each tau, the estimates follow: one for each term that holds any of the features. Last
    come, for each feature, the columns that were added because they predict it.
    """
    search, _ = search_of(record, "Inference")
    blueprint, support = record.blueprint, record.support()
    problem, width = search.design.problem, len(blueprint.features)
    # What one tau selects may matter at the others too, unless that makes the model too large.
    if support.any(axis=0).sum() <= problem.n / 4:
        support = np.tile(support.any(axis=0), (len(support), 1))
    pool = np.zeros(len(record.penalized), dtype=bool)
    pool[:width] = record.penalized[:width]
    base = np.flatnonzero(~record.penalized & support.any(axis=0))
    targets = []
    with one_blas_thread():
        for term in blueprint.terms(features).values():
            own = _whole_term(record, term[0])
            controls = [_predictors(problem, j, np.union1d(base, own), pool) for j in own]
            targets.append((own, np.concatenate(controls)))

    def compute(how: Method) -> list[Estimates]:
        found = []
        done: dict[tuple[int, frozenset[int]], Estimates] = {}  # terms may share a model
        for t, selected in enumerate(support):
            for own, controls in targets:
                others = np.setdiff1d(np.union1d(np.flatnonzero(selected), controls), own)
                # A feature comes last, so that it has no estimate if a control is its twin.
                is_first = blueprint.has_intercept and own[0] == 0
                columns = np.concatenate([own, others] if is_first else [others, own])
                key = t, frozenset(columns.tolist())
                if key not in done or len(done[key].columns) < len(columns):
                    done[key] = estimates(record, [t], columns, how)
                found.append(_only(done[key], own))
        return found

    method, found = estimates_with_warnings(compute, method)
    per_tau = [found[t * len(targets) :][: len(targets)] for t in range(len(support))]
    return method, per_tau, {j: np.unique(added) for own, added in targets for j in own.tolist()}


def _whole_term(record: Record, feature: int) -> Ints:
    """Return a feature with the rest of its term, since a dummy alone means something else."""
    origin = record.blueprint.origin
    return np.array([feature]) if origin[feature] < 0 else np.flatnonzero(origin == origin[feature])


def _predictors(problem: Problem, target: int, beside: Ints, pool: Mask) -> Ints:
    """Choose the columns that predict one column, by forward selection under least squares.

    Parameters
    ----------
    problem
        It gives the columns and the rows' weights.
    target
        The column to predict.
    beside
        The columns that are in the regression from the start. The target may be among them.
    pool
        Marks the columns that may be added.
    """
    n, root = problem.n, np.sqrt(problem.w)
    pool = pool.copy()
    pool[beside] = False
    # Of the useless columns, the largest passes this about one time in ten.
    threshold = -special.ndtri(0.05 / max(pool.sum(), 1))
    given = problem.x.take(beside[beside != target]) * root[:, None]
    left, singular, _ = np.linalg.svd(given, full_matrices=False)
    basis = left[:, singular > 1e-7]
    rest = problem.x.take(np.array([target]))[:, 0] * root
    # The columns have length one, so this is the squared length of what the basis leaves of each.
    unexplained = 1 - (problem.x.products(basis.T * root) ** 2).sum(axis=0)
    chosen: list[int] = []
    while len(chosen) < n / (2 * math.log(max(n, 8))):
        rest = rest - basis @ (rest @ basis)
        products = problem.x.products((rest * root)[None])[0]
        gains = np.where(pool & (unexplained > 1e-10), products**2, 0) / np.maximum(
            unexplained, 1e-10
        )
        best, total = int(gains.argmax()), rest @ rest
        # The square of a t statistic is the gain over the mean square that is then left.
        if total < 1e-14 or gains[best] * (n - basis.shape[1] - 1) <= threshold**2 * (
            total - gains[best]
        ):
            break
        new = problem.x.take(np.array([best]))[:, 0] * root
        new -= basis @ (new @ basis)
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        unexplained = unexplained - problem.x.products((basis[:, -1] * root)[None])[0] ** 2
        chosen.append(best)
    return np.array(chosen, dtype=np.int64)


def _only(found: Estimates, columns: Ints) -> Estimates:
    """Return the estimates of some of the columns, without warnings that concern only the rest."""
    at = np.flatnonzero(np.isin(found.columns, columns))
    return replace(
        found,
        columns=found.columns[at],
        coef=found.coef[:, at],
        covariance=found.covariance[np.ix_(at, at)],
        gaps=[] if found.valid[0, at].all() else found.gaps,
    )
