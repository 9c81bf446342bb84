"""Least squares on columns most of which are sparse, such as the dummies of a wide factor."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .arrays import Floats, Ints
from .columns import Columns
from .tolerances import RANK_TOLERANCE


class SparseBlock:
    """Some ``columns`` of ``x`` on some ``rows``, which multiply as an array does.

    Centring would fill a sparse column. So its usual value is moved into the intercept, and the
    block is held as ``[sparse, dense] @ T``, where T differs from the identity in that one row.
    """

    __array_ufunc__ = None  # numpy then leaves ``vector @ block`` to this class

    def __init__(self, x: Columns, columns: Ints, rows: Ints) -> None:
        x = x.part(columns)
        found, is_sparse = x.sparse_form, np.diff(x.sparse_form.starts) > 0
        has_intercept = bool(len(columns)) and columns[0] == 0 and np.ptp(x.take(slice(1))) == 0
        if not has_intercept:
            is_sparse &= found.usual == 0
        self._sparse_at, self._dense_at = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        self._sparse = sparse.csr_array(found.matrix(x.shape[0])[:, self._sparse_at])[rows]
        self._transposed = sparse.csr_array(self._sparse.T)
        self._squared = self._transposed.power(2)
        self._are_disjoint = np.diff(self._sparse.indptr).max(initial=0) <= 1
        self._dense = np.asfortranarray(x.take(self._dense_at, rows))
        self._usual = found.usual * is_sparse / (self._dense[0, 0] if has_intercept else 1.0)

    def __matmul__(self, coef: Floats) -> Floats:
        moved = coef.copy()
        moved[0] += self._usual @ coef
        return np.asarray(
            self._sparse @ moved[self._sparse_at] + self._dense @ moved[self._dense_at]
        )

    def __rmatmul__(self, dual: Floats) -> Floats:
        found = np.empty(len(self._usual))
        found[self._sparse_at], found[self._dense_at] = self._transposed @ dual, dual @ self._dense
        return found + found[0] * self._usual

    def inverse(
        self, weights: Floats, diagonal: Floats, damping: float
    ) -> Callable[[Floats], Floats] | None:
        """Return a solver of ``(X' W X + diagonal) b = v``, or None if rounding leaves none.

        ``weights`` is over the rows, and ``diagonal`` over the columns; the intercept's must be
        next to nothing. ``damping`` raises the whole diagonal by that share.
        """
        ridge, others = diagonal[self._sparse_at], diagonal[self._dense_at]
        squares = self._squared @ weights
        ridge = ridge + damping * (squares + ridge) + 1e-30
        try:
            among_sparse = self._solver(weights, squares, ridge)
            # What the sparse columns leave of the dense ones gives the rest, free of cancellation.
            slopes = among_sparse(self._transposed @ (self._dense.T * weights).T)
            left = (self._dense.T - (self._sparse @ slopes).T) * np.sqrt(weights)
            rest = left @ left.T + (slopes.T * ridge) @ slopes + np.diag(others)
            rest[np.diag_indices_from(rest)] *= 1 + damping
            triangle = linalg.cho_factor(rest + 1e-30 * np.eye(len(rest))) if len(rest) else None
        except (RuntimeError, ValueError, linalg.LinAlgError):
            return None

        def solve(target: Floats) -> Floats:
            target, found = (
                target - np.multiply.outer(self._usual, target[0]),
                np.empty(target.shape),
            )
            first, second = target[self._sparse_at], target[self._dense_at]
            if triangle is not None:
                second = linalg.cho_solve(triangle, second - slopes.T @ first, check_finite=False)
            found[self._sparse_at] = among_sparse(first) - slopes @ second
            found[self._dense_at] = second
            found[0] -= self._usual @ found
            return found

        return solve

    def _solver(
        self, weights: Floats, squares: Floats, ridge: Floats
    ) -> Callable[[Floats], Floats]:
        """Return a solver for the sparse columns alone, given their sums of ``squares``."""
        if self._are_disjoint:  # as the levels of one factor are, so that the matrix is diagonal
            return lambda target: (target.T / (squares + ridge)).T
        x = self._transposed
        weighted = sparse.csr_array((x.data * weights[x.indices], x.indices, x.indptr), x.shape)
        matrix = sparse.csc_array(weighted @ self._sparse + sparse.diags_array(ridge))
        # Without pivoting, this is a sparse Cholesky factorization.
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return lambda target: np.asarray(factor.solve(target))

    def dependent(self, w: Floats) -> Ints | None:
        """Return the columns that those before them span under the weights ``w``, or None."""
        width, size, rng = len(self._usual), 4, np.random.default_rng(0)
        if (solve := self.inverse(w, np.full(width, 1e-12), 0.0)) is None:
            return None
        # Inverse iteration draws random vectors into the null space, if it has room for them.
        while True:
            vectors = rng.normal(size=(width, min(size, width)))
            for _ in range(3):
                vectors = np.linalg.qr(solve(vectors))[0]
            images = np.linalg.qr((self @ vectors) * np.sqrt(w)[:, None], mode="r")
            _, lengths, turns = np.linalg.svd(images)
            null = vectors @ turns[np.count_nonzero(lengths > RANK_TOLERANCE) :].T
            if null.shape[1] < size:
                break
            size *= 4
        dependent = []
        for _ in range(null.shape[1]):
            last = np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-6)[-1]
            direction = null[last] / np.linalg.norm(null[last])
            null -= np.outer(null @ direction, direction)
            dependent.append(last)
        return np.array(dependent[::-1], dtype=np.int64)
