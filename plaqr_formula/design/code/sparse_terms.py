"""Code terms among which there is a wide factor.

formulaic makes a matrix of each column, which for a thousand levels takes longer than the fit. So
it only says which factors to multiply and codes each one, and they are multiplied whole here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ...formulaic_api import Coding, Term, code_factor, parts_of
from .term_matrices import blanked, stored_values

Named = tuple[list[str], Any]  # the names of some columns, and their sparse (row, column) matrix


def code_sparsely(
    terms: Sequence[Term],
    values: Mapping[str, Any],
    rows: int,
    levels: Mapping[str, list[Any]],
    wide: Sequence[bool],
    *,
    full_rank: bool,
    codings: Sequence[Coding] | None,
) -> tuple[list[Coding], dict[str, list[Any]], list[Any]]:
    """Do what `code_terms` does, with sparse matrices for the terms that are marked ``wide``."""
    found, levels, matrices = [], dict(levels), []

    @cache
    def coded(code: str, reduced: bool) -> Named:
        names, known, matrix = code_factor(code, values[code], rows, levels.get(code), reduced)
        if known is not None:
            levels[code] = known
        return names, sparse.csr_array(matrix, dtype=float)

    all_parts = [c.parts for c in codings] if codings else parts_of(terms, values, full_rank)
    for at, (term, parts) in enumerate(zip(terms, all_parts, strict=True)):
        names, blocks, gaps = [], [sparse.csr_array((rows, 0))], np.zeros(rows)
        for scale, part in parts:
            factors = [coded(*factor) for factor in part]
            constant = ["Intercept"], sparse.csr_array(np.ones((rows, 1)))
            labels, block = reduce(_product, factors or [constant])
            names += labels
            blocks.append(scale * block)
            for _, matrix in factors if len(factors) > 1 else ():  # a zero would hide a NaN
                gaps += 0 * stored_values(matrix)[:, 0]
        place = {name: column for column, name in enumerate(names)}
        found.append(codings[at] if codings else Coding(term, parts, list(place)))
        matrix = sparse.hstack(blocks, "csr").tocsc()[:, [place[n] for n in found[-1].columns]]
        matrices.append(blanked(matrix if wide[at] else matrix.toarray(), np.isnan(gaps)))
    return found, levels, matrices


def _product(first: Named, second: Named) -> Named:
    """Multiply each column of one factor by each of another. The first one's vary fastest."""
    (names, a), (others, b) = first, second
    a = sparse.coo_array(a)
    met = sparse.coo_array(b[a.row])  # for each entry of the first, its row of the second
    places = a.row[met.row], met.col.astype(np.int64) * len(names) + a.col[met.row]
    labels = [f"{name}:{other}" for other in others for name in names]
    return labels, sparse.csr_array((a.data[met.row] * met.data, places), (a.shape[0], len(labels)))
