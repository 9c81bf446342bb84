"""Estimates of single features that do not assume that the selection was right.

This is the double selection of Belloni, Chernozhukov and Kato (2019). A feature is fitted beside
the columns that predict the response and those that predict the feature itself. A column that
both selections miss is too weakly tied to either to bias the estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..core.arrays import Floats, Ints, Mask
from ..core.linalg import truncated_svd
from ..core.problem import Problem
from ..core.smoothing import Smoothing
from ..core.tolerances import RANK_TOLERANCE
from ..estimation.evidence.scan_setup import rebuilt_design
from ..estimation.record import Record
from ..parallel import one_blas_thread
from .estimates import Estimates
from .method import Method
from .refit import estimates, estimates_with_warnings

_LEAST_LEFT = 0.02  # the share of a term's variance that its controls must leave, in a joint fit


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


def debias(record: Record, columns: Ints, method: Method, *, jointly: bool = False) -> Debiased:
    """Estimate by a ``method``, at every tau of a fit, each term that holds some of ``columns``.

    With ``jointly``, the covariance between taus is found too, if they can share one model. A
    term then gets no control that would leave almost nothing of it, so that it has an estimate.
    """
    design = rebuilt_design(record, "Inference")
    blueprint, problem = record.blueprint, design.problem
    (support, base, pool), width = _first_selection(record, problem.n), len(blueprint.features)
    targets = {}
    with one_blas_thread():
        for name, term in blueprint.terms(columns).items():
            target = blueprint.whole_term(term[0]) if term[0] < width else np.array(term)
            beside, is_searched = np.union1d(base, target), pool.any() and term[0] < width
            controls = target[:0]
            if is_searched:
                regressions = _Regressions(problem, beside, pool)
                chosen = [
                    regressions.predictors(beside == j, _LEAST_LEFT * jointly) for j in target
                ]
                controls = np.unique(np.concatenate(chosen))
            targets[name] = target, controls
    every = list(range(len(support)))
    sets = [every] if jointly and (support == support[0]).all() else [[t] for t in every]

    def compute(how: Method) -> list[Estimates]:
        found = []
        done: dict[tuple[int, frozenset[int]], Estimates] = {}  # terms may share a model
        for taus in sets:
            selected = np.flatnonzero(support[taus[0]])
            for target, controls in targets.values():
                others = np.setdiff1d(np.union1d(selected, controls), target)
                # A feature comes last, so that it has no estimate if a control is its twin.
                is_first = blueprint.has_intercept and target[0] == 0
                model = np.concatenate([target, others] if is_first else [others, target])
                key = taus[0], frozenset(model.tolist())
                if key not in done or len(done[key].columns) < len(model):
                    done[key] = estimates(record, taus, model, how)
                whole = done[key] if target[0] < width else done[key].condensed(blueprint)
                found.append(whole.part(list(range(len(taus))), target))
        return found

    method, found = estimates_with_warnings(compute, method)
    if len(sets) == len(every):
        joint, per_tau = {}, [found[t * len(targets) :][: len(targets)] for t in every]
    else:
        joint = dict(zip(targets, found, strict=True))
        per_tau = [[term.part([t], term.columns) for term in found] for t in every]
    added = {j: controls for target, controls in targets.values() for j in target.tolist()}
    return Debiased(method, per_tau, joint, added)


def models_for(record: Record, own: Ints, columns: Ints, multipliers: Floats) -> list[Ints]:
    """Return each tau's columns for the estimates of some combinations of coefficients.

    The (combination, column) ``multipliers`` are of some ``columns`` of a fit, and ``own`` are the
    penalized ones among those. Each combination is the coefficient of one column in some recoding
    of the model, and the controls are those that predict that column.
    """
    design = rebuilt_design(record, "Inference")
    support, base, pool = _first_selection(record, design.problem.n)
    beside, chosen = np.union1d(base, own), [own]
    shared, here, there = np.intersect1d(columns, beside, return_indices=True)
    targets = np.zeros((len(multipliers), len(beside)))
    targets[:, there] = multipliers[:, here] / design.scaling.x.scale[shared]
    if targets.any():
        with one_blas_thread():
            regressions = _Regressions(design.problem, beside, pool, design.problem.smoothing)
            # A grid has many combinations, and a few of them span the others.
            _, triangle, order = linalg.qr(targets.T, mode="economic", pivoting=True)
            sizes = np.abs(np.diag(triangle))
            spanning = order[: (sizes > RANK_TOLERANCE * sizes[0]).sum()]
            chosen += [regressions.predictors(target, 0) for target in targets[spanning]]
    return [np.unique(np.concatenate([np.flatnonzero(row), *chosen])) for row in support]


def _first_selection(record: Record, n: int) -> tuple[Mask, Ints, Mask]:
    """Return the (tau, column) models of the response, the unpenalized columns, and the candidates.

    ``record`` is a fit of ``n`` rows.
    """
    support, penalized = record.path.support(), record.path.penalized
    # What one tau selects may matter at the others too, unless that makes the model too large.
    if support.any(axis=0).sum() <= n / 4:
        support = np.tile(support.any(axis=0), (len(support), 1))
    pool = penalized & (np.arange(len(penalized)) < len(record.blueprint.features))
    return support, np.flatnonzero(~penalized & support.any(axis=0)), pool


class _Regressions:
    """Some columns of a ``problem``, each of which is to be regressed on the others.

    ``beside`` holds their rising positions, and ``pool`` marks the columns that may be added.
    One decomposition serves them all, since a factor can have hundreds. Under a ``smoothing`` the
    regressions shrink the curves as the fit does, so that re() leaves some of what varies between
    its levels.
    """

    def __init__(
        self, problem: Problem, beside: Ints, pool: Mask, smoothing: Smoothing | None = None
    ) -> None:
        self._problem, self._beside, self._root = problem, beside, np.sqrt(problem.w)
        self._pool = pool.copy()
        self._pool[beside] = False
        given = problem.x.take(beside) * self._root[:, None]
        if smoothing := smoothing and smoothing.on_columns(beside):  # a ridge is some more rows
            ridge = (smoothing.as_ridge / smoothing.curvature).min(axis=0)
            given = np.vstack(
                [given, np.eye(len(beside))[smoothing.columns] * np.sqrt(ridge)[:, None]]
            )
        self._basis, self._singular, self._right = truncated_svd(given)
        # The columns have length one, so this is the squared length of what the basis leaves.
        self._unexplained = 1 - (
            problem.x.products(self._basis[: len(self._root)].T * self._root) ** 2
        ).sum(axis=0)

    def _products(self, vector: Floats) -> Floats:
        return np.asarray(
            self._problem.x.products((vector[: len(self._root)] * self._root)[None])[0]
        )

    def predictors(self, target: Floats | Mask, least: float) -> Ints:
        """Choose the columns that predict the ``target``, by forward selection under least squares.

        That is a column among those beside, or a combination of their coefficients, as multipliers.
        They must leave the share ``least`` of its variance.
        """
        n, pool, root = self._problem.n, self._pool, self._root
        loadings = self._right @ (target / np.linalg.norm(target))
        if not pool.any() or loadings @ loadings < 1 - 1e-8:  # the others leave nothing of it
            return self._beside[:0]
        # This is the one direction of the basis that the other columns do not span.
        length = 1 / np.linalg.norm(loadings / self._singular)
        alone = self._basis @ (loadings / self._singular) * length
        rest, products = alone * length, self._products(alone) * length
        unexplained, added = self._unexplained + (products / length) ** 2, self._basis[:, :0]
        # Of the useless columns, the largest passes this about one time in ten.
        threshold = -special.ndtri(0.05 / pool.sum())
        chosen: list[int] = []
        while len(chosen) < n / (2 * math.log(max(n, 8))):
            is_open = pool & (unexplained > 1e-10)
            gains = np.where(is_open, products**2, 0) / np.maximum(unexplained, 1e-10)
            best, total = int(gains.argmax()), rest @ rest
            # The square of a t statistic is the gain over the mean square that is then left.
            left, spare = total - gains[best], n - len(self._singular) - len(chosen)
            is_weak = gains[best] * spare <= threshold**2 * left
            if total < 1e-14 or is_weak or (least and left < least):
                break
            new = self._problem.x.take(np.array([best]))[:, 0] * root
            new = np.pad(new, (0, len(rest) - len(new)))
            new -= self._basis @ (new @ self._basis) - alone * (new @ alone) + added @ (new @ added)
            new /= np.linalg.norm(new)
            added, rest = np.column_stack([added, new]), rest - new * (rest @ new)
            unexplained, products = unexplained - self._products(new) ** 2, self._products(rest)
            chosen.append(best)
        return np.array(chosen, dtype=np.int64)
