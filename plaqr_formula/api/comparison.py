"""Several fits, side by side on the same splits."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Ints
from ..core.tolerances import ROUNDING
from ..diagnostics.baselines import recorded_rows
from ..display.held_out import held_out_table, paired_notes, paired_table, splits_note
from ..display.summary import Summary
from ..errors import PlaqrError, listing, warn
from ..estimation.record import Record
from ..estimation.splits import Splitter
from ..files import PathLike
from ..keywords import checks_keywords
from ..results.analyses import partitions_dataset, with_difference
from .fit import Fit, unwrap


@checks_keywords
class Comparison:
    """The result of `compare`. It prints the paired differences, and the paper's Table 5."""

    def __init__(
        self, fits: dict[str, Record], splits: dict[str, xr.Dataset], notes: list[str]
    ) -> None:
        self._fits, self._splits, self._notes = fits, splits, notes

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def partitions(self) -> xr.Dataset:
        """The variables of `Fit.partitions` over ``model`` too, NaN where a model lacks a label.

        Over (model, tau), ``difference`` is the mean loss less the first model's on the same
        splits, and ``difference_se`` is its standard error, which allows for their overlap.
        """
        parts = list(self._splits.values())
        taus = {tau for record in self._fits.values() for tau in record.taus}
        labels = sorted(taus - {"mean"})
        if "mean" in taus:
            labels.append("mean")
        order = pd.Index(labels)
        features = pd.unique(np.concatenate([part["feature"].to_numpy() for part in parts]))
        # With a mean among them the labels are objects, and every part needs that same dtype.
        parts = [part.assign_coords(tau=part.indexes["tau"].astype(order.dtype)) for part in parts]
        parts = [part.reindex(tau=order, feature=features) for part in parts]
        models = pd.Index(list(self._splits), name="model", dtype=object)
        return xr.concat(parts, models, combine_attrs="drop_conflicts")

    def summary(self) -> Summary:
        """Tabulate each model's difference from the first, share below, held-out loss and size.

        Returns
        -------
        Summary
            It displays itself. ``to_markdown``, ``to_latex`` and ``to_csv`` export the table of
            losses and sizes.
        """
        facts = {"Splits": splits_note(next(iter(self._splits.values())))}
        facts |= {f"Model {name}": str(record.recipe) for name, record in self._fits.items()}
        first = "Differences in loss, and shares" if len(self._fits) > 1 else "Shares"
        tables = {
            f"{first} below each quantile:": paired_table(self._splits),
            "Losses and sizes:": held_out_table(self._splits, self._fits),
        }
        notes = [*paired_notes(self._splits), *self._notes]
        return Summary("Models compared on held-out rows", facts, tables, notes)

    def report(self, path: PathLike, *, title: str | None = None, draws: int = 50) -> None:
        """Write one self-contained HTML page: the comparison, then each model's report.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        title : str, optional
            The page's heading.
        draws : int
            The quantiles that are simulated for each model's QQ plot; 0 skips it.
        """
        from ..display.report import write_report

        write_report(path, title, self._fits, self._splits, draws, self._notes)


@checks_keywords
def compare(
    fits: Mapping[str, Fit],
    n: int = 100,
    test_size: float = 0.2,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Refit several models on the same splits, and score the held-out rows.

    The splits are random. If any fit has ``time``, they train on the past and test what follows.

    Parameters
    ----------
    fits : dict
        From a name to a fit. All must be of the same response in the same data. The others
        are set against the first.
    n : int
        The number of splits.
    test_size : float or int
        The share, or the number, of rows to hold out.
    seed : int
        Chooses the splits.
    n_jobs : int, optional
        By default each fit's own.

    Returns
    -------
    Comparison
    """
    if not isinstance(fits, Mapping) or not fits:
        raise PlaqrError("compare takes named fits, as in {'scad': fit1, 'lasso': fit2}.")
    named = {str(name): unwrap(fit, repr(name)) for name, fit in fits.items()}
    rows, notes = _shared_rows(named), []
    if any(record.audit.n_used > len(rows) for record in named.values()):
        notes.append(f"The fits use different rows; they are compared on the {len(rows):,} shared.")
        warn(notes[0])
    splitter = _shared_splitter(named, rows)
    splits = {
        name: partitions_dataset(record, n, test_size, seed, n_jobs, rows, splitter)
        for name, record in named.items()
    }
    if splitter.times is not None and splitter.clusters is not None:
        notes.append(next(iter(splits.values())).attrs["note"])
    first, unlike = next(iter(splits.values())), _weighted_otherwise(named, rows)
    if unlike:
        notes.append(
            f"The losses of {listing(unlike)} are weighted otherwise than the first model's, so no "
            "difference is given. To compare them, score test rows by score(new, weights=...)."
        )
    splits = {k: with_difference(v, None if k in unlike else first) for k, v in splits.items()}
    return Comparison(named, splits, notes)


def _weighted_otherwise(fits: dict[str, Record], rows: Ints) -> list[str]:
    """Name the fits that weight some rows otherwise than the first does."""
    shares = {name: (w := record.weights(rows)) / w.sum() for name, record in fits.items()}
    first = next(iter(shares.values()))
    return [name for name, w in shares.items() if not np.allclose(w, first, rtol=ROUNDING, atol=0)]


def _shared_splitter(fits: dict[str, Record], rows: Ints) -> Splitter:
    """Return what splits some rows by the clusters and the times that any of the fits has."""
    shared = {}
    for what, read in {"clusters": Record.clusters, "times": Record.times}.items():
        found = [codes for record in fits.values() if (codes := read(record, rows)) is not None]
        if any(not np.array_equal(other, found[0]) for other in found):
            raise PlaqrError(
                f"The fits have different {what}, so no split suits all. Give them one."
            )
        shared[what] = found[0] if found else None
    return Splitter(len(rows), **shared)


def _shared_rows(fits: dict[str, Record]) -> Ints:
    """Return the positions of the rows that every fit used, if their responses agree on them."""
    data = {name: record.repeatable("compare()") for name, record in fits.items()}
    rows: Ints = reduce(np.intersect1d, (used for _, used in data.values()))
    responses = {name: recorded_rows(record, rows) for name, record in fits.items()}
    first, *others = fits
    for name in others:
        if len(rows) < 3 or not np.array_equal(responses[name][0], responses[first][0]):
            raise PlaqrError(
                f"{first!r} and {name!r} differ in their response or their rows, so their losses "
                "cannot be compared. Fit both to the same response in the same data."
            )
        if not np.array_equal(responses[name][1], responses[first][1]):
            raise PlaqrError(
                f"{first!r} and {name!r} differ in which rows are censored, or on which side, so "
                "their losses cannot be compared. Give both the same Surv()."
            )
    return rows
