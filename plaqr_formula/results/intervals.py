"""Standard errors, intervals and Wald tests as labelled data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Ints
from ..errors import PlaqrError, suggest
from ..estimation.evidence.scan import adjusted_of_selected
from ..estimation.record import Record
from ..formula.literals import probability
from ..inference.debiased import debias
from ..inference.estimates import Estimates
from ..inference.hypotheses import parse_hypothesis
from ..inference.method import Method, caveat, choose_method, focused
from ..inference.quantiles import quantile_intervals
from ..inference.refit import Inference, infer
from ..inference.wald import Wald, equal_slopes, hypothesis_tests, term_tests
from ..limits import check_memory
from .coefficients import labels, stamp
from .predictions import row_labels, rows_to_predict
from .scans import fit_scan

T = TypeVar("T")

_WALD = [field.name for field in fields(Wald)]


def infer_dataset(
    record: Record, method: Method, level: float, features: Any, *, adjusted: bool = True
) -> xr.Dataset:
    """Infer on ``record``, with the ``method``, ``level`` and ``features`` of `Fit.infer`.

    ``adjusted`` asks for ``p_adjusted``.
    """
    if not method.debiased:
        if features is not None:
            method = focused(record, method, _named_in_model(record, features, method))
        inference = infer(record, method)
        result = inference_dataset(record, inference, level)
        return _with_adjusted(result, inference.model, method) if adjusted else result
    level, shown = probability("level", level), named_features(record, features)
    found = debias(record, shown, method)
    result = intervals_of(record, found.per_tau, shown, level, found.method)
    result = _with_adjusted(result, record, found.method) if adjusted else result
    names = [
        ", ".join(record.blueprint.features[j] for j in found.controls[feature])
        for feature in shown
    ]
    return result.assign_coords(controls=("feature", labels(names)))


def inference_dataset(record: Record, inference: Inference, level: float) -> xr.Dataset:
    """Return estimates, errors, intervals at ``level`` and p-values, over (tau, feature).

    They are NaN where a tau's model lacks the feature.
    """
    per_tau, level = [[found] for found in inference.per_tau], probability("level", level)
    focus = inference.method.focus
    shown = _features_of(inference.model) if focus is None else np.array(focus, dtype=np.int64)
    return intervals_of(record, per_tau, shown, level, inference.method)


def _features_of(model: Record) -> Ints:
    """Return the features that some tau's model holds."""
    return np.flatnonzero(model.path.support()[:, : len(model.blueprint.features)].any(axis=0))


def features_by_name(record: Record) -> dict[str, list[int]]:
    """Return the positions of the features that each name stands for: a factor's, for them all."""
    features = record.blueprint.features
    positions = record.blueprint.terms(np.arange(len(features)))
    return positions | {name: [at] for at, name in enumerate(features)}


def look_up(names: Any, known: dict[str, list[T]], where: str) -> list[T]:
    """Return, once each, all that is ``known`` under a user's ``names`` of features ``where``."""
    found = []
    for name in map(str, np.atleast_1d(np.asarray(names, dtype=object))):
        if name not in known:
            hint = suggest(f"C({name})" if f"C({name})" in known else name, known)
            raise PlaqrError(f"{name!r} is not a feature of {where}.{hint}")
        found += known[name]
    return list(dict.fromkeys(found))


def named_features(record: Record, names: Any) -> Ints:
    """Return the positions of the features that a user names; by default, the selected ones."""
    if names is None:
        is_selective = record.is_penalized
        return (
            np.flatnonzero(record.selected().any(axis=0)) if is_selective else _features_of(record)
        )
    return np.array(look_up(names, features_by_name(record), "the model"), dtype=np.int64)


def _named_in_model(record: Record, names: Any, method: Method) -> Ints:
    """Return `named_features`, unless one is in no tau's model. A split selects its own."""
    named = named_features(record, names)
    if not len(named):
        raise PlaqrError("features is empty. Name a feature, or leave it out for all.")
    held = named if method.split else _features_of(record)
    for name in np.atleast_1d(np.asarray(names, dtype=object)):
        if not np.isin(named_features(record, name), held).any():
            raise PlaqrError(
                f"{str(name)!r} is in no tau's model, so method={method.name!r} has no estimate of "
                "it. Use method='debiased'."
            )
    return named


def intervals_of(
    record: Record, per_tau: list[list[Estimates]], shown: Ints, level: float, method: Method
) -> xr.Dataset:
    """Gather estimates into a Dataset over (tau, feature).

    Parameters
    ----------
    record, method
        The fit, and how it was estimated.
    per_tau
        For each tau, any number of estimates of different columns.
    shown
        The features to report.
    level
        Of the intervals.
    """
    width = len(record.blueprint.features)
    estimate, se, df = np.full((3, len(per_tau), width), np.nan)
    for t, found in ((t, found) for t, of_tau in enumerate(per_tau) for found in of_tau):
        is_feature = found.columns < width
        at = found.columns[is_feature]
        estimate[t, at], df[t, at] = found.coef[0, is_feature], found.residual_df
        se[t, at] = np.sqrt(np.diag(found.covariance)[is_feature])
    estimate, se, df = estimate[:, shown], se[:, shown], df[:, shown]
    # stdtrit and stdtr are the quantile and the distribution function of Student's t.
    half_width = special.stdtrit(df, (1 + level) / 2) * se
    values = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p_value": 2 * special.stdtr(df, -np.abs(estimate / se)),
    }
    return xr.Dataset(
        {name: (("tau", "feature"), array) for name, array in values.items()},
        {"tau": record.taus, "feature": labels(record.blueprint.features)[shown]},
        {**method_attrs(record, method, method.omissions), "level": level},
    )


def _with_adjusted(found: xr.Dataset, model: Record, method: Method) -> xr.Dataset:
    """Add ``p_adjusted``, which allows for the search among all of a model's candidates."""
    position = {name: at for at, name in enumerate(model.blueprint.features)}
    shown = np.array([position[name] for name in found["feature"].to_numpy()], dtype=np.int64)
    p_value, searched = found["p_value"].to_numpy(), model.path.penalized[shown]
    adjusted = p_value.copy()
    if method.split:  # the search was on other rows, so only those that it chose are counted
        number = np.isfinite(p_value[:, searched]).sum(axis=1, keepdims=True)
        adjusted[:, searched] = np.minimum(p_value[:, searched] * number, 1)
    elif searched.any() and (model.has_lambda or not model.path.kept.all()):
        # The tests allow for the clusters of this call, which may not be the fit's.
        model = replace(model, recipe=model.recipe.updated(cluster=method.cluster))
        if method.debiased:
            names = found["feature"].to_numpy()[searched]
            tested = fit_scan(model)["p_adjusted"].sel(feature=names).to_numpy()
        else:
            each = [[t] for t in range(len(model.taus))]
            tested = adjusted_of_selected(model, each)[:, shown[searched]]
        adjusted[:, searched] = np.maximum(tested, p_value[:, searched])
    return found.assign(p_adjusted=(("tau", "feature"), adjusted))


def method_attrs(record: Record, method: Method, gaps: Sequence[str] = ()) -> dict[str, str]:
    """Return the attributes that name a result's method, and say when it holds."""
    name = "split" if method.split else "debiased" if method.debiased else method.name
    note = " ".join([caveat(record, method), *gaps])
    return {**stamp(record), "method": name, "errors": method.name, "note": note}


def covariance_array(record: Record, method: Method) -> xr.DataArray:
    """Return the (tau, feature, feature_) covariance, NaN where a tau's model lacks a feature."""
    inference = infer(record, method)
    shown = _features_of(inference.model)
    what, remedy = "The covariances (tau x pair of features)", "Fit fewer taus, or a smaller model."
    check_memory(what, len(record.taus), len(shown) ** 2, remedy)
    values = np.full((len(record.taus), len(shown), len(shown)), np.nan)
    for t, found in enumerate(inference.per_tau):
        _, here, there = np.intersect1d(shown, found.columns, return_indices=True)
        values[t][np.ix_(here, here)] = found.covariance[np.ix_(there, there)]
    names = labels(record.blueprint.features)[shown]
    coords = {"tau": record.taus, "feature": names, "feature_": names}
    attrs = method_attrs(record, inference.method, inference.method.omissions)
    return xr.DataArray(values, coords, list(coords), "covariance", attrs)


def hypothesis_dataset(record: Record, text: str, method: Method, level: float) -> xr.Dataset:
    """Return the test of a linear hypothesis at each tau.

    One equation also gets the estimate of its left side less its right, with an interval.
    """
    level = probability("level", level)
    hypothesis = parse_hypothesis(text, record.blueprint.features)
    method, tests, per_tau = hypothesis_tests(record, hypothesis, method)
    variables = {name: ("tau", [getattr(test, name) for test in tests]) for name in _WALD}
    attrs: dict[str, Any] = {**method_attrs(record, method), "hypothesis": text}
    if len(hypothesis.values) == 1:
        columns, rows = hypothesis.features, hypothesis.rows
        estimate, se, half = np.full((3, len(per_tau)), np.nan)
        for t, found in enumerate(per_tau):
            if np.isin(columns, found.columns).all():
                value, root = found.combinations(columns, rows)
                estimate[t], se[t] = value[0] - hypothesis.values[0], np.linalg.norm(root)
                half[t] = found.half_width(columns, rows, level)[0]
        ends = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
        variables |= {name: ("tau", values.tolist()) for name, values in ends.items()}
        attrs["level"] = level
    return xr.Dataset(variables, {"tau": record.taus}, attrs)


def terms_dataset(record: Record, method: Method) -> xr.Dataset:
    """Return the test of each whole term, over (tau, term)."""
    method, tests = term_tests(record, method)
    variables = {}
    for name in _WALD:
        values = [
            [getattr(test[t], name) for test in tests.values()] for t in range(len(record.taus))
        ]
        variables[name] = ("tau", "term"), np.array(values)
    coords = {"tau": record.taus, "term": labels(list(tests))}
    return xr.Dataset(variables, coords, method_attrs(record, method))


def equal_slopes_dataset(
    record: Record, name: str | None, cluster: Any, draws: int | None, seed: int | None
) -> xr.Dataset:
    """Return each feature's test, and the joint one under names that start with ``joint_``.

    ``record`` is the fit, and ``name`` is the ``method`` of `Fit.test_equal_slopes`. ``cluster``,
    ``draws`` and ``seed`` are as there.
    """
    if len(record.taus) < 2:
        raise PlaqrError("Equal slopes needs at least two quantiles. Refit with tau=[...].")
    method = choose_method(record, name, cluster, draws, seed)
    # The default is "nid" however few the rows are, as in R's anova.rq.
    is_default = name is None and method.is_independent and draws is None
    if is_default and not (record.audit.plan.kernel_sandwich or record.audit.n_censored):
        method = replace(method, name="nid", may_fall_back=True)
    method, joint, each = equal_slopes(record, method)
    variables = {
        **{name: ("feature", [getattr(test, name) for test in each.values()]) for name in _WALD},
        **{f"joint_{name}": getattr(joint, name) for name in _WALD},
    }
    return xr.Dataset(variables, {"feature": labels(list(each))}, method_attrs(record, method))


def confidence_dataset(record: Record, new: Any, level: float, method: Method) -> xr.Dataset:
    """Return the quantiles of the rows ``new`` that ``record`` gives when it is refitted.

    Each comes with its confidence interval at ``level``, by ``method``.
    """
    level = probability("level", level)
    table, rows = rows_to_predict(record, new, "confidence()")
    remedy = "Give the new rows a part at a time."
    check_memory("The intervals (row x tau)", len(rows), len(record.taus), remedy, 4)
    inference = infer(record, method)
    found = quantile_intervals(inference, table, rows, level, strict=new is not None)
    values = dict(zip(("estimate", "lower", "upper"), found, strict=True))
    return xr.Dataset(
        {name: (("obs", "tau"), array) for name, array in values.items()},
        {"obs": row_labels(table, rows), "tau": record.taus},
        {**method_attrs(record, inference.method, inference.method.omissions), "level": level},
    )
