"""How the rows are related: as a given matrix says, or as some genotypes do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .arrays import Ints

NO_CHROMOSOME = -1


@dataclass(frozen=True)
class Kinship:
    """The source of the relationship matrix K of a design's rows.

    Attributes
    ----------
    matrix
        K itself, dense or sparse, symmetric and on any scale. If it is None, K is the mean of the
        outer products of the standardized ``variants``.
    variants
        The columns of the design that are genotypes. There are none beside a matrix.
    chromosome
        For each column of the design, the number of its chromosome, from 0, or `NO_CHROMOSOME`.
        A candidate is tested under the K of the variants on the other chromosomes.
    """

    matrix: Any
    variants: Ints
    chromosome: Ints
