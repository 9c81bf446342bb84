"""What a statistic does when nothing is there. This package alone knows how rows depend.

Dependence that weighting the rows can undo is a whitening, as `RandomEffects` and `Polygenic` are.
What remains is a kind of `Dependence`, which gives a statistic its variance and draws scores under
the null.
"""

from .dependence import Dependence, Directions, dependence_of
from .null_law import Calibration, NullDraws
from .precision import Precision
from .random_effects import RandomEffects
from .relationship import Decomposed, Iterated, Relationship

__all__ = [
    "Calibration",
    "Decomposed",
    "Dependence",
    "Directions",
    "Iterated",
    "NullDraws",
    "Precision",
    "RandomEffects",
    "Relationship",
    "dependence_of",
]
