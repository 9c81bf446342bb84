"""Read the relationship matrices that PLINK, GCTA and GEMMA write."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import PlaqrError, count, listing
from ..limits import check_memory
from .ids import FAMILY, PERSON, plain_name
from .read import naming_errors
from .text import as_utf8
from .unpack import content_of

# What may follow a bare prefix, in lists of the files that hold one matrix.
_ENDINGS = (
    (".grm.bin", ".grm.gz", ".grm"),
    (".grm.sp",),
    (".rel.bin", ".rel", ".rel.gz"),
    (".king.bin", ".king", ".king.gz"),
    (".cXX.txt", ".cXX.txt.gz"),
    (".sXX.txt", ".sXX.txt.gz"),
)
# This captures the prefix and the kind of a matrix that has its ids in a file beside it.
_WITH_IDS = re.compile(r"(.*\.(grm|rel|king|mibs|mdist|dist))(\.bin|\.sp)?(\.gz|\.zst)?", re.DOTALL)
_TOO_LARGE = "Give a sparse one, such as GCTA's .grm.sp, or use kinship=true."


def kinship_files(source: str | os.PathLike[str]) -> list[Path]:
    """Return the matrix that a path or a prefix names, and then any file of its ids."""
    text = os.path.expanduser(os.fspath(source))
    if text.endswith(".bed"):
        raise PlaqrError(f"{text} holds genotypes. To use those in lin(), give kinship=true.")
    if os.path.isfile(text) and not text.endswith((".id", ".N.bin")):
        found = [text]
    else:
        prefix = re.sub(r"(\.(grm|rel|king))?(\.id|\.N\.bin)?$", "", text, count=1)
        kind = text[len(prefix) :].removesuffix(".id").removesuffix(".N.bin")
        beside = (
            [prefix + end for end in ends if end.startswith(kind) and os.path.isfile(prefix + end)]
            for ends in _ENDINGS
        )
        found = [paths[0] for paths in beside if paths]
    if len(found) > 1:
        raise PlaqrError(f"kinship={text!r} could be any of {listing(found, 6)}. Name one.")
    if not found:
        raise PlaqrError(
            f"kinship={text!r} names no file. Give true to use the genotypes in lin(), the path "
            "of a matrix from PLINK, GCTA or GEMMA, or a matrix itself as a keyword."
        )
    named = _WITH_IDS.fullmatch(found[0])
    return [Path(found[0]), *([Path(f"{named[1]}.id")] if named else [])]


def read_kinship(source: str | os.PathLike[str]) -> tuple[Any, pd.Index[Any] | None]:
    """Return the matrix in a file, and the ids of its rows. GEMMA's have none."""
    path, *beside = kinship_files(source)
    ids = _read_ids(beside[0]) if beside else None
    with naming_errors(path):
        if ids is None:
            return _without_ids(path), None
        kind, n = beside[0].suffixes[-2], len(ids)
        if kind in (".dist", ".mdist"):
            raise PlaqrError("it is a distance. Give a similarity, as from PLINK's --make-rel.")
        is_binary = path.name.removesuffix(".gz").endswith(".bin")
        if kind == ".grm" and not is_binary:
            return _from_pairs(_text(path), n, is_sparse=".sp" in path.suffixes[-2:]), ids
        check_memory("The matrix", n, n, _TOO_LARGE)
        if is_binary:
            return _from_bytes(path, n, is_king=kind == ".king"), ids
        return _square(_numbers(_text(path))[0], n, is_king=kind == ".king"), ids


def _text(path: Path) -> bytes:
    return as_utf8(content_of(path), None)


def _read_ids(path: Path) -> pd.Index[Any]:
    """Read lines of FID and IID, or of IID alone, under a header or without one."""
    with naming_errors(path):
        rows = [cells for line in _text(path).decode().splitlines() if (cells := line.split())]
        header = [plain_name(cell) for cell in rows[0]] if rows else []
        if header[:1] == ["iid"] or header[:2] == ["fid", "iid"]:
            rows, width = rows[1:], header.index("iid") + 1
        else:
            width = min(len(header), 2)
        if not rows or any(len(cells) != len(header) for cells in rows):
            raise PlaqrError("it must have a line of FID and IID for each row of the matrix.")
    if width == 1:
        return pd.Index([cells[0] for cells in rows], dtype=object, name=PERSON)
    return pd.MultiIndex.from_tuples([(c[0], c[1]) for c in rows], names=[FAMILY, PERSON])


def _numbers(text: bytes) -> tuple[Any, int]:
    """Return the numbers in some lines of any lengths, and how many lines have any."""
    lines = (line.replace(b"NA", b"nan").split() for line in io.BytesIO(text))
    try:
        rows = [np.array(cells, dtype=float) for cells in lines if cells]
    except ValueError as error:
        raise PlaqrError(
            f"it must hold only numbers, between spaces or tabs ({str(error)[:100]}). For a table "
            "of pairs, such as a .kin0, write the matrix by --make-king. In Python, read a table "
            "with labels into a DataFrame, and give that."
        ) from None
    return np.concatenate([np.empty(0), *rows]), len(rows)


def _without_ids(path: Path) -> Any:
    values, n = _numbers(_text(path))
    if not n or len(values) != n * n:
        raise PlaqrError(
            f"it is not square: it has {count(len(values), 'number')} in {count(n, 'line')}. Give "
            "the whole matrix, under the name that PLINK, GCTA or GEMMA gave it."
        )
    return values.reshape(n, n)


def _sizes(n: int, is_king: bool) -> tuple[int, int]:
    """Count the cells of a square and of a triangle. KING's triangle lacks the diagonal."""
    return n * n, n * (n - 1 if is_king else n + 1) // 2


def _from_bytes(path: Path, n: int, *, is_king: bool) -> Any:
    # Raw floats may begin as a compressed file does, so only the name can say that it is one.
    try:
        content = content_of(path) if path.suffix == ".gz" else path.read_bytes()
    except OSError as error:
        raise PlaqrError(f"{error}. Give the path of a readable file.") from None
    width = 8 if len(content) / 8 in _sizes(n, is_king) else 4
    return _square(np.frombuffer(content, f"<f{width}", len(content) // width), n, is_king=is_king)


def _square(values: Any, n: int, *, is_king: bool) -> Any:
    """Return the matrix of ``n`` people, from the rows of its square or of its lower triangle."""
    if len(values) not in _sizes(n, is_king):
        raise PlaqrError(
            f"it has {count(len(values), 'number')}, which is neither a square nor a triangle for "
            f"the {count(n, 'id')} beside it. Use the two files of one run, and join any parts."
        )
    if len(values) == n * n:
        matrix = values.reshape(n, n).copy()
        if any(matrix[i, i + 1 :].any() for i in range(n)):
            return matrix
    else:
        matrix = np.diag(np.full(n, 0.5, values.dtype))
        matrix[np.tri(n, k=-int(is_king), dtype=bool)] = values
    for i in range(n):  # PLINK's square0 has zeros here too
        matrix[i, i + 1 :] = matrix[i + 1 :, i]
    return matrix


def _from_pairs(text: bytes, n: int, *, is_sparse: bool) -> Any:
    """Read GCTA's lines of a row, a column and a value.

    A .grm.sp counts from 0. A .grm.gz counts from 1, has every pair, and a column of counts too.
    """
    width, first = (3, 0) if is_sparse else (4, 1)
    layout = f"each line must have {width} numbers, of which the first two are rows from {first}"
    try:
        cells = pd.read_csv(io.BytesIO(text), sep=r"\s+", header=None, dtype=float).to_numpy()
    except ValueError:
        raise PlaqrError(f"{layout}. Give the file as GCTA or PLINK wrote it.") from None
    if cells.shape[1] != width or not np.isin(cells[:, :2], np.arange(n) + first).all():
        raise PlaqrError(f"{layout}, among the {count(n, 'id')} beside it. Use one run's files.")
    i, j = cells[:, :2].T.astype(np.int64) - first
    i, j = np.maximum(i, j), np.minimum(i, j)
    lower = sparse.csr_array((cells[:, -1], (i, j)), shape=(n, n))
    if lower.nnz < len(cells):
        raise PlaqrError("it lists a pair twice. Keep one triangle of the matrix.")
    if (i == j).sum() < n or not (is_sparse or len(cells) == _sizes(n, False)[1]):
        raise PlaqrError(f"it lacks pairs of the {count(n, 'id')} beside it. Get the whole file.")
    matrix = sparse.csr_array(lower + sparse.tril(lower, -1).T)
    return matrix if is_sparse else matrix.toarray()
