"""From the sampler's draws to each member's probability, and to credible sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Floats, Ints
from .pool import Pool
from .sampler import EMPTY, Draws

PURITY = 0.5  # the least correlation within a set, as in susieR
_FAINT = 0.005  # a member less probable than this does not start a set


def probabilities(draws: Draws, members: int) -> Floats:
    """Return the probability that each of the pool's members acts."""
    total = np.bincount(draws.members.ravel(), draws.chances.ravel(), members)
    return np.minimum(total / len(draws.members), 1.0)


def drift(draws: Draws, members: int, sets: list[Ints]) -> float:
    """Return the most that the halves of a run differ on any of some ``sets``, or other member."""
    halves = zip(np.array_split(draws.members, 2), np.array_split(draws.chances, 2), strict=True)
    parts = (replace(draws, members=offered, chances=chances) for offered, chances in halves)
    change = np.subtract(*(probabilities(part, members) for part in parts))
    for inside in sets:  # which of its members acts is expected to vary
        change[inside] = change[inside].sum()
    return float(np.abs(change).max(initial=0))


def credible_sets(draws: Draws, pool: Pool, level: float) -> list[Ints]:
    """Return disjoint sets of alike members that each hold an effect. The likeliest comes first."""
    overall, sets = probabilities(draws, len(pool)), []
    is_free = np.ones(len(pool), dtype=bool)
    anchors = np.argsort(-overall, kind="stable")[: (overall >= _FAINT).sum()].tolist()
    # A signal that is spread over hundreds of members has only faint ones, but a slot holds it.
    for held in np.setdiff1d(draws.others[-3:], EMPTY).tolist():
        if overall[pool.likeness(held) >= PURITY**2].max() < _FAINT:
            anchors.append(held)
    for anchor in anchors:
        likeness = pool.likeness(anchor) * is_free
        if is_free[anchor] and overall[likeness >= PURITY**2].sum() >= level / 2:
            found = _smallest_set(_shares(draws, likeness), anchor, pool, level)
            if found is not None:
                sets.append(found)
                is_free[found] = False
    return sets


def _shares(draws: Draws, likeness: Floats) -> Floats:
    """Return each member's chance of being the acting one that has the greatest ``likeness``.

    A signal wanders from slot to slot, so this is how it is followed. In each sweep the slot that
    says most of it is the one beside which the other slots hold nothing like it.
    """
    sweeps = np.arange(len(draws.members))
    beside = np.where(draws.others == EMPTY, 0.0, likeness[draws.others])
    slots = beside.max(axis=2).argmin(axis=1)
    members, chances = draws.members[sweeps, slots], draws.chances[sweeps, slots]
    nearest = beside[sweeps, slots].argmax(axis=1)
    rival, to_beat = draws.others[sweeps, slots, nearest], beside[sweeps, slots, nearest]
    chances = chances * (likeness[members] > to_beat[:, None])
    shares = np.bincount(members.ravel(), chances.ravel(), len(likeness))
    np.add.at(shares, rival, (1 - chances.sum(axis=1)) * (to_beat > 0))
    return shares / len(sweeps)


def _smallest_set(shares: Floats, anchor: int, pool: Pool, level: float) -> Ints | None:
    """Gather members by their ``shares`` up to the level, but none unlike an earlier one."""
    found: list[int] = []
    is_alike = pool.likeness(anchor) >= PURITY**2
    for member in np.argsort(-shares, kind="stable").tolist():
        if shares[found].sum() >= level:
            break
        if shares[is_alike].sum() < level:
            return None
        if is_alike[member]:
            found.append(member)
            is_alike &= pool.likeness(member) >= PURITY**2
    return np.array(found) if anchor in found and shares[found].sum() >= level else None
