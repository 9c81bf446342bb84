"""The inverse of the scores' covariance, for a likelihood that is to allow for dependent rows."""

from __future__ import annotations

from dataclasses import dataclass

from ....core.arrays import Floats
from .dependence import Clusters
from .null_law import Calibration


@dataclass(frozen=True)
class Precision:
    """The matrix A: the inverse covariance, scaled to have its eigenvalues in (0, 1].

    It is symmetric under the rows' weights, and for independent rows it is the identity. A column
    x, less what the rows' shared effects would absorb of it, is ``A x``.

    Attributes
    ----------
    calibration, w
        The law of a model's scores, and the rows' weights.
    correlation
        That of the scores within clusters.
    """

    calibration: Calibration
    w: Floats
    correlation: float

    @classmethod
    def of(cls, calibration: Calibration, w: Floats, scores: Floats) -> Precision:
        """Return the precision of a model that has these (tau, row) ``scores``."""
        whitened = calibration.uncorrelated(calibration.random_effects.of_scores(scores))
        return cls(calibration, w, calibration.dependence.correlation(whitened))

    @property
    def is_identity(self) -> bool:
        """Whether the rows are independent."""
        return not (self.calibration.whitens or self.correlation)

    def __call__(self, x: Floats) -> Floats:
        """Multiply (row, vector) values by A."""
        effects = self.calibration.random_effects
        return effects.of_columns(self.of_unfitted(effects.of_columns(x)))

    def of_unfitted(self, x: Floats) -> Floats:
        """Multiply by the part of A that is due to shared effects that the model does not fit."""
        rows, w, shared = self.calibration.dependence, self.w[:, None], self.correlation
        if isinstance(rows, Clusters) and shared:
            total = rows.sums(w)
            size = total**2 / rows.sums(w**2)
            absorbed = size * shared / (1 - shared + size * shared)
            x = x - (absorbed * rows.sums(x * w) / total)[rows.labels]
        return x

    def of_fitted_scores(self, scores: Floats) -> Floats:
        """Multiply by A what (tau, row) scores were before the model's random effects took part."""
        effects = self.calibration.random_effects
        return effects.of_columns(self.of_unfitted(effects.of_scores(scores).T)).T
