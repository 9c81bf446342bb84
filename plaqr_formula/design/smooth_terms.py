"""Make the curves of a formula's ``s()`` terms from the training rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..errors import PlaqrError
from ..formula.terms import Smooth
from .code.algebra import label_of
from .code.expressions import Expressions
from .curves import Curve, Spline
from .matching import MatchedSmooth, MatchedTerms
from .splines import Basis, default_df, given_basis, quantile_basis

_MOST_AUTO_DF = 15


def make_splines(
    terms: MatchedTerms, inputs: Expressions, values: list[Floats], weights: Floats, is_part: bool
) -> tuple[list[Curve], list[list[int]]]:
    """Return the curves, and for each ``df=auto`` term the positions of those to choose among.

    Parameters
    ----------
    terms
        The formula's terms. Warnings are added to its notes.
    inputs, values
        The variables that curves read, and the (row, column) matrix of each.
    weights
        The weight of each row.
    is_part
        Whether these are only some of the rows, whose range may not hold all the given knots.
    """
    curves: list[Curve] = []
    alternatives = []
    for smooth in terms.smooths:
        source, name = terms.inputs.index(smooth.variable), label_of(smooth.variable)
        z, asked = values[source][:, 0], smooth.source
        by_source = None if smooth.by is None else terms.inputs.index(smooth.by)
        levels, members = _levels(smooth, inputs, None if by_source is None else values[by_source])
        if is_part and asked.knots:  # the full data have passed the check on their range
            inside = tuple(knot for knot in asked.knots if z.min() < knot < z.max())
            asked = replace(asked, knots=inside, df=len(inside) + asked.degree)
        bases = _bases(asked, f"s({name})", z, weights, terms.notes)
        if len(bases) > 1:
            alternatives.append(list(range(len(curves), len(curves) + len(bases))))
        by = None if smooth.by is None else label_of(smooth.by)
        for basis in bases:
            transform = _centring(basis, z, np.ones((len(z), 1)) if members is None else members)
            curves.append(
                Spline(name, source, basis, transform, by, by_source, levels, asked.shape)
            )
    return curves, alternatives


def _levels(
    smooth: MatchedSmooth, inputs: Expressions, by: Floats | None
) -> tuple[list[str] | None, Floats | None]:
    """Return the levels of a factor ``by`` and its (row, level) dummies, or None for both."""
    if smooth.by is None or by is None:
        return None, None
    if (levels := inputs.levels.get(smooth.by[0][0])) is not None:
        return [str(level) for level in levels], by
    if by.shape[1] != 1:
        raise PlaqrError(f"by={label_of(smooth.by)} must be one variable. Choose one.")
    return None, None


def _bases(term: Smooth, label: str, z: Floats, weights: Floats, notes: list[str]) -> list[Basis]:
    """Return the basis of an s(), or under ``df=auto`` those to choose from, the smallest first.

    ``term`` has the settings, and ``z`` and ``weights`` each row's value and weight. ``label``
    names the term in errors, and in the warnings that are added to ``notes``.
    """
    if z.min() == z.max():
        raise PlaqrError(f"The variable of {label} is constant at {z[0]:g}. Remove the term.")
    if term.knots:
        return [given_basis(z, term.knots, term.degree, label)]
    if term.df == "auto":
        by_size: dict[int, Basis] = {}
        # Beyond the smallest basis, each column needs at least eight rows.
        for df in range(term.degree, max(min(_MOST_AUTO_DF, len(z) // 8), term.degree) + 1):
            basis = quantile_basis(z, weights, df, term.degree)
            by_size.setdefault(basis.size, basis)  # ties can merge knots, and repeat a size
        return list(by_size.values())
    df = int(term.df or max(default_df(len(z)), term.degree))
    basis = quantile_basis(z, weights, df, term.degree)
    if basis.size - 1 < df:
        notes.append(
            f"The variable of {label} has too few distinct values, or too many ties, for "
            f"df={df}: knots were merged and df lowered to {basis.size - 1}."
        )
    return [basis]


def _centring(basis: Basis, z: Floats, members: Floats) -> Floats:
    """Return the (level, B-spline, column) transform that centres each level's curve.

    ``members`` is over (row, level), and marks the rows of ``z`` over which each curve sums to
    zero. The B-splines sum to one, so the first is dropped and the others are centred.
    """
    means = members.T @ basis(z) / np.maximum(members.sum(axis=0), 1)[:, None]
    result: Floats = np.eye(basis.size)[:, 1:] - means[:, None, 1:]
    return result
