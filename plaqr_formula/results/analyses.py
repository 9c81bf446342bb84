"""Inference and diagnostics as labelled data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Ints
from ..diagnostics.lack_of_fit import simulate_responses
from ..diagnostics.partitions import draw_splits, run_partitions
from ..errors import PlaqrError
from ..estimation.procedure import runner_for
from ..estimation.record import Record
from ..formula.literals import probability
from ..inference.method import Method, caveat, choose_method
from ..inference.refit import Inference
from ..inference.slopes import equal_slopes
from ..parallel import Runner
from .coefficients import labels, stamp


def inference_dataset(record: Record, inference: Inference, level: float) -> xr.Dataset:
    """Return estimates, errors, intervals at ``level`` and p-values, over (tau, feature).

    They are NaN where a tau's model lacks the feature.
    """
    level, method, model = probability("level", level), inference.method, inference.model
    features, support = labels(model.blueprint.features), model.support()
    estimate, se = np.full((2, *support.shape), np.nan)
    df = np.ones((len(support), 1))
    for t, found in enumerate(inference.per_tau):
        estimate[t, found.columns] = found.coef[0]
        se[t, found.columns], df[t] = np.sqrt(np.diag(found.covariance)), found.residual_df
    shown = np.flatnonzero(support[:, : len(features)].any(axis=0))
    estimate, se = estimate[:, shown], se[:, shown]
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
        {"tau": record.taus, "feature": features[shown]},
        {**_inference_attrs(record, method, inference.gaps), "level": level},
    )


def _inference_attrs(record: Record, method: Method, gaps: Sequence[str] = ()) -> dict[str, str]:
    """Return the attributes that name a result's method, and say when it holds."""
    name = "split" if method.split else method.name
    return {**stamp(record), "method": name, "note": " ".join([caveat(record, method), *gaps])}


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
    if name is None and cluster is None and draws is None:
        method = replace(method, name="nid", replaceable=True)
    method, joint, each = equal_slopes(record, method)
    variables = {
        **{name: ("feature", [getattr(t, name) for t in each.values()]) for name in asdict(joint)},
        **{f"joint_{name}": value for name, value in asdict(joint).items()},
    }
    return xr.Dataset(variables, {"feature": labels(list(each))}, _inference_attrs(record, method))


def _runner(record: Record, n_jobs: int | None) -> Runner:
    """Return the fit's own way to run tasks, or the same with other workers."""
    return runner_for(record.recipe if n_jobs is None else record.recipe.updated(n_jobs=n_jobs))


def partitions_dataset(
    record: Record,
    n: int,
    test_size: float = 0.2,
    seed: int | None = None,
    n_jobs: int | None = None,
    rows: Ints | None = None,
) -> xr.Dataset:
    """Return held-out losses, sizes and selection frequencies over random splits of a fit's rows.

    ``record`` is the fit, and ``n``, ``test_size``, ``seed`` and ``n_jobs`` are as in
    `Fit.partitions`. ``rows`` holds the positions of the rows to split: by default, all that were
    used.
    """
    rows = record.repeatable("partitions()")[1] if rows is None else rows
    tests = draw_splits(rows, n, test_size, record.seed(seed))
    found = run_partitions(record, rows, tests, _runner(record, n_jobs))
    features = labels(record.blueprint.features)
    candidates = record.penalized[: len(features)]
    variables = {
        "loss_mean": ("tau", found.loss.mean(axis=0)),
        "loss_sd": ("tau", found.loss.std(axis=0, ddof=1)),
        "baseline_mean": ("tau", found.baseline.mean(axis=0)),
        "size_mean": ("tau", found.size.mean(axis=0)),
        "frequency": (("tau", "feature"), found.frequency[:, candidates]),
        "loss": (("split", "tau"), found.loss),
        "baseline": (("split", "tau"), found.baseline),
        "n_selected": (("split", "tau"), found.size),
    }
    attrs = {**stamp(record), "test_rows": len(tests[0]), "train_rows": len(rows) - len(tests[0])}
    return xr.Dataset(variables, {"tau": record.taus, "feature": features[candidates]}, attrs)


def lack_of_fit_dataset(
    record: Record, n: int, seed: int | None = None, n_jobs: int | None = None
) -> xr.Dataset:
    """Return the points of the QQ plot of the fit ``record``, over probability.

    ``n``, ``seed`` and ``n_jobs`` are as in `Fit.lack_of_fit`.
    """
    qq = asdict(simulate_responses(record, n, record.seed(seed), _runner(record, n_jobs)))
    coords = {"probability": qq.pop("probability")}
    return xr.Dataset({k: ("probability", v) for k, v in qq.items()}, coords, stamp(record))
