"""Estimates of single features that do not assume that the selection was right.

This is the double selection of Belloni, Chernozhukov and Kato (2019). A feature is fitted beside
the columns that predict the response and those that predict the feature itself. A column that
both selections miss is too weakly tied to either to bias the estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.arrays import Ints, Mask
from ..core.problem import Problem
from ..estimation.evidence.search import search_of
from ..estimation.record import Record
from ..parallel import one_blas_thread
from .method import Method
from .refit import Estimates, estimates, estimates_with_warnings

_LEAST_LEFT = 0.02


@dataclass(frozen=True)
class Debiased:
    """The estimates of some terms, each in a model of its own.

    Attributes
    ----------
    method
        The method that was used in the end.
    per_tau
        For each tau, the estimates of each term.
    joint
        For each term by name, its estimates at all the taus together, if they were so made.
    controls
        For each column, those that were added because they predict it.
    """

    method: Method
    per_tau: list[list[Estimates]]
    joint: dict[str, Estimates]
    controls: dict[int, Ints]

    @property
    def gaps(self) -> list[str]:
        """Why some coefficients have no standard error."""
        return list(dict.fromkeys(g for own in self.per_tau for found in own for g in found.gaps))


def debias(record: Record, columns: Ints, method: Method, *, jointly: bool = False) -> Debiased:
    """Estimate by a ``method``, at every tau of a fit, each term that holds some of ``columns``.

    With ``jointly``, the covariance between taus is found too, if they can share one model. A
    term then gets no control that would leave almost nothing of it, so that it has an estimate.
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
    targets = {}
    with one_blas_thread():
        for name, term in blueprint.terms(columns).items():
            own = blueprint.whole_term(term[0]) if term[0] < width else np.array(term)
            beside, is_searched = np.union1d(base, own), pool.any() and term[0] < width
            controls = [
                _predictors(problem, j, beside, pool, _LEAST_LEFT * jointly)
                for j in own
                if is_searched
            ]
            targets[name] = own, np.unique(np.concatenate([own[:0], *controls]))
    every = list(range(len(support)))
    sets = [every] if jointly and (support == support[0]).all() else [[t] for t in every]

    def compute(how: Method) -> list[Estimates]:
        found = []
        done: dict[tuple[int, frozenset[int]], Estimates] = {}  # terms may share a model
        for taus in sets:
            for own, controls in targets.values():
                others = np.setdiff1d(np.union1d(np.flatnonzero(support[taus[0]]), controls), own)
                # A feature comes last, so that it has no estimate if a control is its twin.
                is_first = blueprint.has_intercept and own[0] == 0
                model = np.concatenate([own, others] if is_first else [others, own])
                key = taus[0], frozenset(model.tolist())
                if key not in done or len(done[key].columns) < len(model):
                    done[key] = estimates(record, taus, model, how)
                whole = done[key] if own[0] < width else done[key].condensed(blueprint)
                found.append(whole.part(list(range(len(taus))), own))
        return found

    method, found = estimates_with_warnings(compute, method)
    if len(sets) == len(every):
        joint, per_tau = {}, [found[t * len(targets) :][: len(targets)] for t in every]
    else:
        joint = dict(zip(targets, found, strict=True))
        per_tau = [[own.part([t], own.columns) for own in found] for t in every]
    added = {j: controls for own, controls in targets.values() for j in own.tolist()}
    return Debiased(method, per_tau, joint, added)


def _predictors(problem: Problem, target: int, beside: Ints, pool: Mask, least: float) -> Ints:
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
    least
        The share of the target's variance that the added columns must leave.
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
        if least and total - gains[best] < least:
            break
        new = problem.x.take(np.array([best]))[:, 0] * root
        new -= basis @ (new @ basis)
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        unexplained = unexplained - problem.x.products((basis[:, -1] * root)[None])[0] ** 2
        chosen.append(best)
    return np.array(chosen, dtype=np.int64)
