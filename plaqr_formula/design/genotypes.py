"""Tell which of a design's columns are genotypes, and what the data says of each variant."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints, Mask, evenly
from ..core.columns import Columns
from ..tables.labels import values_for
from ..tables.plink import VARIANT_LABELS
from ..tables.table import Table
from .blueprint import Blueprint
from .roles import Block

_ROWS_READ, _COLUMNS_READ = 500, 200
_SLACK = 0.01  # dosages are rounded, and may pass the ends of their range
_UNPLACED = ("", "0", ".", "-1", "-9", "NA", "NAN", "NONE", "UN", "UNKNOWN")


def variant_labels(table: Table, key: str, names: list[str]) -> Any:
    """Return an array of one of `VARIANT_LABELS` for some columns, with "" where it is not known.

    The result is None if the table has it for none of them.
    """
    known = next((table.labels[k] for k in VARIANT_LABELS[key] if k in table.labels), {})
    found = values_for(known, names)
    return np.where(is_known, found, "") if (is_known := found.astype(bool)).any() else None


def plain_chromosome(label: str) -> str:
    """Spell "chr1", "01" and 1.0 as "1", and the code of an unplaced variant as ""."""
    name = re.sub(r"^(CHR(OM(OSOME)?)?_?)?0*(?=.)|\.0$", "", label.strip().upper())
    return "" if name in _UNPLACED else name


def genotype_columns(x: Columns, blueprint: Blueprint, blocks: list[Block], table: Table) -> Ints:
    """Return the columns of a design's ``blocks`` that are genotypes, and vary.

    A binary trait cannot be told from a variant by its values. So the columns that are labelled as
    variants come first, then those of a matrix, and only without either do loose columns count.
    """
    starts = np.concatenate([np.empty(0, np.int64), *(block.spans[:, 0] for block in blocks)])
    columns = starts[blueprint.origin[starts] < 0]
    positions = table.positions(blueprint.names_of(columns))
    moments, store, ranks = x.moments[columns], table.places[0][positions], _ranks(table)[positions]
    is_variant = (np.abs(moments.centre) < 3 + _SLACK) & (moments.scale < 2 + _SLACK)
    is_variant &= moments.varies
    for at in range(-1, len(table.stores)):
        if not len(held := np.flatnonzero(is_variant & (store == at))):
            continue
        # A large matrix is slow to read, and is judged by a sample if that is all of one kind.
        share = _are_genotypes(x, columns[evenly(held, _COLUMNS_READ)]).mean()
        is_clear = at >= 0 and not 0.05 < share < 0.95
        is_variant[held] = share > 0.5 if is_clear else _are_genotypes(x, columns[held])
    found: Ints = columns[is_variant & (ranks == ranks[is_variant].max(initial=0))]
    return found


def _ranks(table: Table) -> Ints:
    """Give each column 2 if it or its matrix is labelled as variants, or 1 if it is in a matrix."""
    ranks = np.zeros(len(table.names), dtype=np.int64)
    for key in table.labels.keys() & {key for keys in VARIANT_LABELS.values() for key in keys}:
        ranks[values_for(table.labels[key], table.names).astype(bool)] = 2
    for block in table.blocks.values():
        at = table.positions(block, strict=False)
        ranks[at] = ranks[at].max(initial=1)
    return ranks


def range_of_calls(x: Columns, variants: Ints) -> tuple[float, float]:
    """Return the whole numbers between which some genotypes lie, going by a sample of them."""
    if not len(variants):
        return np.nan, np.nan
    values = _values(x, evenly(variants, _COLUMNS_READ))
    return np.floor(values.min() + _SLACK), np.ceil(values.max() - _SLACK)


def _values(x: Columns, columns: Ints) -> Floats:
    """Return some columns in the data's units, on a sample of the rows."""
    moments, rows = x.moments[columns], evenly(np.arange(x.shape[0]), _ROWS_READ)
    return moments.centre + moments.scale * x.take(columns, rows)


def _are_genotypes(x: Columns, columns: Ints) -> Mask:
    parts = np.array_split(columns, len(columns) // _COLUMNS_READ + 1)
    return np.concatenate([_are_calls_or_dosages(_values(x, part)) for part in parts])


def _are_calls_or_dosages(values: Floats) -> Mask:
    """Mark the columns that hold calls in any coding, or dosages from 0 to 2 or from -1 to 1."""
    # Three calls, and a fourth value that fills the gaps.
    has_calls = (np.diff(np.sort(values, axis=0), axis=0) > _SLACK / 100).sum(axis=0) < 4
    is_dosage = (np.abs(values - 1) < 1 + _SLACK).all(axis=0)
    # Log ratios lie between -1 and 1 too, but do not reach those ends.
    is_centred = np.abs(np.abs(values).max(axis=0) - 0.95) < 0.05 + _SLACK
    is_centred &= np.median(np.abs(values - values.round()), axis=0) < 0.15
    return np.asarray((has_calls & (len(values) > 8)) | is_dosage | is_centred)
