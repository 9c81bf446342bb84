"""Make the curves of a formula's ``s()`` and ``re()`` terms from the training rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..errors import PlaqrError
from ..formula.terms import Smooth
from .code.algebra import label_of
from .code.expressions import Expressions
from .curves import Curve, RandomIntercepts, Roughness, Spline, Surface
from .curves.rough_bases import penalized_columns, rich_basis, rich_size, spline_roughness
from .factor_terms import by_label, without_c
from .matching import MatchedSmooth, MatchedTerms
from .splines import Basis, default_df, given_basis, quantile_basis

_MOST_AUTO_DF = 15


def make_curves(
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
        Whether these are only some of the rows, which may be too few for all that was asked.
    """
    curves: list[Curve] = []
    alternatives = []
    splines = sum(smooth.source.kind == "s" for smooth in terms.smooths)
    for smooth in terms.smooths:
        asked, made = smooth.source, list[Curve]()
        if asked.kind == "re":
            made.append(_intercepts(smooth, terms, inputs))
        else:
            blank = _blank_spline(smooth, terms, inputs, values)
            z = blank.read({}, dict(enumerate(values)))[0]
            if is_part and asked.knots:  # the full data have passed the check on their range
                inside = tuple(k for k in asked.knots if z.min() < k < z.max())
                asked = replace(asked, knots=inside, df=len(inside) + asked.degree)
            if isinstance(blank, Surface):
                made.append(_surface(blank, asked, z, weights))
            elif asked.is_penalized or asked.period:
                made.append(_rich_spline(blank, asked, z, weights, splines))
            else:
                for basis in _plain_bases(asked, blank.label, z, weights, terms.notes):
                    # The B-splines sum to one, so the first is dropped and the others are centred.
                    columns = np.eye(basis.size)[:, 1:]
                    made.append(replace(blank, basis=basis).centred(columns, z, weights))
        if not is_part:
            _require_room_for_edf(made[0])
        if len(made) > 1:
            alternatives.append(list(range(len(curves), len(curves) + len(made))))
        curves += made
    return curves, alternatives


def _intercepts(smooth: MatchedSmooth, terms: MatchedTerms, inputs: Expressions) -> Curve:
    (term,) = smooth.variables
    name = without_c(term)
    levels = inputs.levels[term[0][0]]
    if len(levels) < 2:
        raise PlaqrError(f"re({name}) has one level on the rows used. Remove the term.")
    roughness = Roughness(np.ones((1, len(levels))), edf=smooth.source.edf)
    return RandomIntercepts(name, terms.inputs.index(term), levels, roughness=roughness)


def _blank_spline(
    smooth: MatchedSmooth, terms: MatchedTerms, inputs: Expressions, values: list[Floats]
) -> Spline:
    """Return an s() that can read its variables, but has no columns yet.

    ``smooth`` is the term, and ``terms``, ``inputs`` and ``values`` are as in `make_curves`.
    """
    asked, names = smooth.source, [label_of(term) for term in smooth.variables]
    sources = [terms.inputs.index(term) for term in smooth.variables]
    for name, z in zip(names, (values[at] for at in sources), strict=True):
        if z.min() == z.max():
            raise PlaqrError(
                f"The variable of s({name}) is constant at {z[0, 0]:g}. Remove the term."
            )
    by = by_source = levels = ranges = None
    if smooth.by is not None:
        by, by_source = by_label(smooth.by), terms.inputs.index(smooth.by)
        if (known := inputs.levels.get(smooth.by[0][0])) is not None:
            levels = [str(level) for level in known]
            level = (values[by_source] @ np.arange(len(levels), dtype=float)).astype(int)
            ranges = np.full((len(levels), 2), np.nan)
            np.fmin.at(ranges[:, 0], level, values[sources[0]][:, 0])
            np.fmax.at(ranges[:, 1], level, values[sources[0]][:, 0])
        elif values[by_source].shape[1] != 1:
            raise PlaqrError(f"by={by} must be one variable. Choose one.")
    none, empty = Basis(np.arange(2.0), 1), np.empty((0, 0, 0))
    shared = names[0], sources[0], none, empty, by, by_source, levels, ranges, asked.shape
    dates = {name: inputs.dates[name] for name in names if name in inputs.dates}
    if len(names) > 1:
        return Surface(
            *shared, second=names[1], second_source=sources[1], second_basis=none, dates=dates
        )
    is_default = asked.df is None and not asked.knots and asked.edf is None
    return Spline(*shared, is_adaptable=is_default and asked.smooth in (None, True), dates=dates)


def _rich_spline(blank: Spline, term: Smooth, z: Floats, weights: Floats, curves: int) -> Spline:
    """Fill in a penalized or cyclic curve.

    ``blank`` is from `_blank_spline`, and ``term`` has the settings. ``z`` and ``weights`` are
    those of the training rows, and ``curves`` counts the model's s() terms.
    """
    degree = 1 if term.smooth == "tv" else term.degree
    size = max(rich_size(len(z), curves, degree), 2 * math.ceil(term.edf or 0))
    basis = rich_basis(z, int(term.df or size), degree, term.period)
    if term.period and len(basis.knots) < 3:
        raise PlaqrError(
            f"Every row of {blank.label} lies at one point of the period {term.period:g}. Give the "
            "period in the variable's own units."
        )
    if term.knots:
        ends = basis.knots[[0, -1]]
        basis = replace(basis, knots=given_basis(ends, term.knots, degree, blank.label).knots)
    columns, charges = penalized_columns(basis, z)
    roughness = None
    if term.is_penalized and charges.any():
        roughness = spline_roughness(basis, charges, term.edf, term.lam)
    return replace(blank, basis=basis, roughness=roughness).centred(columns, z, weights)


def _surface(blank: Surface, term: Smooth, z: Floats, weights: Floats) -> Surface:
    """Fill in a surface, which has a smoothing parameter for each direction (Wood 2006)."""
    size = max(min(round(len(z) ** (1 / 3)), 9), 5, math.ceil(math.sqrt(2 * (term.edf or 0))))
    bases = [rich_basis(margin, int(term.df or size), term.degree) for margin in z.T]
    columns, charges = [], []
    for basis, margin in zip(bases, z.T, strict=True):
        # Each margin gains a constant, so that the products hold each variable's own curve.
        curved, rough = penalized_columns(basis, margin)
        columns.append(np.column_stack([np.ones(basis.size), curved]))
        charges.append(np.append(0.0, rough))
    each = np.array(np.meshgrid(*charges, indexing="ij")).reshape(2, -1)[:, 1:]
    roughness = Roughness(each[each.any(axis=1)], edf=term.edf) if each.any() else None
    surface = replace(blank, basis=bases[0], second_basis=bases[1], roughness=roughness)
    return surface.centred(np.kron(*columns)[:, 1:], z, weights)


def _require_room_for_edf(curve: Curve) -> None:
    """Refuse an ``edf`` that no strength of the curve's penalty can give."""
    if curve.roughness is None or (edf := curve.roughness.edf) is None:
        return
    least = int((~curve.roughness.weights.any(axis=0)).sum())
    if not least <= edf <= curve.df:
        raise PlaqrError(
            f"The edf of {curve.label} must lie from {least} to {curve.df}, the columns that its "
            f"df and its distinct values allow; got {edf:g}. Change it, or remove it to tune it."
        )


def _plain_bases(
    term: Smooth, label: str, z: Floats, weights: Floats, notes: list[str]
) -> list[Basis]:
    """Return the basis of an s(), or under ``df=auto`` those to choose from, the smallest first.

    ``term`` has the settings, and ``z`` and ``weights`` each row's value and weight. ``label``
    names the term in errors, and in the warnings that are added to ``notes``.
    """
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
