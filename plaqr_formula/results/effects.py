"""Each effect across the quantiles: debiased estimates, and a test of whether it changes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..core.arrays import Floats, Ints
from ..core.losses import MEAN_LOSS
from ..core.smoothing import Smoothing
from ..errors import PlaqrError, collecting_warnings
from ..estimation.record import Record
from ..inference.debiased import debias
from ..inference.estimates import Estimates
from ..inference.method import Method, choose_method
from ..inference.refit import estimates
from ..inference.wald import NO_TEST, Wald, change_test, hotelling
from .intervals import intervals_of

_DRAWS, _DRAWS_PER_TAU = 200, 30


@dataclass(frozen=True)
class Effects:
    """Some effects at every tau.

    Attributes
    ----------
    intervals
        As from ``Fit.infer("debiased")``, without ``p_adjusted``.
    changes
        For each term, the test that its effect is the same at every tau.
    controls
        For each feature, the columns that it was estimated beside because they predict it.
    method
        The method that was used in the end.
    """

    intervals: xr.Dataset
    changes: dict[str, Wald]
    controls: dict[int, Ints]
    method: Method


def quick_method(record: Record) -> Method:
    """Return the default way to a covariance, or the kernel sandwich where refits would be slow."""
    method, size = choose_method(record), int(record.path.support().any(axis=0).sum())
    audit = record.audit
    has_kernel = record.loss.is_piecewise_linear and not audit.n_censored
    if has_kernel and audit.plan.plots_by_kernel(audit.n_used, size):
        return choose_method(record, "ker")
    return method


def effects_across(
    record: Record, columns: Ints, level: float, method: Method | None = None
) -> Effects:
    """Estimate the terms that hold some ``columns`` of a fit, with intervals at a ``level``.

    By default the ``method`` is a quick one, since each term may need a model of its own.
    """
    if method is None:
        method = quick_method(record)
        if record.is_penalized:
            method = replace(method, draws=max(_DRAWS, _DRAWS_PER_TAU * len(record.taus)))
    found = debias(record, columns, replace(method, debiased=True), jointly=True)
    features = columns[columns < len(record.blueprint.features)]
    intervals = intervals_of(record, found.per_tau, features, level, found.method)
    changes = {name: _change(record, joint, found.method) for name, joint in found.joint.items()}
    return Effects(intervals, changes, found.controls, found.method)


def _change(record: Record, found: Estimates, method: Method) -> Wald:
    """Test that the columns ``found`` in the fit ``record`` by a ``method`` do not change."""
    try:
        test = change_test(
            found, np.ones(len(found.columns), dtype=bool), record.audit.n_used, method
        )
    except PlaqrError:
        return NO_TEST
    return hotelling(test, method.draws) if method.name == "boot" else test


def holm(p: Floats) -> Floats:
    """Adjust p-values for their number (Holm 1979). A NaN is no test."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def _for_the_mean(smoothing: Smoothing | None) -> Smoothing | None:
    """Return the ridge that shrinks a least-squares curve as the central quantile's is shrunk."""
    if smoothing is None:
        return None
    middle = smoothing.part([len(smoothing.ridge) // 2])
    ridge, zeros = (
        np.where(middle.is_held, 0.0, middle.as_ridge / middle.curvature),
        np.zeros(middle.l1.shape),
    )
    return Smoothing(
        middle.columns, ridge, zeros, middle.share, zeros + 1, middle.dispersion / middle.curvature
    )


def least_squares(record: Record, features: Ints, effects: Effects, level: float) -> Floats:
    """Return the (feature, 3) effects on the mean, with the ends of their intervals at ``level``.

    Each of the ``features`` of the fit ``record`` is estimated in its model in ``effects``. A
    censored response has no known mean, and gets NaN.
    """
    if record.audit.n_censored:
        return np.full((len(features), 3), np.nan)
    mean = replace(
        record,
        recipe=record.recipe.updated(loss=MEAN_LOSS),
        path=replace(record.path, smoothing=_for_the_mean(record.path.smoothing)),
    )
    method = replace(choose_method(record), name="sandwich")
    support, found = (
        np.flatnonzero(record.path.support().any(axis=0)),
        np.full((len(features), 3), np.nan),
    )
    done: dict[bytes, Estimates] = {}
    with collecting_warnings():  # the quantiles' own estimates have given any that matter
        for at, feature in enumerate(features.tolist()):
            term = record.blueprint.whole_term(feature)
            columns = np.unique(np.concatenate([support, term, effects.controls[feature]]))
            if (fitted := done.get(columns.tobytes())) is None:
                fitted = done[columns.tobytes()] = estimates(mean, [0], columns, method)
            if feature in fitted.columns:
                estimate = fitted.coef[0, fitted.columns == feature].item()
                half = fitted.half_width(np.array([feature]), np.ones((1, 1)), level).item()
                found[at] = estimate, estimate - half, estimate + half
    return found
