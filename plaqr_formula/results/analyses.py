"""Diagnostics as labelled data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Floats, Ints
from ..diagnostics.lack_of_fit import simulate_responses
from ..diagnostics.new_rows import score_rows
from ..diagnostics.partitions import draw_splits, run_partitions
from ..diagnostics.residual_check import check_residuals
from ..diagnostics.split_errors import error_over_origins, error_over_random_splits
from ..errors import PlaqrError, one_thread_at_a_time
from ..estimation.evidence.scan_setup import ScanSetup
from ..estimation.procedure import runner_for
from ..estimation.record import Record
from ..estimation.splits import Splitter
from ..formula.options import CHECKS
from ..inference.method import kinship_note
from ..parallel import Runner
from ..tables.times import shown
from .coefficients import labels, stamp


def _runner(record: Record, n_jobs: int | None) -> Runner:
    """Return the fit's own way to run tasks, or the same with other workers."""
    return runner_for(record.recipe if n_jobs is None else record.recipe.updated(n_jobs=n_jobs))


def _censoring_note(horizons: Floats) -> str:
    """Say how a loss that is cut at some ``horizons`` allows for censoring."""
    ends = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (horizons.min(), horizons.max())))
    cut = f"cuts response and prediction at {ends}, and " if np.isfinite(horizons).any() else ""
    return (
        f"The loss {cut}weights each row by the inverse of its chance of being uncensored. It "
        "assumes that censoring depends on neither the response nor the covariates. The share "
        "below is by Kaplan-Meier's curve of the residuals."
    )


def _over_splits(values: Floats, statistic: str = "mean") -> tuple[str, Floats]:
    """Return a statistic of (split, tau) values, without the splits that do not reach a tau."""
    return "tau", pd.DataFrame(values).agg(statistic).to_numpy()


@one_thread_at_a_time
def score_dataset(record: Record, new: Any, weights: Any) -> xr.Dataset:
    """Return the scores of ``record`` over tau. ``new`` and ``weights`` are as in `Fit.score`."""
    if new is None:
        raise PlaqrError(
            "score() needs rows that the fit has not seen. Give some, or use partitions(), which "
            "holds out the fit's own."
        )
    weights = None if weights is None else CHECKS["weights"]("weights", weights)
    found = score_rows(record, record.predictor.table_of(new), weights)
    loss, below, tied = found.scores
    variables = {"loss": loss, "baseline": found.baseline, "below": below, "tied": tied}
    measure = "check loss" if record.loss.fits_quantiles else "half the absolute error"
    attrs = {**stamp(record), "loss": measure, "rows": len(found.responses.y)}
    if found.responses.censored.any():
        horizon = found.responses.horizon
        attrs |= {"horizon": horizon, "censoring": _censoring_note(np.array([horizon]))}
    if found.notes:
        attrs["note"] = " ".join(found.notes)
    return xr.Dataset({k: ("tau", v) for k, v in variables.items()}, {"tau": record.taus}, attrs)


def partitions_dataset(
    record: Record,
    n: int,
    test_size: float = 0.2,
    seed: int | None = None,
    n_jobs: int | None = None,
    rows: Ints | None = None,
    splitter: Splitter | None = None,
    on_first: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Return held-out losses, sizes and selection frequencies over splits of a fit's rows.

    ``record`` is the fit, and ``n``, ``test_size``, ``seed`` and ``n_jobs`` are as in
    `Fit.partitions`. ``rows`` holds the positions of the rows to split: by default, all that were
    used. ``splitter`` splits them: by default, the fit's own. ``on_first`` is told how many
    seconds the first split took.
    """
    rows = record.repeatable("partitions()").rows if rows is None else rows
    splitter = splitter or record.splitter(rows)
    tests = draw_splits(splitter, n, test_size, record.seed(seed))
    found = run_partitions(record, rows, tests, _runner(record, n_jobs), on_first)
    features = labels(record.blueprint.features)
    candidates = record.path.penalized[: len(features)]
    variables = {
        "loss_mean": _over_splits(found.loss),
        "loss_sd": _over_splits(found.loss, "std"),
        "baseline_mean": _over_splits(found.baseline),
        "unpenalized_mean": _over_splits(found.unpenalized),
        "size_mean": ("tau", found.size.mean(axis=0)),
        "below_mean": _over_splits(found.below),
        "frequency": (("tau", "feature"), found.frequency[:, candidates]),
        "loss": (("split", "tau"), found.loss),
        "baseline": (("split", "tau"), found.baseline),
        "unpenalized": (("split", "tau"), found.unpenalized),
        "below": (("split", "tau"), found.below),
        "n_selected": (("split", "tau"), found.size),
    }
    sizes = [(split.train(len(rows)).sum(), len(split.test)) for split in tests]
    held = round(np.mean(sizes, axis=0)[1])  # the splits may differ
    attrs = {**stamp(record), "test_rows": held, "train_rows": len(rows) - held}
    if found.horizons is not None:
        variables["horizon"] = "split", found.horizons
        attrs["censoring"] = " ".join([_censoring_note(found.horizons), *found.notes])
    coords: dict[str, Any] = {"tau": record.taus, "feature": features[candidates]}
    if record.recipe.options.has_kinship:
        attrs["note"] = "The splits ignore kinship, so held-out rows have relatives in training."
    if splitter.times is not None:
        n_train, n_test = np.transpose(sizes)
        coords |= {"n_train": ("split", n_train), "n_test": ("split", n_test)}
        attrs |= {"train_rows": round(n_train.mean()), "times": int(splitter.times.max()) + 1}
        if splitter.clusters is not None:
            attrs["note"] = (
                "The splits go by time, so they forecast the same clusters, not new ones."
            )
    elif splitter.clusters is not None:
        attrs["clusters"] = int(splitter.clusters.max()) + 1
    return xr.Dataset(variables, coords, attrs)


def mean_error(splits: xr.Dataset, values: Floats, row_sd: Any = 0.0) -> tuple[Floats, float]:
    """Return the error of the mean of (split, tau) ``values``, and its degrees of freedom.

    ``splits`` is of `partitions_dataset`. A few splits may agree by chance, so the error is at
    least that of a mean of independent rows with the SD ``row_sd``. Splits with NaN are left out.
    """
    if np.isnan(values).any():
        errors, df = np.full(values.shape[1], np.nan), len(values) - 1.0
        for t in np.flatnonzero((is_known := ~np.isnan(values)).sum(axis=0) > 1):
            at, sd = is_known[:, t], np.broadcast_to(row_sd, errors.shape)[t]
            errors[[t]], own = mean_error(splits.isel(split=at), values[at][:, [t]], sd)
            df = min(df, own)
        return errors, df
    if "times" in splits.attrs:
        n_train, n_test = splits["n_train"].to_numpy(), splits["n_test"].to_numpy()
        return error_over_origins(values, n_train, n_train + n_test, row_sd)
    sizes = splits.attrs["test_rows"], splits.attrs["train_rows"]
    return error_over_random_splits(values, *sizes, row_sd)


def with_difference(splits: xr.Dataset, first: xr.Dataset | None) -> xr.Dataset:
    """Add to a model's ``splits`` its mean loss less that of the ``first``, with the error.

    Both are of `partitions_dataset`, on the same splits. A mean pairs with a median, since the two
    are scored alike. A tau without a partner has NaN, as all have if there is no ``first``.
    """
    paired = np.full(splits["loss"].shape, np.nan)
    if first is not None:
        ours, theirs = (
            [0.5 if t == "mean" else t for t in d.indexes["tau"]] for d in (splits, first)
        )
        losses = first["loss"].assign_coords(tau=theirs).reindex(tau=ours)
        paired = splits["loss"].to_numpy() - losses.to_numpy()
    error = mean_error(splits, paired)[0]
    return splits.assign(difference=_over_splits(paired), difference_se=("tau", error))


def lack_of_fit_dataset(
    record: Record,
    n: int,
    seed: int | None = None,
    n_jobs: int | None = None,
    *,
    retuned: bool = True,
) -> xr.Dataset:
    """Return the points of the QQ plot of the fit ``record``, over probability.

    ``n``, ``seed`` and ``n_jobs`` are as in `Fit.lack_of_fit`, and ``retuned`` is as in
    `simulate_responses`.
    """
    qq = asdict(simulate_responses(record, n, record.seed(seed), _runner(record, n_jobs), retuned))
    coords = {"probability": qq.pop("probability")}
    return xr.Dataset({k: ("probability", v) for k, v in qq.items()}, coords, stamp(record))


def check_dataset(record: Record, setup: ScanSetup | None = None) -> xr.Dataset:
    """Return the tests of fit over (tau, variable), and the shares in each bin behind them.

    ``setup`` is that of the fit ``record``, if it is at hand.
    """
    names, results, setup = check_residuals(record, setup)
    fitted = "fitted"
    while fitted in names:
        fitted += "_"
    shape = len(results), len(names) + 1, max(len(c.share) for checks in results for c in checks)
    position, share, error = np.full((3, *shape), np.nan)
    level = np.full(shape, "", dtype=object)
    for t, v in np.ndindex(shape[:2]):
        check = results[t][v]
        at = t, v, slice(len(check.share))
        position[at], share[at], error[at] = check.bins.centres, check.share, check.error
        level[at] = check.bins.names or ""
    taus = np.array(record.taus)[:, None, None]
    by_bin = {
        "share": share,
        "lower": np.maximum(taus - 1.96 * error, 0),
        "upper": np.minimum(taus + 1.96 * error, 1),
    }
    dims = "tau", "variable", "bin"
    variables = {
        "p_value": (dims[:2], [[check.p_value for check in checks] for checks in results]),
        **{name: (dims, values) for name, values in by_bin.items()},
    }
    coords = {"tau": record.taus, "variable": labels([*names, fitted])}
    coords |= {"position": (dims, position), "level": (dims, level)}
    if zones := record.blueprint.inputs.dates:
        none = np.full(position[:, 0].shape, np.datetime64("NaT", "s"))
        dates = [
            shown(position[:, v], zones[name]) if name in zones else none
            for v, name in enumerate([*names, fitted])
        ]
        coords["date"] = dims, np.stack(dates, axis=1)
    return xr.Dataset(
        variables, coords, setup.with_time_noted(stamp(record) | kinship_note(record))
    )
