"""The inverse of the scores' covariance, for a likelihood that is to allow for dependent rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.arrays import Floats
from .dependence import Clusters
from .null_law import Calibration
from .relationship import WHOLE, Polygenic

_LOWEST = 0.05  # this share of K's eigenvalues is raised, since centring alone makes some zero


@dataclass(frozen=True)
class Precision:
    """The matrix A: the inverse covariance, scaled to have its eigenvalues in (0, 1].

    It is symmetric under the rows' weights, and for independent rows it is the identity. A column
    x, less what the rows' shared effects would absorb of it, is ``A x``. Kinship leaves no
    chromosome out here: a variant's neighbours are just what it might wrongly stand for.

    Attributes
    ----------
    calibration, w
        The law of a model's scores, and the rows' weights.
    correlation
        That of its whitened scores within clusters.
    design_effect
        How much time inflates the variance of the effects in question. No weighting undoes that: it
        would take a candidate as unrelated to the errors of other times, which a lag is not.
    """

    calibration: Calibration
    w: Floats
    correlation: float
    design_effect: float = 1.0

    @cached_property
    def is_identity(self) -> bool:
        """Whether A leaves the rows as they are."""
        is_clustered = isinstance(self.calibration.dependence, Clusters) and self.correlation
        return not (len(self.calibration.random_effects.left) or self._kinship or is_clustered)

    def __call__(self, x: Floats) -> Floats:
        """Multiply (row, vector) values by A."""
        effects = self.calibration.random_effects
        return effects.of_columns(self.of_unfitted(effects.of_columns(x)))

    def of_unfitted(self, x: Floats) -> Floats:
        """Multiply by the part of A that is due to shared effects that the model does not fit."""
        return self._unrelated(self._unclustered(self._unrelated(x)))

    def of_fitted_scores(self, scores: Floats) -> Floats:
        """Multiply by A what (tau, row) scores were before the model's random effects took part."""
        effects = self.calibration.random_effects
        return effects.of_columns(self.of_unfitted(effects.of_scores(scores).T)).T

    def _unclustered(self, x: Floats) -> Floats:
        rows, w, shared = self.calibration.dependence, self.w[:, None], self.correlation
        if not (isinstance(rows, Clusters) and shared):
            return x
        total = rows.sums(w)
        size = total**2 / rows.sums(w**2)
        absorbed = size * shared / (1 - shared + size * shared)
        return x - (absorbed * rows.sums(x * w) / total)[rows.labels]

    @cached_property
    def _kinship(self) -> tuple[Polygenic, float] | None:
        """The covariance under the whole K, and its least eigenvalue."""
        polygenic = self.calibration.polygenic
        if polygenic is None or not (h := polygenic.heritability):
            return None
        whole = polygenic.spectra[WHOLE]
        floor = float(np.quantile(whole.values, _LOWEST))
        spectra = [whole._replace(values=np.maximum(whole.values, floor))]
        return polygenic._replace(spectra=spectra), min(h * floor + 1 - h, polygenic.elsewhere)

    def _unrelated(self, x: Floats) -> Floats:
        """Multiply by the root of kinship's part."""
        if self._kinship is None:
            return x
        (polygenic, least), root = self._kinship, np.sqrt(self.w)[:, None]
        return polygenic.whitened(x * root) * (np.sqrt(least) / root)
