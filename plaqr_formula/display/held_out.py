"""The tables and notes on held-out rows, for comparisons and reports."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import special

from ..estimation.record import Record
from ..results.analyses import mean_error
from .describe import tau_name
from .text_table import Cell, TextTable


def held_out_table(splits: dict[str, xr.Dataset], fits: dict[str, Record]) -> TextTable:
    """Return the paper's Table 5: a row for each tau and model.

    ``splits`` holds each model's result of `Fit.partitions`, and ``fits`` its fit, both by name.
    """
    rows: list[list[Cell]] = []
    for name, found in splits.items():
        ratio = found["loss_mean"] / found["baseline_mean"].where(found["baseline_mean"] > 0)
        columns = [found["loss_mean"], found["loss_sd"], ratio, found["size_mean"]]
        for t, tau in enumerate(fits[name].taus):
            size = int(fits[name].path.best("n_selected")[t])
            rows.append([tau_name(tau), name, *(float(column[t]) for column in columns), size])
    rows.sort(key=lambda row: _tau_order(str(row[0])))
    header = ["quantile", "model", "held-out loss", "SD", "vs constant", "mean size", "full size"]
    if len(splits) == 1:
        return TextTable([header[0], *header[2:]], [[row[0], *row[2:]] for row in rows])
    return TextTable(header, rows, labels=2)


def paired_table(splits: dict[str, xr.Dataset]) -> TextTable:
    """Return each model's difference from the first and its share below, for a comparison."""
    first, rows = next(iter(splits)), list[list[Cell]]()
    for name, found in splits.items():
        for t, tau in enumerate(found.indexes["tau"]):
            pair = [float(found[key][t]) for key in ("difference", "difference_se")]
            shown = [np.nan, np.nan] if name == first else pair
            rows.append([tau_name(tau), name, *shown, float(found["below_mean"][t])])
    rows.sort(key=lambda row: _tau_order(str(row[0])))
    if len(splits) == 1:
        return TextTable(["quantile", "share below"], [[r[0], r[-1]] for r in rows], significant=3)
    header = ["quantile", "model", "difference", "SE", "share below"]
    return TextTable(header, rows, labels=2, significant=3)


def paired_notes(splits: dict[str, xr.Dataset]) -> list[str]:
    """Say how to read `paired_table`."""
    (first, found), *others = splits.items()
    notes = ["The share of held-out responses below a quantile should be near its tau."]
    notes += dict.fromkeys(d.attrs["censoring"] for d in splits.values() if "censoring" in d.attrs)
    if others:
        df = mean_error(found, found["loss"].to_numpy())[1]
        notes.append(
            f"A difference is the model's loss less that of {first!r} on the same splits, so a "
            "negative one is a gain. Its SE allows for the overlap of the splits, but can still be "
            f"too small. A difference within {special.stdtrit(df, 0.975):.1f} SEs of zero "
            "may well be chance, and one just beyond is unproven."
        )
    return notes


def has_given_terms(splits: xr.Dataset) -> bool:
    """Whether a result of `Fit.partitions` has unpenalized terms to set its candidates against."""
    return not splits["unpenalized"].equals(splits["baseline"])


def _tau_order(heading: str) -> float:
    """Return the key that sorts the headings of `tau_name` by quantile, with the mean last."""
    return float(heading.removeprefix("tau=")) if heading.startswith("tau=") else np.inf


def splits_note(found: xr.Dataset) -> str:
    """Say how the splits were made."""
    if "times" in found.attrs:
        least, most = found["n_train"].to_numpy()[[0, -1]]
        return (
            f"{found.sizes['split']} splits in time, which train on the first {least:,} to "
            f"{most:,} rows and test on about the next {found.attrs['test_rows']:,}"
        )
    sizes = f"{found.attrs['train_rows']:,} training and {found.attrs['test_rows']:,} test rows"
    if "clusters" in found.attrs:
        sizes = f"about {sizes}, keeping each of {found.attrs['clusters']:,} clusters whole"
    return f"{found.sizes['split']} random splits into {sizes}"
