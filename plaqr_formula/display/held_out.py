"""The tables and notes on held-out rows, for comparisons and reports."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..estimation.record import Record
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


def has_given_terms(splits: xr.Dataset) -> bool:
    """Whether a result of `Fit.partitions` has unpenalized terms to set its candidates against."""
    return not splits["unpenalized"].equals(splits["baseline"])


def _tau_order(heading: str) -> float:
    """Return the key that sorts the headings of `tau_name` by quantile, with the mean last."""
    return float(heading.removeprefix("tau=")) if heading.startswith("tau=") else np.inf


def splits_note(found: xr.Dataset) -> str:
    """Say how the splits were made."""
    sizes = f"{found.attrs['train_rows']:,} training and {found.attrs['test_rows']:,} test rows"
    if "clusters" in found.attrs:
        sizes = f"about {sizes}, keeping each of {found.attrs['clusters']:,} clusters whole"
    return f"{found.sizes['split']} random splits into {sizes}"
