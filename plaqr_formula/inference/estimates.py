"""Estimates with their covariance, and the combinations of them that are tested."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints, Mask
from ..design.blueprint import Blueprint


@dataclass(frozen=True)
class Estimates:
    """Unpenalized estimates of some columns at some taus, in the data's units.

    Attributes
    ----------
    columns
        The positions of the estimated columns in the design.
    coef
        The (tau, column) estimates.
    covariance
        Over (tau x column, tau x column), for the coefficients stacked tau after tau. The row and
        the column of a coefficient without a valid standard error are NaN.
    residual_df
        The degrees of freedom for t and F.
    omissions
        Messages that say which coefficients have no standard error, and why.
    doubts
        Warnings about standard errors that are given, but may be far too small.
    gram, shares
        Under a roughness penalty: the (column, column) sums of products, and the degrees of freedom
        that each column is worth.
    """

    columns: Ints
    coef: Floats
    covariance: Floats
    residual_df: int
    omissions: list[str]
    doubts: list[str]
    gram: Floats | None = None
    shares: Floats | None = None

    @property
    def valid(self) -> Mask:
        """Mark the (tau, column) coefficients that have a standard error."""
        return ~np.isnan(np.diag(self.covariance)).reshape(self.coef.shape)

    def at_tau(self, t: int) -> Estimates:
        """Return the estimates at one position along tau, with all the warnings."""
        at = slice(t * len(self.columns), (t + 1) * len(self.columns))
        return replace(self, coef=self.coef[[t]], covariance=self.covariance[at, at])

    def part(self, taus: list[int], columns: Ints) -> Estimates:
        """Return the estimates at some positions along tau, of some of the design's columns.

        Warnings that concern only the rest are left out.
        """
        at = np.flatnonzero(np.isin(self.columns, columns))
        stacked = np.add.outer(np.array(taus) * len(self.columns), at).ravel()
        omissions = [] if self.valid[np.ix_(np.array(taus), at)].all() else self.omissions
        found = self.columns[at], self.coef[taus][:, at], self.covariance[np.ix_(stacked, stacked)]
        return Estimates(*found, self.residual_df, omissions, self.doubts)

    def combinations(self, columns: Ints, multipliers: Floats) -> tuple[Floats, Floats]:
        """Return some combinations of one tau's coefficients, and a root of their covariance.

        The (combination, column) ``multipliers`` are of some of the design's ``columns``. The root
        has a row for each, which is NaN if it needs a coefficient without a standard error.
        """
        _, here, there = np.intersect1d(columns, self.columns, return_indices=True)
        part, covariance = (
            multipliers[:, here],
            np.nan_to_num(self.covariance[np.ix_(there, there)]),
        )
        # As correlations, columns in any units are decomposed with the same accuracy.
        se = np.sqrt(np.diag(covariance))
        unit = np.where(se > 0, se, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        root = np.zeros((len(part), max(len(there), 1)))
        root[:, : len(there)] = (part * se) @ (vectors * np.sqrt(np.maximum(values, 0)))
        root[part[:, ~self.valid[0, there]].any(axis=1)] = np.nan
        return part @ self.coef[0, there], root

    def half_width(self, columns: Ints, values: Floats, level: float) -> Floats:
        """Return half the width of the intervals of some combinations of one tau's coefficients.

        The last axis of ``values`` holds the multipliers of some of the design's ``columns``. A
        combination that needs a coefficient without a standard error gets NaN.
        """
        _, here, there = np.intersect1d(columns, self.columns, return_indices=True)
        part, covariance = values[..., here], self.covariance[np.ix_(there, there)]
        variance = np.maximum(((part @ np.nan_to_num(covariance)) * part).sum(axis=-1), 0)
        variance[part[..., np.isnan(np.diag(covariance))].any(axis=-1)] = np.nan
        return special.stdtrit(self.residual_df, (1 + level) / 2) * np.sqrt(variance)

    def condensed(self, blueprint: Blueprint) -> Estimates:
        """Return the estimates with each penalized curve cut to the combinations that are tested.

        These take the places of the curve's first columns in the fit's ``blueprint``.
        """
        if self.gram is None or self.shares is None:
            return self
        rows, kept = np.eye(len(self.columns)), np.ones(len(self.columns), dtype=bool)
        pooled = np.einsum("titj->ij", self.covariance.reshape(self.coef.shape * 2))
        for span, _ in blueprint.rough_spans:
            if len(at := self._within(span)) and self.valid[:, at].all():
                block, edf = np.ix_(at, at), self.shares[at].sum()
                leading = _leading_combinations(pooled[block], self.gram[block], edf)
                rows[np.ix_(at[: len(leading)], at)], kept[at[len(leading) :]] = leading, False
        return self._combined(rows, kept)

    def as_differences(self, blueprint: Blueprint) -> Estimates:
        """Where each level's curve adds to a shared one, take the first level's from the others.

        Under a penalty, or with more knots, the levels' curves take up part of the bend that they
        all share. A test that each is zero would then reject although they are alike.
        """
        rows, kept = np.eye(len(self.columns)), np.ones(len(self.columns), dtype=bool)
        for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
            if blueprint.is_a_difference(curve) and not curve.is_centred_by_level:
                at = self._within(span)
                level, column = np.divmod(self.columns[at] - span.start, curve.df)
                rows[np.ix_(at, at)] -= (column[:, None] == column) & (level == 0)
                kept[at[level == 0]] = False
        if kept.all():
            return self
        found = self._combined(rows, kept)
        if self.gram is None or self.shares is None:
            return found
        return replace(found, gram=self.gram[np.ix_(kept, kept)], shares=self.shares[kept])

    def _within(self, span: slice) -> Ints:
        return np.flatnonzero((self.columns >= span.start) & (self.columns < span.stop))

    def _combined(self, rows: Floats, kept: Mask) -> Estimates:
        """Put in each ``kept`` column's place the combination in its one of the ``rows``."""
        stacked = np.kron(np.eye(len(self.coef)), rows[kept])
        covariance = stacked @ np.nan_to_num(self.covariance) @ stacked.T
        invalid = stacked[:, ~self.valid.ravel()].any(axis=1)
        covariance[invalid] = covariance[:, invalid] = np.nan
        found = self.columns[kept], self.coef @ rows[kept].T, covariance
        return Estimates(*found, self.residual_df, self.omissions, self.doubts)


def _leading_combinations(covariance: Floats, gram: Floats, edf: float) -> Floats:
    """Return the (combination, column) multipliers on which a penalized curve is tested.

    These are the principal components of its values, as many as it has degrees of freedom (Wood
    2013). The others are shrunk to nothing, and would only dilute a test. ``covariance`` and
    ``gram`` are over the curve's (column, column).
    """
    values, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(np.maximum(values, 0))
    components = np.linalg.eigh(root.T @ covariance @ root)[1]
    return (root @ components[:, -max(math.ceil(edf - 0.1), 1) :]).T
