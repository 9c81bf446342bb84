"""The nonlinear blocks of a design: s() terms, and the curved parts of auto() columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import PlaqrError
from ..formula.terms import Smooth
from .code.expressions import Matrix
from .splines import Basis, default_df, given_basis, quantile_basis

_MOST_AUTO_DF = 15


@dataclass(frozen=True)
class Curve:
    """Columns ``multiplier[:, l] * (basis(z) @ transform[l])`` for each level ``l`` of ``by``.

    An s() reads the blueprint's inputs at ``source`` and ``by_source``. The curved part of an
    auto() column is ``penalized``, and its ``source`` is that linear feature, of that ``mean``.
    """

    variable: str
    source: int
    basis: Basis
    transform: Matrix
    by: str | None = None
    by_source: int | None = None
    levels: list[str] | None = None
    shape: tuple[str, ...] = ()
    penalized: bool = False
    mean: float = 0.0

    @property
    def label(self) -> str:
        """The term's name."""
        by = "" if self.by is None else f", by={self.by}"
        return f"{'auto' if self.penalized else 's'}({self.variable}{by})"

    @property
    def df(self) -> int:
        """The number of columns for each level."""
        return int(self.transform.shape[2])

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.transform) * self.df

    @property
    def column_labels(self) -> list[str]:
        """A name for each column."""
        levels = [f"{level}, " for level in self.levels] if self.levels else [""]
        return [f"{self.label}[{level}{k + 1}]" for level in levels for k in range(self.df)]

    def columns(self, z: Matrix, multiplier: Matrix | None = None) -> Matrix:
        """Return the (row, column) values."""
        values = self.basis(z)
        if multiplier is None:
            return values @ self.transform[0]
        return np.hstack(
            [multiplier[:, [at]] * (values @ w) for at, w in enumerate(self.transform)]
        )

    def shape_rows(self) -> Matrix:
        """Return A such that ``A @ coefficients >= 0`` gives every level its shape."""
        rows = np.vstack([self.basis.shape_rows(shape) for shape in self.shape])
        table = np.zeros((len(self.transform), len(rows), len(self.transform), self.df))
        for level, transform in enumerate(self.transform):
            table[level, :, level] = rows @ transform
        return table.reshape(-1, self.width)


def candidate_bases(
    term: Smooth, label: str, z: Matrix, weights: Matrix, notes: list[str]
) -> list[Basis]:
    """Return the basis of an s(), or under ``df=auto`` those to choose from."""
    if z.min() == z.max():
        raise PlaqrError(f"The variable of {label} is constant at {z[0]:g}. Remove the term.")
    if term.knots:
        return [given_basis(z, term.knots, term.degree, label)]
    if term.df == "auto":
        sizes = range(term.degree, max(min(_MOST_AUTO_DF, len(z) // 8), term.degree) + 1)
        bases = [quantile_basis(z, weights, df, term.degree) for df in sizes]
        return list({basis.size: basis for basis in reversed(bases)}.values())[::-1]
    df = int(term.df or max(default_df(len(z)), term.degree))
    basis = quantile_basis(z, weights, df, term.degree)
    if basis.size - 1 < df:
        notes.append(
            f"The variable of {label} has too few distinct values, or too many ties, for "
            f"df={df}: knots were merged and df lowered to {basis.size - 1}."
        )
    return [basis]


def centring(basis: Basis, z: Matrix, members: Matrix) -> Matrix:
    """Return, for each column of row marks, the transform whose curves sum to zero there."""
    means = members.T @ basis(z) / np.maximum(members.sum(axis=0), 1)[:, None]
    result: Matrix = np.eye(basis.size)[:, 1:] - means[:, None, 1:]
    return result


def curved_part(
    name: str, feature: int, z: Matrix, weights: Matrix, df: int | None
) -> Curve | None:
    """Return what an auto() column can add to a line; with two values it can add nothing."""
    if len(np.unique(z)) < 3:
        return None
    basis = quantile_basis(z, weights, df or default_df(len(z)) + 2, 3)
    return Curve(
        name, feature, basis, basis.curved_part(z)[None], penalized=True, mean=float(z.mean())
    )
