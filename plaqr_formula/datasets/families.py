"""A simulated genetic study, in which the variants are linked and the people are related."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from ..core.arrays import Ints, Mask
from ..formula.literals import whole
from ..keywords import checks_keywords

_CHILDREN, _CHROMOSOMES = 5, 15
_BLOCK, _LINKAGE = 6, 0.9998  # the variants in a block, and the correlation of their latent normals
_DRIFT = 0.2  # how far each of the two populations has moved those normals
_CROSSOVERS = 1.5  # on a chromosome, each time that it is passed on


@checks_keywords
def siblings(n: int = 1000, p: int = 3000, *, seed: int = 0) -> xr.Dataset:
    """Simulate the birth weights and genotypes of families of five. No value is real.

    Two variants act, at 1/20 and 5/12 of the way along the genome: by default ``rs150`` and
    ``rs1250``. Each copy of the first adds 160 g at every quantile. Each copy of the second takes
    450 g off the quantiles below 0.2, and nothing off those above 0.3. The families come from two
    populations, which differ in weight and in their alleles. Siblings also share a part of their
    weight that no variant explains.

    Parameters
    ----------
    n : int
        Babies.
    p : int
        Variants, at least 100, on 15 chromosomes. They come in blocks of six near copies.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        ``bw`` (grams), ``gest_age`` (weeks), the mother's ``age`` (years) and ``family``, over
        baby. ``snps`` counts alleles over (baby, variant), with ``chromosome`` and ``position``.
    """
    n, p = whole(10, 10**9)("n", n), whole(100, 10**9)("p", p)
    rng = np.random.default_rng(whole(0, 2**53)("seed", seed))
    family, chromosome = np.arange(n) // _CHILDREN, np.arange(p) * _CHROMOSOMES // p
    is_first = np.diff(chromosome, prepend=-1) > 0
    snps = _genotypes(family, is_first, rng)
    age, weeks = np.round(18 + 24 * rng.beta(2, 2, n), 1), np.round(rng.normal(39.3, 1.2, n), 1)
    shared = 0.8 * (family % 2 - 0.5) + 0.45 * rng.standard_normal(len(family))[family]
    luck = shared + 0.8 * rng.normal(size=n)
    bw = 3300 + 60 * (weeks - 39.3) - 2.0 * (age - 31) ** 2 + 160.0 * snps[:, p // 20 - 1]
    # Of babies who are otherwise alike, the second variant acts only on the lightest.
    lightest = np.clip((0.3 - special.ndtr(luck)) / 0.1, 0, 1)
    bw += 300 * luck - 450.0 * snps[:, 5 * p // 12 - 1] * lightest
    by_baby = {"bw": bw.round(), "gest_age": weeks, "age": age, "family": family + 1}
    variables: dict[str, Any] = {name: ("baby", values) for name, values in by_baby.items()}
    variables["snps"] = ("baby", "variant"), snps
    coords: dict[str, Any] = {
        "variant": [f"rs{j + 1}" for j in range(p)],
        "chromosome": ("variant", chromosome + 1),
        "position": ("variant", 20_000 * (1 + np.arange(p) - np.flatnonzero(is_first)[chromosome])),
    }
    attrs = {"simulated": 1, "description": "Simulated data: no real birth or variant."}
    return xr.Dataset(variables, coords, attrs)


def _genotypes(family: Ints, is_first: Mask, rng: np.random.Generator) -> NDArray[np.int8]:
    """Return (child, variant) counts. ``is_first`` marks the first variant of each chromosome."""
    n, p = len(family), len(is_first)
    counts, parent = np.empty((n, p), np.int8), np.arange(2)[:, None]
    latent, strand = np.zeros((2, 2, family[-1] + 1)), np.zeros((2, n), dtype=np.int64)
    side = 2 * (np.arange(family[-1] + 1) % 2) - 1
    for j in range(p):
        if j % _BLOCK == 0 or is_first[j]:
            kept, cut = 0.0, rng.uniform(0.1, 0.6) + side * _DRIFT * rng.normal()
        latent = kept * latent + np.sqrt(1 - kept**2) * rng.normal(size=latent.shape)
        strand ^= rng.random((2, n)) < (0.5 if is_first[j] else _CROSSOVERS * _CHROMOSOMES / p)
        counts[:, j], kept = (latent > cut)[parent, strand, family].sum(axis=0), _LINKAGE
    return counts
