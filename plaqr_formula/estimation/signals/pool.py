"""The shortlisted candidates as the sampler sees them: orthonormal, and each copy only once."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.groups import Groups
from ...core.tolerances import RANK_TOLERANCE, ROUNDING
from .likelihood import Likelihood


@dataclass(frozen=True)
class Pool:
    """What the unpenalized terms leave of some candidates. Exact copies make one member.

    Attributes
    ----------
    likelihood
        It says what is orthonormal.
    vectors, groups
        The (vector, lifted row) bases of the members, and the vectors of each.
    member
        For each candidate, its member, or -1 if nothing is left of it.
    """

    likelihood: Likelihood
    vectors: Floats
    groups: Groups
    member: Ints
    _rows: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, likelihood: Likelihood, x: Floats, widths: Ints) -> Pool:
        """Pool candidates, given their (row, column) values and the number of columns of each."""
        base, n = likelihood.base, len(x)
        vectors = likelihood.lifted(np.ascontiguousarray(x.T))
        vectors = vectors - likelihood.products(base, vectors).T @ base
        squares = (likelihood.lowered(vectors) * vectors[:, :n]) @ likelihood.w
        vectors /= np.sqrt(np.where(squares > RANK_TOLERANCE**2, squares, np.inf))[:, None]
        starts = np.cumsum(widths) - widths
        for start, width in zip(starts[widths > 1], widths[widths > 1], strict=True):
            block = vectors[start : start + width]
            basis = likelihood.orthonormal(block)
            block[:] = 0.0
            block[: len(basis)] = basis
        # Only candidates that span the same space take the same share of an arbitrary vector.
        probes = np.random.default_rng(0).normal(size=(vectors.shape[1], 2))
        shares = np.sqrt(np.add.reduceat((vectors @ probes) ** 2, starts) / n)
        order = np.argsort(shares[:, 0], kind="stable")
        is_new = (np.abs(np.diff(shares[order], axis=0, prepend=0.0)) > 100 * ROUNDING).any(axis=1)
        member = np.empty(len(widths), dtype=np.int64)
        member[order] = np.cumsum(is_new) - 1
        kept = Groups(np.arange(len(vectors)), widths).columns(order[is_new])
        owner = np.repeat(member, widths)[kept]
        is_left = np.count_nonzero(vectors, axis=1)[kept] > 0
        return cls(likelihood, vectors[kept[is_left]], Groups.of(owner[is_left]), member)

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def copies(self) -> Ints:
        """The number of candidates that each member stands for."""
        return np.bincount(self.member[self.member >= 0], minlength=len(self))

    def by_member(self, values: Floats) -> Floats:
        """Sum a value for each vector within the members."""
        return values if self.groups.are_single else np.add.reduceat(values, self.groups.first)

    def gram(self, member: int) -> Floats:
        """Return the products of one member's vectors with all the vectors."""
        if member not in self._rows:
            basis = self.vectors[self.groups.columns([member])]
            self._rows[member] = self.likelihood.products(basis, self.vectors)
        return self._rows[member]

    def likeness(self, member: int) -> Floats:
        """Return every member's squared correlation with one; for groups, the mean canonical."""
        widths = self.groups.widths
        squares = self.by_member((self.gram(member) ** 2).sum(axis=0))
        return squares / np.minimum(widths, widths[member])
