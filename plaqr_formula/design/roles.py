"""What each column of a design is to the penalty, without its name."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.penalties import count_candidates
from ..formula.terms import Penalized
from .blueprint import Blueprint


@dataclass(frozen=True)
class Block:
    """The features of one lin() or auto().

    ``source`` is the term as it was parsed. ``spans`` is over (feature, 2): where each plain
    column, or whole factor, starts and stops among the design's columns.
    """

    source: Penalized
    spans: Ints


@dataclass(frozen=True)
class Roles:
    """How the columns are grouped, screened and chosen among.

    Attributes
    ----------
    group
        Each column's penalty group, or -1 if it has none.
    weight
        Each group's multiplier of lambda.
    whole
        Marks the groups of several columns that ``groups=`` made, or is None if there are none.
    owner
        For each column, the one that it is screened and reported with.
    screens
        For each screened term, its ``screen`` setting and the spans of its features.
    alternatives
        For each ``df=auto`` term, the spans of columns of which one is kept.
    precedence
        All columns, beginning with those that are kept when some are aliased.
    """

    group: Ints
    weight: Floats
    whole: Mask | None
    owner: Ints
    screens: list[tuple[int | bool, Ints]]
    alternatives: list[list[slice]]
    precedence: Ints

    @property
    def penalized(self) -> Mask:
        """Mark the columns that are in a group."""
        return self.group >= 0

    @property
    def candidates(self) -> int:
        """The number of penalized linear columns, before any screening."""
        return count_candidates(self.group, self.owner)


def assign_roles(
    blueprint: Blueprint, blocks: list[Block], numbers: list[Ints], alternatives: list[list[int]]
) -> Roles:
    """Give a penalty group to each feature of ``blocks``, and to each curved part of one.

    ``numbers`` has, for each block, the group of each of its features, from 0. ``alternatives``
    has, for each ``df=auto`` term, the positions of its curves in ``blueprint``.
    """
    group = np.full(len(blueprint.labels), -1)
    weights: list[float] = []
    whole: list[int] = []
    for block, of_block in zip(blocks, numbers, strict=True):
        if block.source.weight > 0 and len(block.spans):
            span = slice(block.spans[0, 0], block.spans[-1, 1])
            group[span] = np.repeat(len(weights) + of_block, block.spans[:, 1] - block.spans[:, 0])
            weights += [block.source.weight] * (int(of_block.max()) + 1)
            if block.source.groups:
                whole += np.flatnonzero(np.bincount(group[span]) > 1).tolist()
    # The intercept ranks first, then plain curves, then features, then the curves that build on
    # a feature. So in x + s(x) it is x that is aliased, and the curve shows the whole effect.
    rank = np.full(len(group), 2)
    if blueprint.has_intercept:
        rank[0] = 0
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        rank[span] = 1 if curve.line is None and curve.by_name is None else 3
        if blueprint.is_a_difference(curve):
            rank[span.start : span.start + curve.df] = 4  # its first level is the reference
        if curve.line is not None and group[curve.line] >= 0:
            group[span] = len(weights)
            weights.append(weights[group[curve.line]])
    return Roles(
        group=group,
        weight=np.array(weights, dtype=float),
        whole=np.isin(np.arange(len(weights)), whole) if whole else None,
        owner=blueprint.owner,
        screens=[(b.source.screen, b.spans) for b in blocks if b.source.screen and len(b.spans)],
        alternatives=[blueprint.spans[curves[0] : curves[-1] + 1] for curves in alternatives],
        precedence=np.argsort(rank, kind="stable"),
    )
