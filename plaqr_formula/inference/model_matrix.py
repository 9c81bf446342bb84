"""The algebra that covariances need of a model's columns, in which sparse columns stay sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.lapack import dpotri, dpstrf

from ..core.arrays import Floats, Ints
from ..core.chunks import ranges
from ..core.columns import CHUNK_CELLS, Columns

# Sums of products lose twice the digits that the columns would. They serve while no pivot is below
# this share of the largest, and a singular value below this share counts as zero.
_RESOLVED = 1e-8


class ModelMatrix:
    """The (row, column) matrix ``values + usual`` of some columns ``x``.

    Attributes
    ----------
    values, usual
        If most columns are sparse, a sparse array, and the one row that centring adds to each of
        its rows. Otherwise the columns themselves, and zeros.
    """

    def __init__(self, x: Columns) -> None:
        self.x, (n, width) = x, x.shape
        self.values: Any
        if 2 * x.is_sparse.sum() <= width:
            self.values, self.usual = x.take(), np.zeros(width)
            return
        is_sparse = np.diff(x.sparse_form.starts) > 0
        plain = np.flatnonzero(~is_sparse)
        placed = sparse.csr_array(x.take(plain)) @ sparse.eye_array(width, format="csr")[plain]
        self.values = sparse.csr_array(x.sparse_form.matrix(n) + placed)
        self.usual = x.sparse_form.usual * is_sparse

    def times(self, matrix: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Multiply some rows by a vector over the columns, or by a (column, vector) matrix."""
        product = np.asarray(self.values[rows] @ matrix)
        product += self.usual @ matrix
        return product

    def sums(self, factors: Floats, clusters: Ints) -> Floats:
        """Return the (cluster, column) sums of the rows, each times its entry in ``factors``."""
        members = sparse.csr_array((factors, (clusters, np.arange(len(clusters)))))
        return _dense(members @ self.values) + np.outer(members.sum(axis=1), self.usual)

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """Return x' A x for each row x, where A is a symmetric (column, column) ``matrix``."""
        matrix, shift = np.ascontiguousarray(matrix), matrix @ self.usual
        found = 2 * (self.values @ shift) + self.usual @ shift
        for rows in self._blocks(CHUNK_CELLS):
            block = self.values[rows]
            found[rows] += (block * (block @ matrix)).sum(axis=1)
        return np.asarray(found)

    def triangle(self) -> Floats:
        """Return the triangle R of the QR decomposition, if the columns are of full rank."""
        ones = np.ones(self.x.shape[0])
        factor, failed = linalg.lapack.dpotrf(self.x.gram(ones))
        # A leverage is compared with 1 to nine digits, so few may be lost here.
        if failed or factor.diagonal().min() < _RESOLVED**0.25 * factor.diagonal().max():
            return self._root(ones, np.zeros(len(factor)))
        return np.asarray(factor)

    def inverse(self, weights: Floats, ridge: Floats, free: Floats) -> tuple[Floats, Floats]:
        """Invert X'WX, with a ``ridge`` added to its diagonal, within the directions ``free``.

        ``weights`` is the diagonal of W, and ``free`` an orthonormal (column, direction) basis.

        Returns
        -------
        inverse, undetermined
            The (column, column) pseudo-inverse, and a (direction, column) basis of the free
            directions in which the matrix is singular.
        """
        gram, is_whole = self.x.gram(weights) + np.diag(ridge), free.shape[1] == len(free)
        largest = gram.diagonal().max()
        inverse, null = _pseudo_inverse(gram if is_whole else free.T @ gram @ free, largest)
        if not is_whole:
            inverse, null = free @ inverse @ free.T, free @ null
        # Only the rows can tell a direction that moves nothing from one that is merely weak.
        probe = null @ np.random.default_rng(0).normal(size=(null.shape[1], 3))
        if (weights @ self.times(probe) ** 2 + ridge @ probe**2).max() <= _RESOLVED**2 * largest:
            return inverse, null.T
        _, singular, right = np.linalg.svd(self._root(weights, ridge) @ free, full_matrices=False)
        right, sound = right @ free.T, singular > _RESOLVED * singular[0]
        return right[sound].T / singular[sound] ** 2 @ right[sound], right[~sound]

    def _root(self, weights: Floats, ridge: Floats) -> Floats:
        """Return the Cholesky factor of the matrix of `inverse`, by QR on a few rows at a time."""
        triangle = np.diag(np.sqrt(ridge))
        for rows in self._blocks(max(CHUNK_CELLS, 4 * triangle.size)):
            block = (_dense(self.values[rows]) + self.usual) * np.sqrt(weights[rows, None])
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
        return triangle

    def _blocks(self, cells: int) -> list[slice]:
        return ranges(self.x.shape[0], cells // self.x.shape[1] + 1)


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _pseudo_inverse(gram: Floats, scale: float) -> tuple[Floats, Floats]:
    """Return it, and the (column, direction) null space. ``scale`` bounds the entries."""
    factor, order, rank, _ = dpstrf(gram, tol=_RESOLVED * scale)
    inverse, null = np.zeros(gram.shape), np.eye(len(gram))[:, order[rank:] - 1]
    if rank:
        kept, triangle = order[:rank] - 1, factor[:rank, :rank]
        upper = np.triu(dpotri(triangle)[0])
        inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
        null[kept] = -linalg.solve_triangular(triangle, factor[:rank, rank:], check_finite=False)
    if rank < len(gram):
        null = np.linalg.qr(null)[0]
        inverse -= null @ (null.T @ inverse)
        inverse -= (inverse @ null) @ null.T
    return inverse, null
