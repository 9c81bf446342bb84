"""Build one model's columns again from its blueprint, with those of wide factors kept sparse."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Ints, Mask
from ..core.columns import MANY_LEVELS, Source
from ..errors import PlaqrError
from ..formula.recipe import UserCode
from ..parallel import Runner
from ..tables.table import Table
from .blueprint import Blueprint
from .code.term_matrices import stored_values
from .sources import term_source

READS_OTHER_ROWS = "A term depends on other rows. Compute that column before fitting."


def are_sparse(blueprint: Blueprint, rows: Ints, columns: Ints) -> Mask:
    """Mark the ``columns`` of wide factors, if they are so many that they are fitted as sparse."""
    terms = range(len(blueprint.linear.codings))
    wide = [at for at in terms if blueprint.linear.is_wide(at, len(rows))]
    marks = np.isin(columns, np.flatnonzero(np.isin(blueprint.origin, wide)))
    return marks if marks.sum() >= MANY_LEVELS else np.zeros_like(marks)


def model_sources(
    blueprint: Blueprint, table: Table, rows: Ints, columns: Ints, code: UserCode
) -> list[Source]:
    """Return `Blueprint.matrix` of some training rows, as blocks from left to right."""
    is_sparse, term = are_sparse(blueprint, rows, columns), np.full(len(columns), -1)
    term[is_sparse], sources = blueprint.origin[columns[is_sparse]], []
    for run in np.split(np.arange(len(columns)), np.flatnonzero(np.diff(term)) + 1):
        if is_sparse[run].any():
            whole = blueprint.term_matrix(table, rows, int(term[run[0]]), code)
            of_term = np.flatnonzero(blueprint.origin == term[run[0]])
            block = whole[:, np.searchsorted(of_term, columns[run])]
        else:
            block = whole = blueprint.matrix(table, rows, columns[run], code)
        if not np.isfinite(stored_values(whole)).all():
            raise PlaqrError(READS_OTHER_ROWS)
        sources.append(term_source(block, Runner()))
    return sources
