"""Draw from the posterior of a sum of single effects (Wang, Sarkar, Carbonetto and Stephens 2020).

Each slot is empty, or holds one candidate and the size of its effect. Every number of effects is as
likely as any other beforehand, and so is every candidate. A size has a Cauchy prior.

A slot is redrawn given the others by conditional importance sampling (Andrieu, Doucet and
Holenstein 2010): a quadratic stand-in for the loss proposes a few effects, and the loss itself
chooses among these and the present one. So a poor stand-in costs time, but adds no bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ...core.arrays import Floats, Ints
from ...parallel import stop_if_cancelled
from .pool import Pool

_SCALE = 5  # of the prior, in standard errors
_SPARE = 4  # slots beyond those that surely hold an effect
_SURE = 0.99
_PROPOSALS = 32
_FLATTENING = 0.5  # the power of the stand-in's probabilities
EMPTY = -1


@dataclass
class Slot:
    """One effect: its member of the pool, its (tau, vector) size, and the variance of its prior."""

    member: int
    size: Floats
    variance: float


@dataclass(frozen=True)
class Draws:
    """What a run of the sampler saw.

    Attributes
    ----------
    members, chances
        Over (sweep, slot, proposal): the members that were offered, and the chance of each.
    others
        Over (sweep, slot, slot): what the other slots held meanwhile, or `EMPTY`.
    fitted
        The mean (tau, row) fit of the effects.
    """

    members: Ints
    chances: Floats
    others: Ints
    fitted: Floats


class Sampler:
    """A Markov chain over the effects in a ``pool``, which is drawn from ``candidates`` in all.

    It begins with the members ``start``, as near as they can come to the likelihood's own fit.
    """

    def __init__(self, pool: Pool, candidates: int, start: Ints, rng: np.random.Generator) -> None:
        self._pool, self._candidates, self._rng = pool, candidates, rng
        likelihood = self._likelihood = pool.likelihood
        self._most = min(len(pool), 1 + len(likelihood.w) // 5)
        self._weight, self._taus = likelihood.weight, len(likelihood.weight)
        self._unit = 1 / (likelihood.weight * likelihood.density)[:, None]  # a squared SE
        self._log_copies = np.log(pool.copies)
        self._dimensions = np.repeat(pool.groups.widths, pool.groups.widths) * self._taus
        still = np.zeros_like(likelihood.origin)
        self._loss_at_fit = likelihood.loss(still[:, None])[:, 0]
        along = likelihood.products(-likelihood.origin, pool.vectors)
        self._descent_at_fit = likelihood.descent(still) @ pool.vectors.T
        self._descent_at_fit += likelihood.density[:, None] * along
        # The offset is the change in the fit that is not the slots'. It starts within the base.
        inside = likelihood.products(likelihood.origin, likelihood.base) @ likelihood.base
        self._offset = likelihood.origin - inside
        self.slots = [Slot(member, np.empty(0), _SCALE**2) for member in start.tolist()]
        columns, gram = self._columns_of(self.slots)
        self._resize(self.slots, along[:, columns] @ np.linalg.pinv(gram[:, columns], 1e-6))
        self.sure = list(self.slots)
        self._kept: list[tuple[Ints, Floats, Ints]] = []
        self._total = np.zeros_like(still)

    def warm_up(self, sweeps: int) -> None:
        """Move on without keeping draws, and add slots until some are spare."""
        done = 0
        while done < sweeps:
            wanted = min(len(self.sure) + _SPARE, self._most) - len(self.slots)
            self.slots += [Slot(EMPTY, np.empty(0), _SCALE**2) for _ in range(wanted)]
            chances = self._sweep(done % 2 == 0)[1].sum(axis=1)
            pairs = zip(self.slots, chances, strict=True)
            self.sure = [slot for slot, c in pairs if c > _SURE and slot.member != EMPTY]
            done = 0 if wanted > 0 else done + 1

    def run(self, sweeps: int) -> Draws:
        """Make some more sweeps over the slots, and return the draws of every run so far."""
        for _ in range(sweeps):
            self._kept.append(self._sweep(len(self._kept) % 2 == 0))
            self._total += self._effects()
        members, chances, others = map(np.array, zip(*self._kept, strict=True))
        return Draws(members, chances, others, self._likelihood.lowered(self._total / len(members)))

    def _sweep(self, is_local: bool) -> tuple[Ints, Floats, Ints]:
        stop_if_cancelled()
        count = len(self.slots)
        members, chances = np.empty((count, _PROPOSALS), np.int64), np.empty((count, _PROPOSALS))
        others = np.empty((count, count), np.int64)
        for at, slot in enumerate(self.slots):
            others[at] = [EMPTY if other is slot else other.member for other in self.slots]
            members[at], chances[at] = self._redraw(slot, is_local)
        self._redraw_the_rest(self._offset + self._effects())
        return members, chances, others

    def _held(self, but: Slot | None = None) -> list[Slot]:
        return [slot for slot in self.slots if slot.member != EMPTY and slot is not but]

    def _columns_of(self, slots: list[Slot]) -> tuple[Ints, Floats]:
        """Return the vectors of some slots, and their products with all the vectors."""
        pool, members = self._pool, [slot.member for slot in slots]
        rows = [np.empty((0, len(pool.vectors))), *map(pool.gram, members)]
        return pool.groups.columns(members), np.concatenate(rows)

    def _sizes(self, slots: list[Slot]) -> Floats:
        return np.concatenate([np.empty((self._taus, 0)), *(slot.size for slot in slots)], axis=1)

    def _resize(self, slots: list[Slot], sizes: Floats) -> None:
        start = 0
        for slot in slots:
            stop = start + self._pool.groups.widths[slot.member]
            slot.size, start = sizes[:, start:stop], stop

    def _effects(self) -> Floats:
        held, pool = self._held(), self._pool
        return self._sizes(held) @ pool.vectors[pool.groups.columns([s.member for s in held])]

    def _redraw(self, slot: Slot, is_local: bool) -> tuple[Ints, Floats]:
        """Redraw one slot, and return the members that it was offered with their chances.

        The stand-in touches the loss at the other slots' fit if ``is_local``, which suits an effect
        that is new, and otherwise at the likelihood's own fit, which suits a strong one.
        """
        pool, likelihood, rng = self._pool, self._likelihood, self._rng
        groups, others, density = pool.groups, self._held(slot), likelihood.density[:, None]
        slot.variance = self._variance(slot)

        # An effect enters by what the others leave of it, so that they give way as it grows.
        columns, gram = self._columns_of(others)
        shear = _inverse(gram[:, columns]) @ gram
        left = np.maximum(1 - np.einsum("ij,ij->j", gram, shear), 0)
        sizes, vectors = self._sizes(others), pool.vectors[columns]
        if slot.member != EMPTY:
            sizes = sizes + slot.size @ shear[:, groups.columns([slot.member])].T
        without = self._offset + sizes @ vectors

        # The stand-in gives each member a Bayes factor, and each size a normal law.
        if is_local:
            descent = likelihood.descent(without) @ pool.vectors.T
        else:
            descent = self._descent_at_fit - density * (sizes @ gram)
        descent -= descent[:, columns] @ shear
        prior = self._unit * slot.variance / self._dimensions
        variance = 1 / (self._weight[:, None] * density * left + 1 / prior)
        mean = self._weight[:, None] * descent * variance
        factors = pool.by_member((mean**2 / variance + np.log(variance / prior)).sum(axis=0)) / 2
        factors += self._log_copies
        factors[[other.member for other in others]] = -np.inf
        # The stronger an effect, the more the stand-in may err, so the flatter some offers are.
        flattest = min(np.log(1 + len(pool)) / max(factors.max(), 1), _FLATTENING)
        log_offer = factors * _FLATTENING * (flattest / _FLATTENING) ** rng.random()
        offered, log_total = _choose(log_offer, rng.random(_PROPOSALS))
        if slot.member != EMPTY:
            offered[0] = slot.member
        places, widths = groups.columns(offered), groups.widths[offered]
        starts = np.cumsum(widths) - widths
        mean, variance, prior = mean[:, places], variance[:, places], prior[:, places]
        drawn = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        if slot.member != EMPTY:
            drawn[:, : widths[0]] = slot.size

        # The last row of each array is for the empty slot.
        spread = np.zeros((self._taus, _PROPOSALS + 1, len(places)))
        spread[:, np.repeat(np.arange(_PROPOSALS), widths), np.arange(len(places))] = drawn
        yielded = spread @ -shear[:, places].T
        changes = (
            np.concatenate([spread, yielded], axis=2) @ pool.vectors[np.append(places, columns)]
        )
        changes += without[:, None]
        log_chance = -self._weight @ likelihood.loss(changes)
        moved = sizes[:, None] + yielded
        stiffness = [other.size.size / other.variance for other in others for _ in other.size[0]]
        log_chance -= (moved**2 @ np.array(stiffness) / self._unit).sum(axis=0) / 2
        ratio = (drawn - mean) ** 2 / variance - drawn**2 / prior + np.log(variance / prior)
        held = len(others)
        odds = (held + 1) / (len(self.slots) - held) / (self._candidates - held) / _PROPOSALS
        log_chance[:-1] += np.add.reduceat(ratio.sum(axis=0), starts) / 2 + np.log(odds)
        log_chance[:-1] += self._log_copies[offered] - log_offer[offered] + log_total

        (at,), log_total = _choose(log_chance, rng.random(1))
        self._resize(others, moved[:, at])
        slot.member = int(offered[at]) if at < _PROPOSALS else EMPTY
        if slot.member != EMPTY:
            slot.size = drawn[:, starts[at] : starts[at] + widths[at]]
        return offered, np.exp(log_chance[:-1] - log_total)

    def _variance(self, slot: Slot) -> float:
        """Draw the variance of the normal law that, mixed over it, is the Cauchy prior."""
        if slot.member == EMPTY:
            return _SCALE**2 / self._rng.chisquare(1)
        count = slot.size.size
        squares = float((slot.size**2 / self._unit).sum())
        return (_SCALE**2 + count * squares) / self._rng.chisquare(1 + count)

    def _redraw_the_rest(self, change: Floats) -> None:
        """Move the unpenalized terms by a Langevin step, and redraw the scale of the noise."""
        likelihood, rng, base = self._likelihood, self._rng, self._likelihood.base
        reach, density = rng.random() ** 2, likelihood.density[:, None]
        variance = reach * (2 - reach) / (self._weight[:, None] * density)
        noise = np.sqrt(variance) * rng.standard_normal((self._taus, len(base)))
        step = reach * likelihood.descent(change) @ base.T / density + noise
        after = change + step @ base
        back = step + reach * likelihood.descent(after) @ base.T / density
        old, new = likelihood.loss(np.stack([change, after], axis=1)).T
        gain = self._weight * (old - new) + ((noise**2 - back**2) / variance).sum(axis=1) / 2
        accepted = gain > -rng.exponential(size=self._taus)
        self._offset = self._offset + (step * accepted[:, None]) @ base
        # A model that explains more has less noise, and so a steeper likelihood.
        loss = np.maximum(np.where(accepted, new, old), self._loss_at_fit / 4)
        self._weight = rng.gamma(1 + likelihood.weight * self._loss_at_fit) / loss


def _inverse(gram: Floats) -> Floats:
    """Invert a small Gram matrix, which may be singular. This call has the least overhead."""
    unit = np.eye(len(gram))
    return lapack.dposv(gram + 1e-4 * unit, unit)[1] if len(gram) else gram


def _choose(log_weights: Floats, uniform: Floats) -> tuple[Ints, float]:
    """Return the positions that some uniform numbers draw, and the log of the total weight."""
    top = log_weights.max()
    total = np.exp(log_weights - top).cumsum()
    return total.searchsorted(uniform * total[-1], "right"), float(top + np.log(total[-1]))
