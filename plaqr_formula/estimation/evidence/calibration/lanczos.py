"""Eigenpairs of a matrix that is known only by its products, as far as some vectors need them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....core.arrays import Floats, Ints
from ....core.linalg import truncated_svd

_MOST_STEPS = 60  # three times what closely related mice take
_NOTHING_NEW = 1e-8


def variances(values: Floats, h: float) -> Floats:
    """Return the eigenvalues of V = h K + (1 - h) I, given those of K."""
    return h * values + 1 - h


class Spectrum(NamedTuple):
    """Eigenvalues and (row, pair) eigenvectors of K: all, or those of its part in a subspace.

    ``leak`` is the Gram matrix of the parts of ``K @ vectors`` that lie outside that subspace.
    """

    values: Floats
    vectors: Floats
    leak: Floats | None = None

    def error(self, h: float, start: Floats) -> float:
        """Return the relative residual with which it solves V for a (row, vector) ``start``."""
        if self.leak is None or not start.any():
            return 0.0
        solved = self.vectors.T @ start / variances(self.values, h)[:, None]
        return float(h * np.sqrt(abs(np.sum(solved * (self.leak @ solved))) / np.sum(start**2)))


def lanczos(
    times: Callable[[Floats, Ints], Floats], starts: Sequence[Floats], matrices: Ints
) -> Iterator[list[Spectrum]]:
    """Yield ever larger spectra, in the Krylov space of each (row, vector) block of ``starts``.

    Solving V in such a space is the method of conjugate gradients, for every h at once. Each start
    has one of several ``matrices``, and ``times(vectors, matrices)`` applies them all in a pass.
    """
    bases = [np.empty((len(start), 0)) for start in starts]
    images, latest = list(bases), list(starts)
    for _ in range(_MOST_STEPS):
        blocks = [_new_directions(*pair) for pair in zip(latest, bases, strict=True)]
        widths = [block.shape[1] for block in blocks]
        products = times(np.hstack(blocks), np.repeat(matrices, widths))
        latest = np.split(products, np.cumsum(widths)[:-1], axis=1)
        for at, (block, image) in enumerate(zip(blocks, latest, strict=True)):
            bases[at], images[at] = np.hstack([bases[at], block]), np.hstack([images[at], image])
        yield [_ritz_pairs(*pair) for pair in zip(bases, images, strict=True)]


def _new_directions(block: Floats, basis: Floats) -> Floats:
    """Return an orthonormal basis of what a ``block`` adds to a ``basis``."""
    size = np.linalg.norm(block)
    for _ in range(2):  # once leaves rounding that the next product would magnify
        block = block - basis @ (basis.T @ block)
    return truncated_svd(block, _NOTHING_NEW * size)[0]


def _ritz_pairs(basis: Floats, image: Floats) -> Spectrum:
    values, turns = np.linalg.eigh(basis.T @ image)
    leak = turns.T @ (image.T @ image) @ turns - np.diag(values**2)
    return Spectrum(np.maximum(values, 0), basis @ turns, leak)
