"""Measure how often credible sets hold the feature that acts, beside susieR's on the same data.

python examples/paper/signals.py [STUDY ...] [--replications N] [--jobs N]
    [--genotypes FILE] [--genes FILE [--names REGEX]]

The responses are simulated. So are the columns, unless a file gives real ones. susieR is run if R
has it. The study "time" gives the CPU time of signals() over that of a default fit.
"""

import shutil
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from dependence import linked
from joblib import Parallel, delayed
from running import parser_for, quietly

import plaqr_formula as pq

ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "skewed": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "counts": lambda rng, n: rng.poisson(1.0, n),
    "zeros": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.4),
}
TAUS = 0.1, 0.5, 0.9
SUSIE = """
files <- commandArgs(TRUE); n <- as.integer(files[3])
read <- function(file) matrix(readBin(file, "double", file.size(file) / 8), n)
x <- read(files[1]); y <- read(files[2])
for (run in seq_len(ncol(y))) {
  sets <- suppressMessages(susieR::susie(x, y[, run], L = 10))$sets$cs
  cat("sets:", sapply(sets, function(set) paste(set - 1, collapse = ",")), "\\n")
}
"""


def standardized(x):
    x = x[:, x.std(axis=0) > 0]
    return (x - x.mean(axis=0)) / x.std(axis=0)


def expression(n, p, rng):
    """Genes that are driven by a few shared factors."""
    loadings = rng.normal(size=(10, p)) * (rng.random((10, p)) < 0.2)
    return rng.normal(size=(n, 10)) @ loadings + rng.normal(size=(n, p))


# Each of these returns the data without the columns, the acting columns, and the size of effect.


def planted(x, errors, strength, rng, effects=3):
    acting, size = rng.choice(x.shape[1], effects, replace=False), strength / np.sqrt(len(x))
    return {"y": x[:, acting].sum(axis=1) * size + ERRORS[errors](rng, len(x))}, acting, size


def many_weak(x, errors, strength, rng):
    return planted(x, errors, strength, rng, 20)


def scaling(x, errors, strength, rng):
    """One column raises the SD of the noise by ``strength`` for each SD of its own."""
    acting = rng.choice(x.shape[1], 1)
    column = x[:, acting[0]] * np.copysign(1, np.mean(x[:, acting] ** 3))  # the minor allele
    spread = 1 + strength * (column - column.min())
    return {"y": spread * ERRORS[errors](rng, len(x))}, acting, np.nan


def clustered(x, errors, strength, rng):
    """Rows that are alike in the first principal component share half the noise, in sixes."""
    data, acting, size = planted(x, errors, strength * np.sqrt(2), rng, 3 if strength else 0)
    label = np.argsort(np.argsort(np.linalg.svd(x, full_matrices=False)[0][:, 0])) // 6
    y = (data["y"] + ERRORS[errors](rng, len(x))[label]) / np.sqrt(2)
    return {"y": y, "family": label}, acting, size / np.sqrt(2)


def noise(x, errors, strength, rng):
    return planted(x, errors, strength, rng, 0)


def our_sets(x, data, tau, size, acting, seed):
    """Return the sets, and for each acting lead whether its interval holds its effect."""
    # The signals do not depend on the penalty, so one large lambda spares the path.
    cluster = data.get("family")
    fit = pq.fit("y ~ lin(x)", {"x": x, **data}, tau=tau, lam=100, seed=seed, cluster=cluster)
    found = fit.signals().isel(tau=0)
    signal, leads = found["signal"].to_numpy(), found.isel(feature=acting)
    holds = ((leads["lower"] <= size) & (size <= leads["upper"]))[leads["lead"]].to_numpy()
    sets = [np.flatnonzero(signal == number) for number in range(1, signal.max() + 1)]
    return sets, holds[: len(holds) * np.isfinite(size)]


@cache
def has_susie():
    command = ["Rscript", "-e", "library(susieR)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def susie_sets(x, responses):
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("susie.R", "x", "y")]
        files[0].write_text(SUSIE)
        x.T.astype(float).tofile(files[1])
        np.array(responses, dtype=float).tofile(files[2])
        command = ["Rscript", *files, str(len(x))]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    runs = [line.split()[1:] for line in output.splitlines() if line.startswith("sets:")]
    return [[np.array(text.split(","), dtype=int) for text in sets] for sets in runs]


def described(runs, truths):
    """Sum up the sets of some runs, in which the columns ``truths`` act."""
    pairs = list(zip(runs, truths, strict=True))
    holds = [np.isin(acting, members).any() for sets, acting in pairs for members in sets]
    found = [any(j in members for members in sets) for sets, acting in pairs for j in acting]
    if not found or not holds:
        return f"any set in {sum(map(bool, runs))} of {len(runs)} runs"
    sizes = [len(members) for sets in runs for members in sets]
    return (
        f"{sum(holds)} of {len(holds)} sets hold ({np.mean(holds):.2f}), found {np.mean(found):.2f}"
        f", size median {np.median(sizes):g} mean {np.mean(sizes):.1f}"
    )


def paired_sizes(ours, theirs, truths):
    """Yield the sizes of both methods' sets for each effect that both find."""
    for *both, acting in zip(ours, theirs, truths, strict=False):
        for j in acting:
            sizes = [next((len(members) for members in sets if j in members), 0) for sets in both]
            if all(sizes):
                yield sizes


def measure(name, make, x, errors, strength, taus, args):
    seeds = range(args.replications)
    cases = [make(x, errors, strength, np.random.default_rng(seed)) for seed in seeds]
    truths, label = [acting for _, acting, _ in cases], f"{name} {errors} {strength}"
    by_tau = {}
    for tau in taus:
        runs, holds = zip(
            *Parallel(args.jobs)(
                delayed(quietly)(our_sets, x, data, tau, size, acting, seed)
                for seed, (data, acting, size) in enumerate(cases)
            ),
            strict=True,
        )
        by_tau[tau], holds = runs, np.concatenate(holds)
        intervals = f", {holds.sum()} of {len(holds)} intervals hold" if len(holds) else ""
        print(f"{label} tau={tau} | {described(runs, truths)}{intervals}", flush=True)
    if any(map(len, truths)) and has_susie():
        theirs = susie_sets(x, [data["y"] for data, _, _ in cases])
        print(f"{label} susieR | {described(theirs, truths)}", flush=True)
        if sizes := list(paired_sizes(by_tau.get(0.5, []), theirs, truths)):
            means = "{:.1f} at the median, {:.1f} by susieR".format(*np.mean(sizes, axis=0))
            print(f"{label} | mean size for the {len(sizes)} effects that both find: {means}")


def timed(name, x, runs):
    seconds = []
    for seed in range(runs + 1):  # the first loads the solver
        data, start = planted(x, "t3", 8, np.random.default_rng(seed))[0], time.process_time()
        fit = quietly(pq.fit, "y ~ lin(x)", {"x": x, **data})
        middle = time.process_time()
        fit.signals()
        seconds.append((middle - start, time.process_time() - middle))
    fitting, finding = np.mean(seconds[1:], axis=0)
    print(
        f"time {name} {x.shape[0]} x {x.shape[1]} | fit {fitting:.2f} s, signals {finding:.2f} s,"
        f" ratio {finding / fitting:.1f}",
        flush=True,
    )


def studies(genotypes, genes):
    """Return, for each study, the arguments of `measure` for each of its rows."""
    three = "normal", "t3", "skewed"
    return {
        "genotypes": [(planted, genotypes, errors, 8, TAUS) for errors in three],
        "scale": [(scaling, genotypes, "normal", 0.5, [0.9])],
        "genes": [(planted, genes, errors, k, [0.5]) for errors in three[:2] for k in (8, 12)],
        "many": [(many_weak, genes, "normal", 3, [0.5])],
        "clusters": [(clustered, genotypes, "normal", 8, [0.5])],
        "noise": [
            (noise, genotypes, "normal", 0, [0.5]),
            (noise, genotypes, "lognormal", 0, [0.1, 0.9]),
            (noise, genotypes, "counts", 0, [0.5]),
            (noise, genotypes, "zeros", 0, [0.5]),
            (clustered, genotypes, "skewed", 0, [0.5]),
            (noise, genes, "t3", 0, [0.9]),
        ],
        "time": [],
    }


def read(path, names="."):
    table = pd.DataFrame(pq.read_table(path)).select_dtypes("number").filter(regex=names)
    return table.fillna(table.median()).to_numpy(float)


def main():
    parser = parser_for(__doc__, studies(None, None))
    parser.add_argument("--genotypes", help="a table whose numeric columns are genotypes")
    parser.add_argument("--genes", help="a table whose numeric columns are the levels of genes")
    parser.add_argument("--names", default=".", help="keeps the genes whose names match this")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    genotypes = standardized(read(args.genotypes) if args.genotypes else linked(500, 1000, rng))
    genes = standardized(read(args.genes, args.names) if args.genes else expression(135, 2000, rng))
    every = studies(genotypes, genes)
    for name in args.study or every:
        for row in every[name]:
            measure(name, *row, args)
    if "time" in (args.study or every):
        shapes = (300, 20), (20_000, 50), (2500, 10_000)
        others = [("simulated", standardized(linked(n, p, rng))) for n, p in shapes]
        for name, x in [("genotypes", genotypes), ("genes", genes), *others]:
            timed(name, x, min(args.replications, 3))


if __name__ == "__main__":
    main()
