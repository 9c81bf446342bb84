"""Time genome scans beside plink2's test of the mean, and print Markdown.

python examples/benchmarks/genome.py [PREFIX] [--shrink 10]

PREFIX names PLINK's files, with a .pheno file whose last column is the trait, such as those of HLC
among GEMMA's examples. Without it, a study of that size is simulated.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import run  # first, since it limits the threads before numpy loads  # isort: skip
import bed_reader
import numpy as np
import pandas as pd
from peers import timed

import plaqr_formula as pq

OPTIONS = "tau=[0.1,0.5,0.9], na=median"


def calls(n, p):
    rng = np.random.default_rng(0)
    frequency = rng.integers(10, 128, (p, 1), np.uint8)  # of 256
    return sum((rng.integers(0, 256, (p, n), np.uint8) < frequency).view(np.int8) for _ in "ab").T


def simulated(prefix, n, p):
    g, rng = calls(n, p), np.random.default_rng(1)
    g[rng.integers(n, size=g.size // 30), rng.integers(p, size=g.size // 30)] = -127
    ids = [f"person{i}" for i in range(n)]
    places = {"chromosome": 1 + 22 * np.arange(p) // p, "bp_position": 1 + 100 * np.arange(p)}
    bed_reader.to_bed(f"{prefix}.bed", g, {"iid": ids, **places})
    people = pd.DataFrame({"#FID": 0, "IID": ids, "trait": rng.standard_t(5, n)})
    people.to_csv(f"{prefix}.pheno", sep="\t", index=False)
    return prefix


def beside_plink(prefix, folder, repeats):
    people = pd.read_csv(pheno := f"{prefix}.pheno", sep=r"\s+")
    trait, quietly = people.columns[-1], partial(subprocess.run, check=True, capture_output=True)
    formula = f"{trait} ~ lin(X) | {OPTIONS}"
    model = partial(pq.Model, formula, {trait: people[trait], "IID": people["IID"], "X": prefix})
    plink = ["plink2", "--bfile", prefix, "--no-psam-pheno", "--pheno", pheno, "--threads", "1"]
    plink += ["--pheno-name", trait, "--glm", "allow-no-covars", "--out", f"{folder}/plink"]
    command = [sys.executable, "-m", "plaqr_formula", "scan", formula, prefix, "--pheno", pheno]
    peer = timed(partial(quietly, plink), repeats)[0] if shutil.which("plink2") else np.nan
    run.table(f"A scan of {Path(prefix).name} at three taus", "work", "seconds", "times plink2")
    run.row("`plink2 --glm`, for one mean", peer, 1.0)
    for name, work in {
        "`Model()`, which reads the files": model,
        "`Model.scan()`": model().scan,
        "`plaqr scan`, to a file": partial(quietly, [*command, "-o", f"{folder}/scan.csv"]),
    }.items():
        seconds = timed(work, repeats)[0]
        run.row(name, seconds, seconds / peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", nargs="?", help="of the .bed, .bim, .fam and .pheno files")
    parser.add_argument("--shrink", type=int, default=1, help="divide simulated variants by this")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    pq.Model("y ~ lin(X)", {"y": np.arange(50.0), "X": calls(50, 5)}).scan()  # loads the kernels
    with tempfile.TemporaryDirectory() as folder:
        prefix = args.prefix or simulated(f"{folder}/simulated", 427, 358_499 // args.shrink)
        beside_plink(prefix, folder, args.repeats)


if __name__ == "__main__":
    main()
