"""A user's relationship matrix: brought to one form, matched to the rows, and checked."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..core.arrays import Ints
from ..core.chunks import ranges
from ..errors import PlaqrError, count, warn
from ..limits import check_memory
from .ids import PERSON, are_ids, ids_of, match, plain_name, shown
from .kinship_files import read_kinship
from .row_order import locate, warn_if_renumbered
from .table import Table

_WHAT = "The kinship matrix"
_TOO_LARGE = "Give a sparse one, or use kinship=true."
_ASYMMETRY = 1e-4  # of the mean diagonal; files hold about six digits
# A matrix that leaves out each pair's missing calls has eigenvalues down to about minus the share
# of calls that are missing, in units of its diagonal.
_MISSINGNESS = 0.25
# KING's estimator is no Gram matrix, and nor is one whose small entries were set to zero. Among
# close relatives their least eigenvalue is 1% to 2% of the greatest.
_APPROXIMATION = 0.05


@dataclass(frozen=True, eq=False)
class Relationships:
    """A square matrix that says how people are related.

    Attributes
    ----------
    values
        The library's own copy, dense or sparse. A fit that was saved without its data has none.
    ids
        The labels of its rows, which are those of its columns too, if it has any.
    """

    values: Any
    ids: pd.Index[Any] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""
        return (0, 0) if self.values is None else tuple(self.values.shape)

    @classmethod
    def of(cls, given: Any, table: Table) -> Relationships:
        """Read a path, or copy any kind of matrix, that is ``given`` beside a ``table``."""
        if isinstance(given, cls):
            return given
        fam = table.fam
        if isinstance(given, str | os.PathLike):
            values, ids = read_kinship(given)
            if ids is None and fam is not None:
                if len(values) != len(fam.ids):
                    raise PlaqrError(
                        f"{given} has no ids, so it must follow the .fam file, but it has "
                        f"{count(len(values), 'row')} and that has {len(fam.ids):,}. Make it from "
                        "these genotypes."
                    )
                ids = fam.ids
            elif ids is None and len(values) == len(table.frame):
                warn(
                    f"{given} has no ids, and the data has no .fam file, so it is taken to be in "
                    "the order of the data's rows. If it is not, give a DataFrame with ids."
                )
            return cls(values, ids)
        values, ids = _labelled(given)
        if ids is not None:
            warn_if_renumbered(ids, table.frame.index, "the kinship matrix")
        elif fam and len(fam.ids) == values.shape[0] and not fam.is_the_order_of(table.frame.index):
            warn(
                f"{_WHAT} has no labels, and was taken to be in the order of the data's rows, "
                "which is not that of the .fam file. Give it ids, or give its path."
            )
        return cls(values, ids)

    def among(self, table: Table, rows: Ints, *, check: bool) -> Any:
        """Return the matrix of some ``rows`` of a table. To ``check`` is to refuse a wrong one."""
        if self.values is None:
            raise PlaqrError(
                "This fit was saved without its data, and so without its kinship matrix. Give "
                "that again as kinship=, or kinship=False to do without."
            )
        at, matrix = self._positions(table, rows), self.values
        if not np.array_equal(at, np.arange(self.shape[0])):
            matrix = matrix[at][:, at] if sparse.issparse(matrix) else matrix[np.ix_(at, at)]
        matrix = matrix.astype(float, copy=False)
        if check:
            _check_entries(matrix, table.frame.index[rows])
        is_dense = not sparse.issparse(matrix)
        is_king = is_dense and (matrix.diagonal() == 0.5).all() and matrix.min() < 0
        if is_king:
            # KING's coefficients are a constant less a distance, which only centring makes a
            # covariance. What that removes is what an intercept takes up.
            means = matrix.mean(axis=0)
            matrix = matrix - means - (means - means.mean())[:, None]
        if check:
            stored = np.count_nonzero(matrix) if is_dense else matrix.count_nonzero()
            _check_eigenvalues(matrix, is_approximate=bool(is_king or 2 * stored < len(rows) ** 2))
        return matrix

    def _positions(self, table: Table, rows: Ints) -> Ints:
        """Find some ``rows`` of a table in the matrix. It need not have the table's others."""
        frame, fam, ids = table.frame, table.fam, self.ids
        if ids is None:
            if self.shape[0] != len(frame):
                raise PlaqrError(
                    f"{_WHAT} has {count(self.shape[0], 'row')} and no labels, and the data has "
                    f"{len(frame):,}. Give it a row for each, with those that have missing values, "
                    "or give it ids as a DataFrame."
                )
            return rows
        if ids.equals(frame.index) and are_ids(ids) == are_ids(frame.index):
            return rows
        if (
            fam is not None
            and are_ids(ids)
            and (known := fam.rows_of(frame.index)[rows]).min() >= 0
        ):
            # The genotypes know whose each row is, which serves unless the data has other ids.
            is_plinks = plain_name(ids.names[-1]) == plain_name(PERSON)
            if is_plinks or ids_of(frame.index, frame, ids) is None:
                return locate(ids, fam.ids[known], {}, "kinship")
        if _counts_from_zero(ids):  # as pandas labels a plain array, so perhaps by position
            return locate(ids, frame.index, frame, "kinship")[rows]
        used = frame if len(rows) == len(frame) and (np.diff(rows) > 0).all() else frame.iloc[rows]
        return locate(ids, used.index, used, "kinship")


def _counts_from_zero(labels: pd.Index[Any]) -> bool:
    return not are_ids(labels) and labels.equals(pd.RangeIndex(len(labels)))


def _labelled(given: Any) -> tuple[Any, pd.Index[Any] | None]:
    """Return a copy of a square matrix, and any labels, with its columns in the rows' order."""
    if given.shape[0] != given.shape[1] or not given.shape[0]:
        raise PlaqrError(
            f"{_WHAT} must be square, but it is {given.shape[0]:,} x {given.shape[1]:,}. Give it "
            "a row and a column for each person, with any ids as its index."
        )
    sides: list[pd.Index[Any]] = []
    if isinstance(given, xr.DataArray):
        sides, given = [given.indexes[d] for d in given.dims if d in given.indexes], given.data
    elif isinstance(given, pd.DataFrame):
        sides = [given.index, given.columns]
        if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in given.dtypes):
            given = given.sparse.to_coo()
    values = _copied(given)
    sides = [side for side in sides if not _counts_from_zero(side)] or sides
    if len(sides) == 2 and not sides[0].equals(sides[1]):
        order = match(sides[0], sides[1], _WHAT)
        if (order < 0).any():
            raise PlaqrError(
                f"{_WHAT} has rows for {shown(sides[0][order < 0], 3)}, and no such columns: those "
                f"are {shown(sides[1], 3)}. Label both alike."
            )
        values = values[:, order]
    return values, sides[0] if sides else None


def _copied(given: Any) -> Any:
    if hasattr(given, "tocsr"):
        return sparse.csr_array(given.tocsr(), dtype=float, copy=True)
    check_memory(_WHAT, given.shape[0], given.shape[1], _TOO_LARGE)
    try:
        if isinstance(given, pd.DataFrame):
            return given.to_numpy(float, copy=True, na_value=np.nan)
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        return np.asarray(np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan))
    except (TypeError, ValueError) as error:
        raise PlaqrError(
            f"{_WHAT} must hold real numbers ({error}). Make any ids its index."
        ) from None


def _check_entries(matrix: Any, labels: pd.Index[Any]) -> None:
    """Refuse gaps, a distance, and asymmetry. An error names a row by its label."""
    n, diagonal = matrix.shape[0], matrix.diagonal()
    if (has_gap := ~np.isfinite(matrix @ np.ones(n))).any():
        worst = np.argsort(np.isfinite(diagonal[has_gap]), kind="stable")
        raise PlaqrError(
            f"{_WHAT} has missing or infinite values, in the rows of "
            f"{shown(labels[has_gap][worst])}. Fill them, as PLINK's meanimpute does, or leave "
            "those people out."
        )
    if not diagonal.any():
        raise PlaqrError(
            f"{_WHAT} has zeros all along its diagonal, as a distance does. Give a similarity, "
            "with each person's own relationship on the diagonal, as from PLINK's --make-rel."
        )
    if matrix.min() == matrix.max():
        raise PlaqrError(
            f"{_WHAT} has {diagonal[0]:g} in every cell, so it tells no one from another. Check "
            "how it was made, or leave it out."
        )
    for part in [slice(0, n)] if sparse.issparse(matrix) else ranges(n, 256):
        gap = abs(matrix[part] - matrix[:, part].T)
        if gap.max() > _ASYMMETRY * np.abs(diagonal).mean():
            i, j = divmod(int(gap.argmax()), n)
            i += part.start
            raise PlaqrError(
                f"{_WHAT} is not symmetric: for {shown(labels[[i, j]])} it has both "
                f"{matrix[i, j]:.4g} and {matrix[j, i]:.4g}. Fill both triangles, with the rows "
                "and the columns in one order."
            )


def _check_eigenvalues(matrix: Any, *, is_approximate: bool) -> None:
    """Refuse a matrix that is further from semidefinite than real estimates are."""
    unit = np.abs(matrix.diagonal()).mean()
    least = min(_extreme_eigenvalue(matrix, unit, "SA"), matrix.diagonal().min())
    if least < -_MISSINGNESS * unit and not (
        is_approximate and least > -_APPROXIMATION * _extreme_eigenvalue(matrix, unit, "LA")
    ):
        raise PlaqrError(
            f"{_WHAT} is not positive semidefinite: it has an eigenvalue of about {least:.2g}, "
            f"beside a mean diagonal of {matrix.diagonal().mean():.2g}. So it is no covariance, "
            "and may be a distance. Make it by PLINK's --make-rel meanimpute, or use kinship=true."
        )


def _extreme_eigenvalue(matrix: Any, unit: float, which: Any) -> float:
    """Find the least or the greatest eigenvalue roughly, from some dozens of products."""
    if (n := matrix.shape[0]) <= 200:
        values = np.linalg.eigvalsh(matrix.toarray() if sparse.issparse(matrix) else matrix)
        return float(values[0 if which == "SA" else -1])
    # The tolerance is relative, so the spectrum is moved away from zero by the diagonal's ``unit``.
    shifted = LinearOperator((n, n), lambda v: matrix @ v + unit * v, dtype=float)
    start = np.random.default_rng(0).standard_normal(n)
    try:
        found = eigsh(shifted, 1, which=which, v0=start, ncv=50, maxiter=10, tol=0.05)[0]
    except ArpackNoConvergence:  # no eigenvalue stands apart there, so Rayleigh's bound must do
        return float(start @ (matrix @ start) / (start @ start))
    return float(found[0] - unit)
