"""The user's data in the one form that the rest of the library reads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Ints
from ..core.stores import Store
from ..errors import PlaqrError, listing
from ..parallel import Runner
from .ids import are_ids, match


class Stored(NamedTuple):
    """A ``store`` whose columns have these ``names``, and the table's positions from ``start``."""

    start: int
    names: list[str]
    store: Store


@dataclass(frozen=True, eq=False)
class Fam:
    """The people of the .fam file behind a table's genotypes.

    Attributes
    ----------
    ids
        The (FID, IID) pairs of the whole file, in its order.
    rows
        The position there of each of the table's rows. It is None for a frame, whose user may have
        moved its rows about.
    """

    ids: pd.Index[Any]
    rows: Ints | None

    def rows_of(self, index: pd.Index[Any]) -> Ints:
        """Return the position in the file of each row of a table with this index, or -1."""
        if self.rows is not None:
            return self.rows
        if index.equals(self.ids.get_level_values(-1)):
            return np.arange(len(index))
        with suppress(PlaqrError):  # the index does not tell two people apart
            if are_ids(index):
                return match(index, self.ids, "The .fam file")
        return np.full(len(index), -1)

    def is_the_order_of(self, index: pd.Index[Any]) -> bool:
        """Whether no row of a table with this index is known to have moved."""
        rows = self.rows_of(index)
        return bool(((rows < 0) | (rows == np.arange(len(rows)))).all())


@dataclass(frozen=True)
class Table:
    """The user's data in one form, whatever form it came in.

    Attributes
    ----------
    frame
        The library's own copy of the data, apart from any large matrices.
    blocks
        For each 2-D variable, the names of the columns that it became.
    labels
        For each coordinate along such a variable's columns, the label of each column that has one.
    stores
        The large matrices, from left to right.
    fam
        The people of its genotypes, if those came from PLINK's files.
    """

    frame: pd.DataFrame
    blocks: Mapping[str, list[str]] = field(default_factory=dict)
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    stores: tuple[Stored, ...] = ()
    fam: Fam | None = None

    @classmethod
    def of(
        cls, pieces: Sequence[pd.DataFrame | Store], names: pd.Index[Any], index: pd.Index[Any]
    ) -> Table:
        """Put ``pieces`` side by side, under these column ``names`` and this ``index``.

        The table takes them over, so any frames must be copies.
        """
        frames, stores, in_frame, start = [], [], np.ones(len(names), dtype=bool), 0
        for piece in pieces:
            span, start = slice(start, start + piece.shape[1]), start + piece.shape[1]
            if isinstance(piece, Store):
                stores.append(Stored(span.start, list(map(str, names[span].tolist())), piece))
                in_frame[span] = False
            else:
                piece.index = pd.RangeIndex(len(index))
                frames.append(piece)
        frame = frames[0] if len(frames) == 1 else pd.concat(frames, axis=1)
        frame.index, frame.columns = index, names[in_frame]
        return cls(frame, stores=tuple(stores))

    @cached_property
    def names(self) -> list[str]:
        """The column names, in order."""
        names = [str(name) for name in self.frame.columns.tolist()]
        for stored in self.stores:
            names[stored.start : stored.start] = stored.names
        return names

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """For each column, the number of its store, or -1 for the frame, and its position there."""
        owner, within = np.full((2, len(self.names)), -1)
        for at, (start, names, _) in enumerate(self.stores):
            owner[start : start + len(names)] = at
            within[start : start + len(names)] = np.arange(len(names))
        within[owner < 0] = np.arange(self.frame.shape[1])
        return owner, within

    @cached_property
    def position(self) -> dict[str, int]:
        """The position of each column, by name."""
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @cached_property
    def plain(self) -> np.ndarray[Any, np.dtype[np.bool_]]:
        """Mark the columns that numpy already holds as real numbers."""
        dtypes = self.frame.dtypes.to_numpy()
        is_plain = {d: isinstance(d, np.dtype) and d.kind in "biuf" for d in set(dtypes)}
        plain = self.places[0] >= 0
        plain[~plain] = np.fromiter(map(is_plain.__getitem__, dtypes), bool, len(dtypes))
        return plain

    def in_other_case(self, name: str) -> str | None:
        """Return the one column or block whose name differs from ``name`` only in letter case."""
        found = [
            other for other in (*self.names, *self.blocks) if other.casefold() == name.casefold()
        ]
        return found[0] if len(found) == 1 else None

    def renamed(self, changes: Mapping[str, str]) -> Table:
        """Return the same data with other names for some columns or blocks."""

        def swap(names: Any) -> list[Any]:
            return [changes.get(str(name), name) for name in names]

        frame = self.frame.copy(deep=False)
        frame.columns = pd.Index(swap(frame.columns))
        blocks = dict(zip(swap(self.blocks), map(swap, self.blocks.values()), strict=True))
        labels = {
            k: dict(zip(swap(by_name), by_name.values(), strict=True))
            for k, by_name in self.labels.items()
        }
        stores = tuple(stored._replace(names=swap(stored.names)) for stored in self.stores)
        return Table(frame, blocks, labels, stores, self.fam)

    def positions(self, names: Sequence[str], *, strict: bool = True) -> Ints:
        """Locate columns. If ``strict``, refuse a name that two of them share."""
        if strict and len(self.position) < len(self.names):
            seen = Counter(self.names)
            if twice := [name for name in dict.fromkeys(names) if seen[name] > 1]:
                raise PlaqrError(
                    f"The data has more than one column named {listing(twice)}. Rename or "
                    "remove the duplicates."
                )
        start = self.position[names[0]] if names else 0
        if self.names[start : start + len(names)] == names:  # as for a block, and much the faster
            return np.arange(start, start + len(names))
        return np.array([self.position[name] for name in names], dtype=np.int64)

    def distinct(self, names: list[str]) -> list[str]:
        """Return the names of some columns, each once."""
        is_rising = (np.diff(self.positions(names, strict=False)) > 0).all()
        is_distinct = is_rising and len(self.position) == len(self.names)
        return names if is_distinct else list(dict.fromkeys(names))

    def column(self, name: str) -> pd.Series[Any]:
        """Return one column, indexed by position."""
        return self._column_at(self.positions([name])[0])

    def _column_at(self, position: int) -> pd.Series[Any]:
        owner, within = (int(array[position]) for array in self.places)
        if owner >= 0:
            return pd.Series(self.stores[owner].store.column(within), name=self.names[position])
        column = self.frame.iloc[:, within].copy(deep=False)
        column.index = pd.RangeIndex(len(column))
        return column

    def by_owner(self, positions: Ints) -> list[tuple[Store | None, Ints, Ints]]:
        """Divide some columns between the stores and the frame, which is given as None.

        Each comes with the places of its columns in ``positions``, and their positions within it.
        """
        owner, within = (array[positions] for array in self.places)
        return [
            (self.stores[at].store if at >= 0 else None, np.flatnonzero(is_held), within[is_held])
            for at in range(-1, len(self.stores))
            if (is_held := owner == at).any()
        ]

    def in_frame(self, positions: Ints) -> pd.DataFrame:
        """Return the frame's columns by position, without a copy where they are neighbours."""
        if len(positions) and (np.diff(positions) == 1).all():
            return self.frame.iloc[:, positions[0] : positions[-1] + 1]
        return self.frame.iloc[:, positions]

    def require_unchanged(self, runner: Runner) -> None:
        """Refuse to go on if a matrix that was not copied has changed since it was first read."""
        for stored in self.stores:
            stored.store.require_unchanged(runner)

    def has_the_rows_of(self, other: Table) -> bool:
        """Whether some column that varies is the same in both tables, row for row."""
        shared = (name for name in self.position if name in other.position)
        pairs = (
            [table._column_at(table.position[name]) for table in (self, other)]
            for name in islice(shared, self.frame.shape[1] + 20)  # a store is slow to read
        )
        return any(ours.equals(theirs) and ours.astype(str).nunique() > 1 for ours, theirs in pairs)

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}
