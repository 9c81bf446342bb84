"""The relationship matrix K of the rows, and K without each chromosome.

A variant's own chromosome is left out, or K would explain a part of its effect (Yang et al. 2014).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy
from scipy import linalg, sparse

from ....core.arrays import Floats, Ints
from ....core.chunks import BLOCK_CELLS, ranges
from ....core.columns import Columns
from ....core.kinship import NO_CHROMOSOME, Kinship
from ....core.linalg import truncated_svd
from ....core.tolerances import TINY
from .lanczos import Spectrum, lanczos, variances

WHOLE = 0  # the number of the matrix that leaves nothing out
_MOST_LEFT_OUT = 32  # more chromosomes, or scaffolds, than this are left out several at a time
_MOST_HERITABLE = 0.95  # V must have an inverse, though K may have none
_PROBES, _SAMPLED = 8, 32
_SOLVED, _ROUGHLY_SOLVED = 2e-3, 0.03  # residuals; a quadratic form is exact to their square


class Polygenic(NamedTuple):
    """The covariance V = h K + (1 - h) I of one model's scores.

    Attributes
    ----------
    heritability
        This is h.
    spectra
        Those of each K.
    elsewhere
        What stands for an eigenvalue of V in the directions that a spectrum lacks.
    """

    heritability: float
    spectra: list[Spectrum]
    elsewhere: float = 1.0

    def whitened(self, x: Floats, matrix: int = WHOLE) -> Floats:
        """Multiply (row, vector) values by the inverse root of V, under the K of this number."""
        spectrum, rest = self.spectra[matrix], self.elsewhere**-0.5
        vectors = spectrum.vectors
        along = vectors.T @ x.astype(vectors.dtype)
        along *= variances(spectrum.values, self.heritability)[:, None] ** -0.5 - rest
        return rest * x + vectors @ along


class Relationship(ABC):
    """Some numbered matrices K, each with a mean diagonal of about one.

    Parameters
    ----------
    kinship, x
        How the rows are related, and the columns that it speaks of.

    Attributes
    ----------
    matrix_of
        For each column, the number of the K under which it is tested.
    """

    def __init__(self, kinship: Kinship, x: Columns) -> None:
        self._x, self._variants, self._matrix = x, kinship.variants, kinship.matrix
        if (given := kinship.matrix) is not None:  # a constant in every cell is no variance
            self._scale = max(given.diagonal().mean() - given.sum() / x.shape[0] ** 2, TINY)
        placed = kinship.chromosome != NO_CHROMOSOME
        lots = np.where(placed, kinship.chromosome % _MOST_LEFT_OUT, NO_CHROMOSOME)
        self.matrix_of, self.count = np.full(len(lots), WHOLE), 1
        for lot in np.unique(lots[placed]).tolist():
            if 0 < (lots[self._variants] == lot).sum() < len(self._variants):
                self.matrix_of[lots == lot] = self.count
                self.count += 1

    def times(self, vectors: Floats, matrices: Ints) -> Floats:
        """Multiply each of some (row, vector) values by the K of its number, without forming K."""
        if self._matrix is not None:
            return np.asarray(self._matrix @ vectors / self._scale)
        counts = np.zeros((len(matrices), self._x.shape[1]), dtype=bool)
        lots = self.matrix_of[self._variants]
        counts[:, self._variants] = (lots != matrices[:, None]) | (lots == WHOLE)
        products = self._x.products(vectors.T)
        products *= counts
        return self._x.combine(products).T / counts.sum(axis=1)

    def predicted(self, values: Floats, span: Floats) -> tuple[float, Floats]:
        """Return the h of a value for each row, and each one's prediction from all the others.

        The values must be orthogonal to ``span``, which is as in `fitted`.
        """
        h, spectrum, diagonal = self._inverse(values[:, None], span)
        solved = Polygenic(h, [spectrum])
        return h, values - solved.whitened(solved.whitened(values[:, None]))[:, 0] / diagonal

    @abstractmethod
    def _inverse(self, values: Floats, span: Floats) -> tuple[float, Spectrum, Floats | float]:
        """Return the h of (row, 1) values, a spectrum that holds them, and the diagonal of V^-1."""

    @abstractmethod
    def fitted(self, scores: Floats, span: Floats) -> Polygenic:
        """Fit one h to the (row, tau) scores of a model with the (row, column) values ``span``."""


class Decomposed(Relationship):
    """Every K by all its eigenvectors, which makes each test exact.

    The latest are kept, since the next call is mostly about the same people: a fit's summary and
    its scan, or another trait.
    """

    _latest: ClassVar[dict[bytes, list[Spectrum]]] = {}

    def __init__(self, kinship: Kinship, x: Columns) -> None:
        super().__init__(kinship, x)
        # Matrices that do the same to a random vector are the same.
        probe = np.random.default_rng(0).normal(size=(x.shape[0], 1))
        key = self.times(np.tile(probe, self.count), np.arange(self.count)).tobytes()
        if (spectra := self._latest.get(key)) is None:
            self._latest.clear()
            spectra = self._latest[key] = [_decomposed(matrix) for matrix in self._matrices()]
        self._spectra = spectra

    def _matrices(self) -> Iterator[Floats]:
        if (given := self._matrix) is not None:
            yield (given.toarray() if sparse.issparse(given) else given) / self._scale
            return
        variants, total = self._variants, self._outer_products(self._variants)
        yield total / len(variants)
        for matrix in range(1, self.count):
            out = variants[self.matrix_of[variants] == matrix]
            yield (total - self._outer_products(out)) / (len(variants) - len(out))

    def _outer_products(self, columns: Ints) -> Floats:
        n = self._x.shape[0]
        total = np.zeros((n, n))
        for part in ranges(len(columns), max(BLOCK_CELLS // n, 1)):
            block = self._x.take(columns[part])
            total += block @ block.T
        return total

    def _inverse(self, values: Floats, span: Floats) -> tuple[float, Spectrum, Floats]:
        h, whole = self.fitted(values, span).heritability, self._spectra[WHOLE]
        inverse = (1 / variances(whole.values, h)).astype(whole.vectors.dtype)
        return h, whole, whole.vectors**2 @ inverse

    def fitted(self, scores: Floats, span: Floats) -> Polygenic:
        """Fit h by restricted likelihood."""
        whole = self._spectra[WHOLE]
        h = _heritability(whole, scores, span, whole.values, np.ones(len(scores)))
        return Polygenic(h, self._spectra)


def _decomposed(matrix: Floats) -> Spectrum:
    # Single precision halves the memory and the time of the products, and is ample for a test.
    values, vectors = linalg.eigh(np.asarray(matrix, np.float32), driver="evd")
    return Spectrum(np.maximum(values.astype(float), 0), vectors)


class Iterated(Relationship):
    """Every K by its products alone, for rows that are too many for a square matrix.

    A statistic's numerator is still exact. Its variance x'V^-1 x is exact along K's leading
    directions, and elsewhere takes a ratio that a few dozen candidates give (Loh et al. 2015).

    Parameters
    ----------
    kinship, x
        As in `Relationship`.
    base, tested
        The columns that every model holds, and those of the candidates.
    seed
        Chooses the probes and the sample.
    """

    def __init__(self, kinship: Kinship, x: Columns, base: Ints, tested: Ints, seed: int) -> None:
        super().__init__(kinship, x)
        rng, n = np.random.default_rng(seed), x.shape[0]
        varying = tested[x.moments.factor[tested] > 0]
        columns = np.sort(rng.choice(varying, min(_SAMPLED, len(varying)), replace=False))
        span, sample = truncated_svd(x.take(base) / np.sqrt(n))[0], x.take(columns)
        self._sample, self._matrices = sample - span @ (span.T @ sample), self.matrix_of[columns]
        self._probes = rng.choice([-1.0, 1.0], (n, _PROBES))

    @cached_property
    def _measures(self) -> list[tuple[Floats, Floats]]:
        """For the probes, and for each sampled column, eigenvalues and the squares along each."""
        starts = [self._probes, *self._sample.T[:, :, None]]
        for spectra in lanczos(self.times, starts, np.append(WHOLE, self._matrices)):
            pairs = list(zip(spectra, starts, strict=True))
            # Rank scores are seldom more than half heritable, and a greater h is the harder.
            if max(spectrum.error(0.5, start) for spectrum, start in pairs) < _ROUGHLY_SOLVED:
                break
        return [(each.values, ((each.vectors.T @ start) ** 2).sum(axis=1)) for each, start in pairs]

    def _solved(self, start: Floats, count: int, error: float) -> tuple[float, list[Spectrum]]:
        """Return the h of a (row, vector) ``start``, and the first ``count`` spectra that solve it.

        The likelihood's determinant comes from random probes (Ubaru et al. 2017).
        """
        values, squares = self._measures[0]
        for spectra in lanczos(self.times, [start] * count, np.arange(count)):
            # Among so many rows, the model's few columns have no bearing on h.
            h = _heritability(spectra[WHOLE], start, start[:, :0], values, squares / _PROBES)
            if max(spectrum.error(h, start) for spectrum in spectra) < error:
                break
        return h, spectra

    def _inverse(self, values: Floats, span: Floats) -> tuple[float, Spectrum, float]:
        h, (whole,) = self._solved(values, 1, _ROUGHLY_SOLVED)
        probed, squares = self._measures[0]
        return h, whole, float(np.average(1 / variances(probed, h), weights=squares))

    def fitted(self, scores: Floats, span: Floats) -> Polygenic:
        """Fit h by likelihood."""
        (h, spectra), sampled = self._solved(scores, self.count, _SOLVED), self._measures[1:]
        ratios = []
        for x, matrix, (values, squares) in zip(
            self._sample.T, self._matrices, sampled, strict=True
        ):
            along = (x @ spectra[matrix].vectors) ** 2
            if (rest := x @ x - along.sum()) > 0.01 * len(x):  # else it says little of the rest
                exact = squares @ (1 / variances(values, h))
                ratios.append((exact - along @ (1 / variances(spectra[matrix].values, h))) / rest)
        # Where the ratios differ, their mean would flatter half the tests. None passes 1 / (1 - h).
        ratio = float(np.quantile(ratios, 0.9)) if ratios else 1 / (1 - h)
        return Polygenic(h, spectra, 1 / ratio)


def _heritability(
    spectrum: Spectrum, scores: Floats, span: Floats, values: Floats, counts: Floats
) -> float:
    """Return the h that has the greatest restricted likelihood, as if the scores were normal.

    ``scores`` and ``span`` are as in `Relationship.fitted`, and the ``spectrum`` must hold them. K
    has each of the eigenvalues ``values`` about ``counts`` times.
    """
    if not scores.any():
        return 0.0
    scores, span = (spectrum.vectors.T @ a.astype(spectrum.vectors.dtype) for a in (scores, span))
    left = counts.sum() - span.shape[1]

    def deviance(h: float) -> float:
        root = variances(spectrum.values, h)[:, None] ** -0.5
        basis, triangle = np.linalg.qr(span * root)
        white = scores * root
        squares = np.sum((white - basis @ (basis.T @ white)) ** 2)
        determinants = (
            counts @ np.log(variances(values, h)) + 2 * np.log(abs(triangle.diagonal())).sum()
        )
        return float(left * np.log(squares + TINY) + determinants)

    best = scipy.optimize.minimize_scalar(deviance, bounds=(0, _MOST_HERITABLE), method="bounded")
    return float(best.x) if best.fun < deviance(0.0) - 1e-4 else 0.0
