"""AnnData objects and PLINK's .bed files, as named vectors and a matrix."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Ints
from ..errors import PlaqrError, listing, require
from ..limits import check_cells
from .binary import open_h5ad
from .matrices import INT8_GAP, Matrix
from .table import Table

BLOCK = "X"
COUNTED = "allele_1"  # the labels that say which allele each column counts


def is_instance(value: Any, package: str, name: str) -> bool:
    """Whether a value is of a class of some package, which need not be installed."""
    return any(c.__name__ == name and c.__module__.startswith(package) for c in type(value).__mro__)


def from_anndata(data: Any) -> dict[str, Any]:
    """Return the columns of ``obs``, and ``X`` with the names and the labels of ``var``."""
    obs, var = (
        own if isinstance(own, pd.DataFrame) else own.to_memory() for own in (data.obs, data.var)
    )
    variables: dict[str, Any] = {str(name): column for name, column in obs.items()}
    if BLOCK in variables:
        raise PlaqrError(f"obs has a column {BLOCK!r}, which is the matrix's name. Rename it.")
    if (values := data.X) is not None:
        if hasattr(values, "to_memory"):  # a sparse matrix in a file
            values = values.to_memory()
        elif is_instance(values, "anndata", "ArrayView"):
            values = np.asarray(values)
        labels = {str(name): column.to_numpy() for name, column in var.items()}
        variables[BLOCK] = Matrix(values, obs.index, var.index, labels=labels)
    return variables


def is_h5ad(value: Any) -> bool:
    """Whether a value is the path of an .h5ad file."""
    return isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith(".h5ad")


def read_h5ad(path: Any) -> Any:
    """Return the AnnData in a file."""
    try:
        return open_h5ad(Path(path).expanduser())
    except PlaqrError as error:
        raise PlaqrError(f"Cannot read {os.fspath(path)}: {error}") from error.__cause__


def is_bed(value: Any) -> bool:
    """Whether a value is the path of a .bed file, or one that bed-reader has opened."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value).lower().endswith(".bed")
    return is_instance(value, "bed_reader", "open_bed")


def from_bed(source: Any) -> dict[str, Any]:
    """Return what a .bed file and its .fam file hold, by sample id."""
    bed = _opened(source)
    matrix = bed_matrix(bed)
    pheno = pd.to_numeric(pd.Series(bed.pheno), errors="coerce").replace(-9, np.nan)
    # PLINK writes 0 for an unknown sex.
    known = {
        "fid": bed.fid,
        "sex": np.where(bed.sex > 0, bed.sex, np.nan),
        "pheno": pheno.to_numpy(),
    }
    return {**{name: pd.Series(own, matrix.index) for name, own in known.items()}, BLOCK: matrix}


def bed_matrix(source: Any) -> Matrix:
    """Return the counts of each variant's first allele, which stay in their file."""
    bed = _opened(source)
    names = pd.Series(bed.sid)
    if (is_unnamed := names.duplicated(keep=False) | (names == ".")).any():
        parts = bed.chromosome, bed.bp_position, bed.allele_1, bed.allele_2
        names[is_unnamed] = [
            ":".join(map(str, own)) for own in zip(*(p[is_unnamed] for p in parts), strict=True)
        ]
    labels = {"chromosome": bed.chromosome, COUNTED: bed.allele_1 if bed.count_A1 else bed.allele_2}
    reader = BedReader(bed, np.arange(bed.iid_count))
    return Matrix(reader, pd.Index(bed.iid.tolist(), name="iid"), pd.Index(names), INT8_GAP, labels)


def bed_frame(source: Any) -> pd.DataFrame:
    """Return all the genotypes as a (sample, variant) frame."""
    matrix = bed_matrix(source)
    check_cells(*matrix.values.shape)
    counts = matrix.values[:, :]
    values = np.where(counts == INT8_GAP, np.float32("nan"), counts)
    return pd.DataFrame(values, matrix.index, matrix.columns, copy=False)


def require_same_alleles(old: Table, new: Table, names: list[str]) -> None:
    """Refuse ``new`` genotypes that count another allele than the ``old`` in one of ``names``."""
    before, now = old.labels.get(COUNTED, {}), new.labels[COUNTED]
    if flipped := [
        name for name in names if name in now and before.get(name, now[name]) != now[name]
    ]:
        raise PlaqrError(
            f"The new genotypes count another allele than the fit's did in {listing(flipped)}. "
            "Write them again with PLINK's --a1-allele, naming the .bim file of the fit."
        )


def _opened(source: Any) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    require("bed_reader", "plink", "reading PLINK's .bed")
    from bed_reader import open_bed

    path = Path(source).expanduser().resolve()
    try:
        bed = open_bed(path)
        bed.read(np.s_[:1, :1], dtype="int8")  # this compares the sizes of all three files
        _ = bed.iid, bed.sid
    except Exception as error:  # bed-reader raises many unrelated types
        raise PlaqrError(
            f"Cannot read {os.fspath(source)}: {error}. It must be PLINK 1's binary genotypes, "
            "with its .bim and .fam files beside it."
        ) from None
    return bed


class BedReader:
    """Reads some ``rows`` of an open .bed file as an array of bytes."""

    dtype = np.dtype(np.int8)

    def __init__(self, bed: Any, rows: Ints) -> None:
        self._bed, self._rows, self.shape = bed, rows, (len(rows), bed.sid_count)

    def __getitem__(self, key: Any) -> Any:
        """Read ``[rows, columns]``. With rows alone, return a reader of those."""
        if not isinstance(key, tuple):
            return BedReader(self._bed, self._rows[key])
        try:
            return self._bed.read((self._rows[key[0]], key[1]), dtype="int8", num_threads=1)
        except (OSError, ValueError) as error:
            raise PlaqrError(
                f"The genotypes can no longer be read ({error}). The model reads them from their "
                "file, so put that back, or fit again."
            ) from None
