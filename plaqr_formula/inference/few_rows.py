"""Find the coefficients that only a few rows, or a few clusters, determine.

The effect of a level with one row is that row's response. No resampling and no sandwich can
see its error, so they report a small one, and the effect looks certain.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.lapack import dpstrf, dtrtri

from ..core.arrays import Floats, Ints, Mask
from ..core.columns import Columns
from ..core.stores import marks
from ..core.tolerances import ROUNDING
from .model_matrix import ModelMatrix

# A standard error that misses a quarter of the variance turns a 5% test into a 9% one.
_UNSEEN_SHARE = 0.25
FEW_CLUSTERS = 3
_SLACK = 1e-6  # for the rounding of a leverage


def too_few_rows(tau: float) -> int:
    """Return the most rows that leave no more than 2 beyond a quantile.

    With more than that, a 5% test of a level's effect rejects about 10% or less of true nulls.
    """
    return math.floor(2 / min(tau, 1 - tau) + ROUNDING)


class FewRows:
    """Searches the columns ``x``, of full rank, for what rests on few of their rows.

    ``maps`` is over (coefficient, column): each coefficient as a combination of those of ``x``.
    Directions are held in the coordinates of an orthonormal basis of the columns. There, a vector's
    squared length is its least-squares variance.
    """

    def __init__(self, x: Columns, maps: Floats) -> None:
        self._x = ModelMatrix(x)
        self._triangle = self._x.triangle()
        self._inverse = np.ascontiguousarray(dtrtri(self._triangle)[0])
        self._vectors = sparse.csr_array(maps) @ self._inverse
        self._leverages = self._x.quadratic_forms(self._inverse @ self._inverse.T)

    def determined_by(self, labels: Ints, few: int) -> Mask:
        """Return a mask of the coefficients that rest on ``few`` clusters of rows, or on fewer.

        ``labels`` gives each row's cluster, from 0; a row may be a cluster by itself. ``few`` is
        capped at half of those that the model can spare, since every coefficient of a small sample
        would otherwise be marked.
        """
        n_clusters, (n, width) = int(labels.max()) + 1, self._x.x.shape
        spare = n - width if n_clusters == n else n_clusters - 1
        found = self._directions_within(labels, max(min(few, spare // 2), 1))
        if not len(found):
            return np.zeros(len(self._vectors), dtype=bool)
        # A direction may have been found twice, so project on those that are independent.
        factor, order, rank, _ = dpstrf(found @ found.T, tol=1e-12)
        products = found[order[:rank] - 1] @ self._vectors.T
        unseen = (linalg.solve_triangular(factor[:rank, :rank], products, "T") ** 2).sum(axis=0)
        return np.asarray(unseen > _UNSEEN_SHARE * (self._vectors**2).sum(axis=1))

    def _directions_within(self, labels: Ints, few: int) -> Floats:
        """Return (direction, column) unit changes that move the fit of only ``few`` clusters."""
        # Clusters that alone determine a direction have leverages that sum to at least 1. So one of
        # them has at least 1 / few, and the search need only start from such clusters.
        pending = np.bincount(labels, self._leverages) >= 1 / few - _SLACK
        if not pending.any():
            return self._inverse[:0]
        of_levels, explained = self._rare_levels(labels, few)
        found, pending[explained] = [of_levels], False
        for cluster in np.flatnonzero(pending):
            if not pending[cluster]:
                continue
            # Take the direction that moves this cluster most, and the clusters that move with it.
            direction = self._x.times(self._inverse, np.flatnonzero(labels == cluster))
            if len(direction) > 1:
                direction = np.linalg.svd(direction, full_matrices=False)[2]
            moved = np.bincount(labels, self._x.times(self._inverse @ direction[0]) ** 2)
            moved[cluster] = np.inf
            nearest = marks(np.argpartition(-moved, few - 1)[:few], len(moved))
            block = self._x.times(self._inverse, rows := np.flatnonzero(nearest[labels]))
            if len(rows) < block.shape[1] and np.linalg.eigvalsh(block @ block.T)[-1] < 0.99:
                continue  # the usual case, which this finds sooner
            left, singular, right = np.linalg.svd(block, full_matrices=False)
            # A singular value of 1 means that the direction moves these rows and no others.
            confined = singular > 1 - ROUNDING
            found.append(right[confined])
            # The clusters that these directions move need no search of their own.
            pending[labels[rows[(np.abs(left[:, confined]) > 1e-6).any(axis=1)]]] = False
        return np.vstack(found)

    def _rare_levels(self, labels: Ints, few: int) -> tuple[Floats, Ints]:
        """Return the directions of sparse columns within ``few`` clusters, and those clusters."""
        x, form = self._x.x, self._x.x.sparse_form
        values = form.matrix(len(labels))
        members = sparse.csc_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        reached = sparse.csc_array(members @ abs(values))
        counts = np.diff(reached.indptr)
        rare = np.flatnonzero((counts > 0) & (counts <= few))
        constant = x.products(np.ones((1, len(labels))))[0] @ self._inverse
        directions = self._triangle[:, rare].T - np.outer(form.usual[rare], constant)
        # Without an intercept, a column less its usual value may lie outside the model.
        lengths = np.linalg.norm(directions, axis=1)
        is_within = lengths**2 > (1 - _SLACK) * values[:, rare].power(2).sum(axis=0)
        return (directions / lengths[:, None])[is_within], reached[:, rare[is_within]].indices
