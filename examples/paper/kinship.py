"""Measure the level, the power and the time of scans under kinship.

python examples/paper/kinship.py [STUDY ...] [--replications N] [--jobs N] [--bed FILE] [--every K]

The traits are simulated, and so are the genotypes unless --bed gives real ones. The study `trait`
scans the sixth column of that file's .fam, beside GEMMA if it is installed. The study `size` is of
25,000 simulated people and 50,000 variants. Give these two --jobs 1 --replications 1.
"""

import resource
import shutil
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from running import parser_for, run
from scipy import optimize

import plaqr_formula as pq

TAUS = [0.1, 0.5, 0.9]
POLYGENIC, STRENGTH = 0.4, 7  # a share of the variance; an effect per SD, in SDs over sqrt(n)
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: (rng.chisquare(3, n) - 3) / np.sqrt(6),
    "t3": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
}


def sibships(n, p, size=10):
    """Simulate genotypes on 22 chromosomes, of sibships from three populations (Fst 0.05)."""
    rng, g = np.random.default_rng(0), np.empty((n, p), np.int8)
    common = rng.uniform(0.1, 0.9, p)
    frequencies = rng.beta(19 * common, 19 * (1 - common), (3, p))
    for family, children in enumerate(np.split(g, n // size)):
        parents = (rng.random((4, p)) < frequencies[family % 3]).view(np.int8)
        picks = rng.integers(2, size=(2, size, p), dtype=bool)
        children[:] = np.where(picks[0], *parents[:2]) + np.where(picks[1], *parents[2:])
    return labelled(g, 1 + np.arange(p) * 22 // p)


def labelled(g, chromosome):
    coords = {"snp": [f"v{j}" for j in range(g.shape[1])], "chromosome": ("snp", chromosome)}
    return xr.DataArray(g, coords, ("row", "snp"))


@cache
def genotypes(source, every):
    """Return every so-manyth variant of a .bed file, or of so many simulated people."""
    if isinstance(source, int):
        return sibships(source, 8000 // every)
    from bed_reader import open_bed

    bed = open_bed(source)
    g, chromosome = bed.read()[:, ::every], bed.chromosome[::every].astype(int)
    g = np.where(np.isnan(g), np.nanmedian(g, axis=0), g)
    varies = g.std(axis=0) > 0
    return labelled(g[:, varies], chromosome[varies])


def standardized(g):
    return (np.asarray(g, float) - np.mean(g.data, axis=0)) / np.std(g.data, axis=0)


def polygenic_trait(g, errors, rng):
    """Every variant of the odd chromosomes acts a little, and none of the even ones."""
    odd = np.flatnonzero(g["chromosome"] % 2)
    parts = np.array_split(odd, 1 + g.size // 10**7)
    genetic = sum(standardized(g[:, part]) @ rng.normal(size=len(part)) for part in parts)
    noise = np.sqrt(1 - POLYGENIC) * ERRORS[errors](rng, len(g))
    return np.sqrt(POLYGENIC) * (genetic - genetic.mean()) / genetic.std() + noise


def scan(y, g, tau=TAUS, **options):
    return pq.Model("y ~ lin(g)", {"y": y, "g": g}, tau=tau, **options).scan()


def on_even_chromosomes(found):
    even, figures = found.sel(feature=found["chromosome"].astype(int) % 2 == 0), {}
    for tau in found["tau"].to_numpy():
        at = even.sel(tau=tau)
        figures[f"inflation {tau}"] = np.median(at["statistic"] ** 2) / 0.4549
        figures[f"false {tau}"] = bool((at["p_adjusted"] <= 0.05).any())
    return figures


def level(source, every, errors, kinship, seed):
    g = genotypes(source, every)
    y = polygenic_trait(g, errors, np.random.default_rng(seed))
    return on_even_chromosomes(scan(y, g, kinship=kinship, seed=seed))


def household(remedy, seed):
    """No variant acts, but half the variance is what ten siblings share besides their genes."""
    g, rng, family = genotypes(800, 3), np.random.default_rng(seed), np.arange(800) // 10
    y = rng.normal(size=80)[family] + rng.normal(size=800)
    options = {"kinship": remedy != "none", **({"cluster": family} if remedy == "both" else {})}
    found = scan(y, g, 0.5, seed=seed, **options)
    return {
        "inflation": found["inflation"].item(),
        "false": (found["p_adjusted"] <= 0.05).any().item(),
    }


@cache
def spectrum_without(source, every, chromosome):
    g = genotypes(source, every)
    z = standardized(g[:, g["chromosome"] != chromosome])
    return np.linalg.eigh(z @ z.T / z.shape[1])


def mixed_model(y, x, values, vectors):
    """Return one variant's chi-squared in a linear mixed model."""
    y, x = vectors.T @ (y - y.mean()), vectors.T @ x

    def deviance(h):
        variances = h * values + 1 - h
        return len(y) * np.log(y**2 @ (1 / variances)) + np.log(variances).sum()

    h = optimize.minimize_scalar(deviance, bounds=(0, 0.95), method="bounded").x
    w = 1 / (h * values + 1 - h)
    return len(y) * (x * y @ w) ** 2 / (x**2 @ w) / (y**2 @ w)


def power(source, every, errors, seed):
    """Plant a variant on each of three even chromosomes. Both tests leave its chromosome out."""
    g, rng = genotypes(source, every), np.random.default_rng(seed)
    planted = {c: rng.choice(np.flatnonzero(g["chromosome"] == c)) for c in (2, 4, 6)}
    x = standardized(g[:, list(planted.values())])
    y = polygenic_trait(g, errors, rng) + x.sum(axis=1) * STRENGTH / np.sqrt(len(g))
    found = scan(y, g, 0.5, kinship=True, seed=seed).isel(tau=0, feature=list(planted.values()))
    spectra = (spectrum_without(source, every, c) for c in planted)
    rival = [mixed_model(y, each, *pair) for each, pair in zip(x.T, spectra, strict=True)]
    truth = STRENGTH / np.sqrt(len(g)) / g.data[:, list(planted.values())].std(axis=0)
    return {
        "chi-squared": np.mean(found["statistic"].data ** 2),
        "of the mixed model": np.mean(rival),
        "estimate over effect": np.mean(found["estimate"].data / truth),
        "covered": np.mean(np.abs(found["estimate"].data - truth) < 1.96 * found["se"].data),
    }


def trait(bed, seed):
    y = pd.read_csv(bed.with_suffix(".fam"), sep=r"\s+", header=None)[5].to_numpy()
    figures = {}
    for kinship in (False, True):
        start = time.process_time()
        found = scan(y, str(bed), kinship=kinship, seed=seed)
        figures["seconds" if kinship else "plain seconds"] = time.process_time() - start
        for tau in TAUS:
            at = found.sel(tau=tau)
            passing = at["chromosome"][at["p_adjusted"] <= 0.05].to_series().value_counts()
            print(f"{kinship=} {tau=}: inflation {at['inflation']:.2f},", passing.to_dict())
    if shutil.which("gemma"):
        with tempfile.TemporaryDirectory() as folder:
            gemma = ["gemma", "-bfile", bed.resolve().with_suffix("")]
            for step in (["-gk"], ["-k", "output/result.cXX.txt", "-lmm"]):
                subprocess.run([*gemma, *step], cwd=folder, check=True, capture_output=True)
        figures["GEMMA's seconds"] = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    return figures


def size(taus, seed):
    g, figures = sibships(25_000, 50_000), {}
    y = polygenic_trait(g, "normal", np.random.default_rng(seed))
    # The plain scan gets a shuffled trait, since inflated statistics would slow it down.
    for name, trait in (("plain", np.random.default_rng(seed).permutation(y)), ("kinship", y)):
        start = time.process_time()
        found = scan(trait, g, 0.5 if taus == 1 else TAUS, kinship=name == "kinship", seed=seed)
        figures[f"{name} seconds"] = time.process_time() - start
    figures |= on_even_chromosomes(found)
    return {**figures, "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def studies(bed=None, every=1, rows=1000):
    """Return each study's function, with the settings of each of its rows."""
    data, shapes = (bed or rows, every), ("normal", "skewed")
    return {
        "ignored": (level, [(*data, "normal", False)]),
        "level": (level, [(*data, errors, True) for errors in shapes]),
        "power": (power, [(*data, errors) for errors in ("normal", "t3")]),
        "household": (household, [("none",), ("kinship",), ("both",)]),
        "trait": (trait, [(bed,)] if bed else []),
        "size": (size, [(1,), (3,)]),
    }


def main():
    parser = parser_for(__doc__, studies())
    parser.add_argument("--bed", type=Path, help="PLINK genotypes")
    parser.add_argument("--every", type=int, default=1, help="thins the variants")
    parser.add_argument("--rows", type=int, default=1000, help="of simulated people")
    args = parser.parse_args()
    args.study = args.study or ["ignored", "level", "power", "household"]
    run(studies(args.bed, args.every, args.rows), args)


if __name__ == "__main__":
    main()
