"""The raw blocks of the design, as `standardized` takes them: to be copied, or left in a store."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Floats, Ints
from ..core.columns import Source
from ..core.stored_columns import StoredSource
from ..core.stores import LocalStore
from ..parallel import Runner
from ..tables.labels import values_for
from ..tables.table import Table
from .blueprint import fill_plain, require_finite
from .missing import Sample

_FEW = 50  # so few of a store's columns are simply copied


@dataclass(frozen=True)
class PlainColumns:
    """Numeric columns of a table on some rows, read a block at a time as from a numpy array.

    ``names`` and ``rows`` choose the part of ``table``, and ``medians`` fills its gaps.
    """

    table: Table
    names: list[str]
    rows: Ints
    medians: dict[str, float]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.names)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        names = self.names[key[1]]
        block = np.empty((len(self.rows), len(names)), order="F")
        fill_plain(self.table, names, self.rows, self.medians, block)
        require_finite(block, names)
        return block[key[0]]


def plain_sources(table: Table, names: list[str], sample: Sample, runner: Runner) -> list[Source]:
    """Return the columns ``names`` of a ``table`` on the rows of ``sample``, in order.

    ``runner`` will spread the passes over those that stay in a store.
    """
    owner, within = (array[table.positions(names)] for array in table.places)
    cuts = [0, *(np.flatnonzero(np.diff(owner)) + 1).tolist(), len(names)] if names else []
    sources: list[Source] = []
    for start, stop in pairwise(cuts):
        run = names[start:stop]
        store = table.stores[owner[start]].store if owner[start] >= 0 else None
        if store is None or len(run) < min(_FEW, store.shape[1]):
            sources.append(PlainColumns(table, run, sample.rows, sample.medians))
        else:
            fill = np.zeros(len(run))  # without medians, no gap is left in these rows
            if sample.medians:
                fill[:] = values_for(sample.medians, run)
            sources.append(StoredSource(store, sample.rows, within[start:stop], fill, run, runner))
    return sources


def term_source(matrix: Any, runner: Runner) -> Source:
    """Return the source for a term's matrix, which for a wide factor is sparse."""
    if not sparse.issparse(matrix):
        return matrix
    (n, width), store = matrix.shape, LocalStore(sparse.csc_array(matrix), is_own=True)
    return StoredSource(store, np.arange(n), np.arange(width), np.zeros(width), (), runner)
