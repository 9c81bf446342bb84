"""Small p-values of single statistics, where the normal law is not to be trusted.

A rare or skewed column meets only a few of the rows beyond a quantile, so its statistic has a
far heavier tail than a normal one.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ....core.arrays import Floats, Ints, Mask, squared_lengths, unbuffered
from ....core.chunks import ranges
from ....core.tolerances import ROUNDING, TINY

_ATOMS = 8
_MOST_APART, _RUNS = 1000, 14
_CELLS_PER_CHUNK, _CELLS_PER_TILE = 1_000_000, 32_768
# A row's cumulant function is analytic within pi / (the scores' range) of the real line. While the
# tilts of a sum's rows span less than _SMOOTH of those, _NODES interpolate it to eight digits.
_ROOT, _SMOOTH = 5, 1.5
_NODES = np.cos(np.pi * (np.arange(_ROOT**2) + 0.5) / _ROOT**2)
_POWERS = np.vander(_NODES, increasing=True).T


def saddlepoint(z: Floats, weights: Floats, scores: Floats) -> Floats:
    """Return two-sided p-values by the saddlepoint formula of Barndorff-Nielsen (1986).

    Parameters
    ----------
    z
        Statistics of variance one.
    weights
        Over (row, statistic). Each statistic is the weighted sum of the scores, plus a normal
        part that makes up any variance that is missing.
    scores
        Each row's score is taken as an independent draw from these.
    """
    atoms, shares = _atoms(scores)
    ordered = np.array(weights.T, order="C")
    explained = squared_lengths(ordered.T) * (shares @ atoms**2)
    ordered *= 1 / np.sqrt(np.maximum(explained, 1))[:, None]
    normal_part = np.maximum(1 - explained, 1e-4)
    # A column with few values moves its statistic in steps, and half a step is allowed for that.
    ordered.sort(axis=1)
    gap = (gaps := np.diff(ordered, axis=1)).max(axis=1)
    step = np.where(gap > 0.3 * (ordered[:, -1] - ordered[:, 0]), gap * np.ptp(atoms), 0.0)
    z = np.maximum(np.abs(z) - step / 2, 0.5)
    weights, counts = _tied(ordered, gaps > 1e-12 * gap[:, None]) or _pooled(ordered)
    p, size = np.zeros(len(z)), max(_CELLS_PER_CHUNK // weights.shape[1], 1)
    for part in ranges(len(z), size):
        sums = _Sums(weights[part], counts[part], normal_part[part], atoms, shares)
        p[part] = _both_tails(z[part], sums)
    return np.minimum(p, 1.0)


def _tied(ordered: Floats, rises: Mask) -> tuple[Floats, Floats] | None:
    """Do as `_pooled` does, but exactly, if the weights take few values, as genotypes' often do.

    ``rises`` marks each weight that is less than the next.
    """
    n = ordered.shape[1]
    if n > _MOST_APART or np.count_nonzero(rises) > len(_NODES) * len(ordered):
        return None
    sums, ends = np.divmod(np.flatnonzero(rises), n - 1)
    places = np.arange(len(sums)) - np.searchsorted(sums, sums)
    last = np.full((len(ordered), places.max(initial=0) + 2), n - 1)
    last[sums, places] = ends
    return np.take_along_axis(ordered, last, 1), np.diff(last, prepend=-1).astype(float)


def _pooled(ordered: Floats) -> tuple[Floats, Floats]:
    """Condense sorted (statistic, row) weights to a few, and say how many rows each stands for.

    Both results are over (statistic, weight). The extreme weights shape the tail, so they stay
    apart. Towards the middle, ever longer runs become two values with the same mean and variance,
    which is exact for a column of two values.
    """
    n = ordered.shape[1]
    if n <= _MOST_APART:
        return ordered, np.broadcast_to(np.ones(n), ordered.shape)
    half = np.unique(np.geomspace(1, n / 2, _RUNS).astype(np.int64))
    starts = np.unique([0, *half, *(n - half)])
    sizes = np.diff(starts, append=n)
    mean, square = (np.add.reduceat(a, starts, axis=1) / sizes for a in (ordered, ordered**2))
    below = np.maximum(mean - ordered[:, starts], 1e-100)
    above = np.maximum(ordered[:, starts + sizes - 1] - mean, 1e-100)
    shrink = np.sqrt(np.clip((square - mean**2) / (below * above), 0, 1))
    counts = np.hstack([sizes * above, sizes * below]) / np.tile(below + above, 2)
    return np.hstack([mean - shrink * below, mean + shrink * above]), counts


def _atoms(scores: Floats) -> tuple[Floats, Floats]:
    """Condense a sample to a few rising, centred values and their shares, with outliers apart."""
    scores = scores - scores.mean()
    edges = np.linspace(scores.min(), scores.max(), _ATOMS + 1)[1:-1]
    counts = np.bincount(bins := np.searchsorted(edges, scores))
    return np.bincount(bins, scores)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(
        scores
    )


class _Sums:
    """Weighted sums of scores, which are ``atoms`` with these ``shares``, and of a normal part.

    Each of the (sum, weight) ``weights`` stands for ``counts`` rows.
    """

    def __init__(
        self, weights: Floats, counts: Floats, normal_part: Floats, atoms: Floats, shares: Floats
    ) -> None:
        self.normal_part, self._atoms, self._shares = normal_part, atoms, shares
        self._all = self._few = weights, counts
        if weights.shape[1] > len(_NODES):
            self._few = _on_nodes(weights, counts)
        self._span = np.ptp(weights, axis=1) * np.ptp(atoms) / np.pi

    def cumulants(self, s: Floats, which: Ints) -> Floats:
        """Return the cumulant generating function of some sums at s, with two derivatives."""
        found = self.normal_part[which] * np.array([s**2 / 2, s, np.ones(len(s))])
        is_smooth = np.abs(s) * self._span[which] < _SMOOTH
        for marked, (weights, counts) in ((is_smooth, self._few), (~is_smooth, self._all)):
            places = np.flatnonzero(marked)
            for part in ranges(len(places), _CELLS_PER_TILE // weights.shape[1] + 1):
                sums = which[at := places[part]]
                found[:, at] += self._of_rows(s[at], weights[sums], counts[sums])
        return found

    def _of_rows(self, s: Floats, weights: Floats, counts: Floats) -> list[Floats]:
        atoms, tilt = self._atoms, (weights * s[:, None]).ravel()
        top = np.maximum(tilt * atoms[-1], tilt * atoms[0])  # keeps exp from overflowing
        with unbuffered():
            tilted = atoms[:, None] * tilt
            np.exp(np.subtract(tilted, top, out=tilted), out=tilted)
        total, first, second = (self._shares * atoms ** np.arange(3)[:, None]) @ tilted
        mean = first / total
        terms = np.log(total) + top, mean, np.maximum(second / total - mean**2, 0)
        factors = counts, (moment := counts * weights), moment * weights
        return [
            np.einsum("ij,ij->i", f, t.reshape(f.shape))
            for f, t in zip(factors, terms, strict=True)
        ]


def _on_nodes(weights: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return (sum, node) weights and counts with the same sums of powers as some others."""
    low, high = weights.min(axis=1, keepdims=True), weights.max(axis=1, keepdims=True)
    middle, half = (high + low) / 2, np.maximum((high - low) / 2, TINY)
    powers = np.empty((len(weights), _ROOT, _ROOT))
    for part in ranges(len(weights), _CELLS_PER_TILE // weights.shape[1] + 1):
        with unbuffered():
            unit = (weights[part] - middle[part]) * (1 / half[part])
        # Every power is the product of a high one and a low one.
        lows = _powers_of(unit, 1.0)
        powers[part] = _powers_of(lows[:, -1] * unit, counts[part]) @ lows.mT
    few = np.linalg.solve(_POWERS, powers.reshape(len(weights), -1).T).T
    return middle + half * _NODES, few


def _powers_of(x: Floats, factor: Floats | float) -> Floats:
    """Return the first (sum, power, weight) powers of (sum, weight) values, times a factor."""
    powers = np.empty((_ROOT, *x.shape))
    powers[0] = factor
    for k in range(1, _ROOT):
        np.multiply(powers[k - 1], x, out=powers[k])
    return powers.swapaxes(0, 1)


def _both_tails(z: Floats, sums: _Sums) -> Floats:
    """Return the chance that each of some ``sums`` is over z, or under -z."""
    which, sign = np.tile(np.arange(len(z)), 2), np.repeat([1.0, -1.0], len(z))
    z = z[which]
    # Newton's method finds where the first derivative equals z, inside a shrinking bracket.
    s, low, high = z.copy(), z / 1e3, z / sums.normal_part[which]
    exponent, curvature = np.zeros(len(z)), np.ones(len(z))
    active = np.arange(len(z))
    for _ in range(40):
        value, slope, curvature[active] = sums.cumulants((sign * s)[active], which[active])
        exponent[active], miss = s[active] * z[active] - value, z[active] - sign[active] * slope
        low[active] = np.where(miss > 0, s[active], low[active])
        high[active] = np.where(miss > 0, high[active], s[active])
        # The search also ends once the tail is too small for a float.
        going = (miss**2 > 1e-5 * curvature[active]) & (exponent[active] < 700)
        if not len(active := active[going]):
            break
        newton = s[active] + miss[going] / curvature[active]
        inside = (newton > low[active]) & (newton < high[active])
        s[active] = np.where(inside, newton, np.sqrt(low[active] * high[active]))
    root = np.sqrt(2 * np.maximum(exponent, 1e-6))
    corrected = root + np.log(s * np.sqrt(curvature) / root) / root
    tails = np.minimum(special.ndtr(-corrected), np.exp(-exponent))  # Chernoff's bound always holds
    return np.asarray(tails.reshape(2, -1).sum(axis=0))


def by_moments(statistic: Floats, df: Ints, moments: Floats) -> Floats:
    """Return the p-values of chi-squared forms, allowing for a tail heavier than chi-squared.

    ``moments`` is over (3, statistic): the mean first, second and third power of each one when
    the scores are shuffled. A shifted gamma law is matched to them (Pearson 1959).
    """
    mean, second, third = moments
    variance = np.maximum(second - mean**2, 1e-12)
    skewness = np.maximum((third - 3 * mean * variance - mean**3) / variance**1.5, 0.05)
    shape = 4 / skewness**2
    standard = (statistic - mean) / np.sqrt(variance)
    matched = special.gammaincc(shape, np.maximum(shape + standard * np.sqrt(shape), 0))
    return np.maximum(matched, special.chdtrc(df, statistic))


def by_kurtosis(forms: Floats, leverages: Floats, scores: Floats) -> Floats:
    """Return the p-values of chi-squared forms, allowing for the tails of their scores.

    Parameters
    ----------
    forms
        Over (vector, form): the squared length of a projection of standardized scores.
    leverages
        Over (row, form): the diagonal of that projection.
    scores
        Over (vector, row). Their kurtosis moves a form's variance, and a scaled chi-squared law
        is matched to that (Satterthwaite 1946).
    """
    df = np.maximum(leverages.sum(axis=0), ROUNDING)
    kurtosis = (scores**4).mean(axis=1) / np.maximum((scores**2).mean(axis=1) ** 2, TINY)
    scale = np.maximum(1 + (kurtosis[:, None] - 3) * (leverages**2).sum(axis=0) / (2 * df), 0.5)
    return np.where(df > 0.5, special.chdtrc(df / scale, forms / scale), 1.0)


def as_normal(t: Floats, df: Floats) -> Floats:
    """Return the normal statistics that have the same p-values as some of Student's t."""
    tail = special.stdtr(df, -np.abs(t))
    return np.sign(t) * np.minimum(-special.ndtri(tail), np.abs(t))  # the tail may underflow


def cauchy_combination(p: Floats) -> Floats:
    """Combine (tau, candidate) p-values across dependent taus (Liu and Xie 2020)."""
    if len(p) == 1:
        return p[0]
    # A p-value of exactly 1, as a tie gives, would be minus infinity and veto the other taus.
    mean = (1 / np.tan(np.pi * np.clip(p, TINY, 0.99))).mean(axis=0)
    return np.where((p == 1).all(axis=0), 1.0, np.arctan2(1, mean) / np.pi)
