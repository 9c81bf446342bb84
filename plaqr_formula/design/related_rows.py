"""Turn the option ``kinship`` into the `Kinship` of a design's rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Ints
from ..core.columns import Columns
from ..core.kinship import NO_CHROMOSOME, Kinship
from ..errors import PlaqrError, count
from ..tables.relationships import Relationships
from ..tables.table import Table
from .blueprint import Blueprint
from .code.algebra import columns_of
from .genotypes import genotype_columns, plain_chromosome, variant_labels
from .roles import Block

LEAST_VARIANTS = 50  # with fewer, the noise in a relationship is over that of first cousins


def given_kinship(
    option: Any, table: Table, rows: Ints, blueprint: Blueprint, *, check: bool
) -> Kinship:
    """Return the kinship that a matrix gives to some ``rows``. A refit need not ``check`` it."""
    matrix = Relationships.of(option, table).among(table, rows, check=check)
    return Kinship(matrix, np.empty(0, np.int64), np.full(len(blueprint.labels), NO_CHROMOSOME))


def kinship_of_genotypes(
    x: Columns, blueprint: Blueprint, blocks: list[Block], table: Table, *, check: bool
) -> tuple[Kinship, list[str]]:
    """Return the kinship that the genotypes among a design's columns give, and any warning.

    A refit need not ``check`` that there are enough of them.
    """
    variants = genotype_columns(x, blueprint, blocks, table)
    if len(variants) < (LEAST_VARIANTS if check else 1):
        raise PlaqrError(
            f"kinship=true finds how the rows are related from the genotypes in lin(), which has "
            f"{count(len(variants), 'column')} of calls or dosages that vary. Too few variants say "
            f"nothing of that: it needs at least {LEAST_VARIANTS}, and thousands from all over the "
            "genome to do well. Put more in lin(), or give a matrix as kinship=K."
        )
    names = _chromosomes(blueprint, table)
    placed = pd.Index(pd.unique(names[variants])).drop("", errors="ignore")
    notes = []
    if len(placed) < 2:
        why, remedy = "have no chromosomes", "Give a .bim file, or a coordinate named chromosome"
        if len(placed):
            why, remedy = "are all on one chromosome", "Give the others too, or a matrix of theirs"
        notes.append(
            f"The variants {why}, so none can be left out of the kinship under which it is "
            f"tested, and part of its effect is taken for relatedness. That costs power. {remedy}."
        )
        placed = placed[:0]
    numbers = np.where(np.isin(names, placed), placed.get_indexer(pd.Index(names)), NO_CHROMOSOME)
    return on_columns_of(Kinship(None, variants, numbers), blueprint), notes


def _chromosomes(blueprint: Blueprint, table: Table) -> Any:
    """Name each feature's chromosome. A term such as ``rs1:sex`` is on that of its variant."""
    labels = variant_labels(table, "chromosome", blueprint.features)
    labels = [""] * len(blueprint.features) if labels is None else labels.tolist()
    for at, coding in enumerate(blueprint.linear.codings):
        read = variant_labels(table, "chromosome", columns_of(coding.term))
        if read is not None and len(read := set(read) - {""}) == 1:
            for feature in np.flatnonzero(blueprint.origin == at):
                labels[feature] = min(read)
    plain = {label: plain_chromosome(label) for label in set(labels)}
    return np.array([plain[label] for label in labels], dtype=object)


def on_columns_of(kinship: Kinship, blueprint: Blueprint) -> Kinship:
    """Return a kinship for a blueprint with the same features, whatever its curves."""
    features = len(blueprint.features)
    chromosome = np.full(len(blueprint.labels), NO_CHROMOSOME)
    chromosome[:features] = kinship.chromosome[:features]
    return replace(kinship, chromosome=chromosome[blueprint.owner])
