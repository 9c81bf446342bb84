"""Diagnostics as labelled data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict

import numpy as np
import xarray as xr

from ..core.arrays import Ints
from ..diagnostics.lack_of_fit import simulate_responses
from ..diagnostics.partitions import draw_splits, run_partitions
from ..diagnostics.residual_check import check_residuals
from ..estimation.evidence.scan_setup import ScanSetup
from ..estimation.procedure import runner_for
from ..estimation.record import Record
from ..inference.method import kinship_note
from ..parallel import Runner
from .coefficients import labels, stamp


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
    clusters: Ints | None = None,
    on_first: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Return held-out losses, sizes and selection frequencies over random splits of a fit's rows.

    ``record`` is the fit, and ``n``, ``test_size``, ``seed`` and ``n_jobs`` are as in
    `Fit.partitions`. ``rows`` holds the positions of the rows to split: by default, all that were
    used. ``clusters`` holds theirs: by default, the fit's own. ``on_first`` is told how many
    seconds the first split took.
    """
    rows = record.repeatable("partitions()").rows if rows is None else rows
    clusters = record.clusters(rows) if clusters is None else clusters
    tests = draw_splits(rows, n, test_size, record.seed(seed), clusters)
    found = run_partitions(record, rows, tests, _runner(record, n_jobs), on_first)
    features = labels(record.blueprint.features)
    candidates = record.path.penalized[: len(features)]
    variables = {
        "loss_mean": ("tau", found.loss.mean(axis=0)),
        "loss_sd": ("tau", found.loss.std(axis=0, ddof=1)),
        "baseline_mean": ("tau", found.baseline.mean(axis=0)),
        "unpenalized_mean": ("tau", found.unpenalized.mean(axis=0)),
        "size_mean": ("tau", found.size.mean(axis=0)),
        "frequency": (("tau", "feature"), found.frequency[:, candidates]),
        "loss": (("split", "tau"), found.loss),
        "baseline": (("split", "tau"), found.baseline),
        "unpenalized": (("split", "tau"), found.unpenalized),
        "n_selected": (("split", "tau"), found.size),
    }
    held = round(np.mean([len(test) for test in tests]))  # under clusters, the splits differ
    attrs = {**stamp(record), "test_rows": held, "train_rows": len(rows) - held}
    if record.recipe.options.has_kinship:
        attrs["note"] = "The splits ignore kinship, so held-out rows have relatives in training."
    if clusters is not None:
        attrs["clusters"] = int(clusters.max()) + 1
    return xr.Dataset(variables, {"tau": record.taus, "feature": features[candidates]}, attrs)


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
    names, results = check_residuals(record, setup)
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
    return xr.Dataset(variables, coords, stamp(record) | kinship_note(record))
