"""PLINK's .bed, .bim and .fam files, as named vectors and a matrix that stays in its file."""

from __future__ import annotations

import gzip
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Ints
from ..core.chunks import ranges
from ..errors import PlaqrError, require
from ..limits import check_cells
from .gaps import INT8_GAP
from .ids import FAMILY, PERSON
from .matrices import BLOCK, Matrix, is_instance
from .table import Fam

# These labels of a matrix's columns say which allele each counts, and which is the other.
ALLELES = COUNTED, OTHER = "allele_1", "allele_2"
# What may be known of a variant, and the labels that may give it.
VARIANT_LABELS = {
    "chromosome": ("chromosome", "chrom"),
    "position": ("position", "bp_position", "pos"),
    "allele": (COUNTED, "allele"),
    "other_allele": (OTHER, "other_allele"),
}

_MAGIC, _BY_VARIANT = b"\x6c\x1b", b"\x01"
# For each byte, its four calls: from the lowest bits, the counts of the first allele or the second.
_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
_OF_FIRST, _OF_SECOND = (
    np.array(counts, np.int8)[_CODES].view(np.uint32).ravel()
    for counts in ([2, INT8_GAP, 1, 0], [0, INT8_GAP, 1, 2])
)
_CELLS_DECODED = 2**18  # at once, so that they stay in the cache
_FAM = ["fid", "iid", "father", "mother", "sex", "pheno"]
_BIM = ["chromosome", "sid", "cm_position", "bp_position", *ALLELES]
_NOTE, _NOTED, _FAM_NOTE = "plaqr_alleles", (*ALLELES, "chromosome", "position"), "plaqr_fam"


def is_fileset(value: Any) -> bool:
    """Whether a value stands for PLINK's genotypes: a path, a prefix, or what bed-reader opened."""
    if isinstance(value, str | os.PathLike):
        return _genotype_file(value) is not None
    return is_instance(value, "bed_reader", "open_bed")


def _genotype_file(source: str | os.PathLike[str]) -> Path | None:
    """Return the file of genotypes that a path or a prefix names, if it does."""
    path = os.path.expanduser(os.fspath(source))
    endings = (".bed", ".pgen", ".bed.gz")
    if not path.lower().endswith(endings):
        beside = (Path(path + ending) for ending in endings if os.path.isfile(path + ending))
        return None if os.path.isfile(path) else next(beside, None)
    if path.lower().endswith(".pgen") or not os.path.isfile(path):
        return Path(path)
    # Tables of genomic intervals have the ending .bed too.
    try:
        with (gzip.open if path.lower().endswith(".gz") else open)(path, "rb") as stream:
            start = stream.read(2)
    except (OSError, EOFError):
        start = b""
    is_plinks = start == _MAGIC or Path(path).with_suffix(".bim").exists()
    return Path(path) if is_plinks else None


def files_of(source: str) -> list[Path]:
    """Return the three files that a path or a prefix names, or none."""
    bed = _genotype_file(source)
    return [] if bed is None else [bed, bed.with_suffix(".bim"), bed.with_suffix(".fam")]


def is_in_file(value: Any) -> bool:
    """Whether a value is a matrix from `bed_matrix`."""
    return isinstance(value, Matrix) and isinstance(value.values, BedReader)


def fam_of(value: Any) -> Fam | None:
    """Return the people behind a matrix from `bed_matrix`, or behind a frame from `frame_of`."""
    if is_in_file(value):
        return Fam(value.values.ids, value.values.rows)
    frame = value.values if isinstance(value, Matrix) else value
    if not isinstance(frame, pd.DataFrame) or not (note := frame.attrs.get(_FAM_NOTE)):
        return None
    pairs = [tuple(line.split("\t")) for line in note.split("\n")]
    return Fam(pd.MultiIndex.from_tuples(pairs, names=[FAMILY, PERSON]), None)


def people(ids: pd.Index[Any]) -> pd.Index[Any]:
    """Return the labels under which rows with these (FID, IID) pairs are shown."""
    return ids.get_level_values(-1).rename("iid")


def from_bed(source: Any) -> tuple[dict[str, Any], pd.Index[Any]]:
    """Return what a .bed file and its .fam file hold, and the labels of the rows."""
    bed, fam, bim = _opened(source)
    matrix = _matrix(bed, fam, bim)
    sex, pheno = (pd.to_numeric(fam[name], errors="coerce") for name in ("sex", "pheno"))
    # PLINK writes 0 for an unknown sex.
    known = {"fid": fam["fid"], "sex": sex.where(sex > 0), "pheno": pheno.replace(-9, np.nan)}
    assert matrix.index is not None
    return {**known, BLOCK: matrix}, people(matrix.index)


def bed_matrix(source: Any) -> Matrix:
    """Return the counts of each variant's first allele, with rows labelled by FID and IID."""
    return _matrix(*_opened(source))


def _matrix(bed: Any, fam: pd.DataFrame, bim: pd.DataFrame) -> Matrix:
    names = bim["sid"].astype(object)
    if len(distinct := set(names.tolist())) < len(names) or "." in distinct:
        is_unnamed = names.duplicated(keep=False) | (names == ".")
        parts = bim.loc[is_unnamed, ["chromosome", "bp_position", *ALLELES]].astype(str)
        names = names.mask(is_unnamed, pd.Series(map(":".join, parts.to_numpy()), parts.index))
    alleles = ALLELES if bed.count_A1 else ALLELES[::-1]
    labels = dict(zip(_NOTED, (*alleles, "chromosome", "bp_position"), strict=True))
    ids = pd.MultiIndex.from_arrays([fam["fid"], fam["iid"]], names=[FAMILY, PERSON])
    return Matrix(
        BedReader(bed, np.arange(len(fam)), ids),
        ids,
        pd.Index(names.to_numpy()),
        INT8_GAP,
        {key: bim[column].to_numpy() for key, column in labels.items()},
    )


def bed_frame(source: Any) -> pd.DataFrame:
    """Return all the genotypes as a (sample, variant) frame."""
    return frame_of(bed_matrix(source))


def frame_of(matrix: Matrix) -> pd.DataFrame:
    """Read genotypes into a frame, whose ``attrs`` note the variants and the .fam file."""
    assert matrix.index is not None
    assert matrix.columns is not None
    check_cells(*matrix.values.shape)
    counts = matrix.values[:, :]
    values = np.where(counts == INT8_GAP, np.float32("nan"), counts)
    frame = pd.DataFrame(values, people(matrix.index), matrix.columns, copy=False)
    # Each is one text, since pandas copies a frame's attrs at every step.
    rows = zip(matrix.columns, *(map(str, matrix.labels[key]) for key in _NOTED), strict=True)
    frame.attrs[_NOTE] = "\n".join(map("\t".join, rows))
    frame.attrs[_FAM_NOTE] = "\n".join(map("\t".join, matrix.values.ids))
    return frame


def labels_of(frame: pd.DataFrame) -> Mapping[str, Mapping[str, str]]:
    """Return the labels of the variants that `frame_of` noted, if it made this frame."""
    if not (note := frame.attrs.get(_NOTE)):
        return {}
    names, *labels = zip(*(line.split("\t") for line in note.split("\n")), strict=True)
    return {
        key: dict(zip(names, column, strict=True))
        for key, column in zip(_NOTED, labels, strict=False)  # a frame from a pickle may have fewer
    }


def _opened(source: Any) -> tuple[Any, pd.DataFrame, pd.DataFrame]:
    """Return the open genotypes, and the tables of their people and their variants."""
    if not isinstance(source, str | os.PathLike):
        fam, bim = (pd.DataFrame({k: getattr(source, k) for k in names}) for names in (_FAM, _BIM))
        return source, fam, bim
    path, *beside = (file.resolve() for file in files_of(os.fspath(source)))
    cannot = f"Cannot read {os.fspath(source)}:"
    if path.suffix.lower() == ".pgen":
        raise PlaqrError(
            f"{cannot} it is in PLINK 2's .pgen format. Convert it with: plink2 --pfile "
            f"{path.stem} --make-bed --out {path.stem}"
        )
    if path.suffix.lower() == ".gz":
        raise PlaqrError(
            f"{cannot} genotypes are read in place, and these are compressed. Unpack the .bed, "
            ".bim and .fam files with gunzip."
        )
    library = require("bed_reader", "plink", "reading PLINK's .bed")
    try:
        path.stat()
        bim, fam = _listed(beside[0], _BIM), _listed(beside[1], _FAM)
        bed = library.open_bed(path, iid_count=len(fam), sid_count=len(bim))
        bed.read(np.s_[:1, :1], dtype="int8")  # this compares the sizes of all three files
    except (OSError, ValueError, IndexError) as error:
        raise PlaqrError(
            f"{cannot} {str(error).strip()}. It must be PLINK 1's binary genotypes, with its .bim "
            "and .fam files beside it."
        ) from None
    return bed, fam, bim


def _listed(path: Path, names: list[str]) -> pd.DataFrame:
    """Read a .bim or a .fam file as text. bed-reader refuses some that PLINK takes."""
    # numpy is twice as fast, but would also split at the spaces of other scripts.
    if (content := path.read_bytes()).isascii() and content.strip():
        with suppress(ValueError):  # pandas then finds the line
            cells = np.loadtxt(path, object, comments=None, usecols=range(len(names)), ndmin=2)
            return pd.DataFrame(cells, columns=names, dtype=object)
    options = {"dtype": object, "na_filter": False, "quoting": 3, "encoding_errors": "replace"}
    frame = pd.read_csv(path, sep=r"\s+", header=None, usecols=range(len(names)), **options)
    if (is_short := frame.iloc[:, -1].to_numpy() == "").any():
        raise ValueError(f"line {is_short.argmax() + 1} of {path.name} has too few fields")
    return frame.set_axis(names, axis=1)


class BedReader:
    """Reads some ``rows`` of an open .bed file, whose people have these ``ids``, as bytes."""

    dtype, is_packed = np.dtype(np.int8), True

    def __init__(self, bed: Any, rows: Ints, ids: pd.Index[Any]) -> None:
        self._bed, self._rows, self.ids = bed, rows, ids
        self.shape = len(rows), bed.sid_count

    @property
    def rows(self) -> Ints:
        """The positions in the file of the rows that are read."""
        return self._rows

    def __getitem__(self, key: Any) -> Any:
        """Read ``[rows, columns]``. With rows alone, return a reader of those."""
        if not isinstance(key, tuple):
            return BedReader(self._bed, self._rows[key], self.ids)
        try:
            return self._read(self._rows[key[0]], key[1])
        except (OSError, ValueError) as error:
            raise PlaqrError(
                f"The genotypes can no longer be read ({error}). The model reads them from their "
                "file, so put that back, or fit again."
            ) from None

    def _read(self, rows: Ints, columns: Ints | slice) -> Any:
        """Decode a byte at a time, which is ten times as fast as bed-reader's call at a time."""
        if (packed := self._packed()) is None:
            return self._bed.read((rows, columns), dtype="int8", num_threads=1)
        packed, table = packed[columns], _OF_FIRST if self._bed.count_A1 else _OF_SECOND
        counts = np.empty((len(packed), len(rows)), np.int8)
        is_in_order = np.array_equal(rows, np.arange(len(rows)))
        for part in ranges(len(packed), _CELLS_DECODED // self._bed.iid_count + 1):
            calls = table.take(packed[part], mode="clip").view(np.int8)
            counts[part] = calls[:, : len(rows)] if is_in_order else calls.take(rows, axis=1)
        return counts.T

    def _packed(self) -> Any:
        """Map the file's (variant, byte) calls, unless it is remote or laid out in another way."""
        if not isinstance(path := self._bed.location, Path):
            return None
        whole = np.asarray(np.memmap(path, np.uint8, "r"))
        if whole[:3].tobytes() != _MAGIC + _BY_VARIANT:
            return None
        return whole[3:].reshape(self.shape[1], -(-self._bed.iid_count // 4))
