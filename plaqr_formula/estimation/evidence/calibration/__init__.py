"""What a statistic does when nothing is there. This package alone knows how rows depend.

Dependence that weighting the rows can undo is a whitening, as `RandomEffects` and `Polygenic` are.
What remains is a kind of `Dependence`, which gives a statistic its variance and draws scores under
the null.
"""

from .block_length import block_length
from .dependence import Dependence, Directions
from .null_law import Calibration, NullDraws
from .precision import Precision
from .random_effects import RandomEffects
from .relationship import Decomposed, Iterated, Relationship
from .serial import dependence_of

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
    "block_length",
    "dependence_of",
]
