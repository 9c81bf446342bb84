"""Time start-up, and fits on one core and on two, and print Markdown. The data are simulated.

python examples/benchmarks/cores.py [--shrink 10]
"""

import argparse
import statistics
import subprocess
import sys
import warnings
from functools import partial

import run  # first, since it limits the threads before numpy loads  # isort: skip
import peers

import plaqr_formula as pq

FORMULA = "y ~ lin(x*) + s(z1) + s(z2)"
FITS = {
    "SCAD at eight taus": (300, 600, {"tau": [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9]}),
    "SCAD at four taus": (2000, 1000, {"tau": [0.2, 0.4, 0.6, 0.8]}),
    "SCAD with CV at two taus": (300, 600, {"select": "cv", "tau": [0.3, 0.7]}),
    "lasso with CV at one tau": (2000, 1000, {"penalty": "lasso"}),
    "blend": (300, 600, {"penalty": "blend"}),
}
STARTS = {
    "`import pandas, xarray`": ["-c", "import pandas, xarray"],
    "`import plaqr_formula`": ["-c", "import plaqr_formula"],
    "`plaqr --help`": ["-m", "plaqr_formula", "--help"],
    "`from plaqr_formula import fit`": ["-c", "from plaqr_formula import fit"],
}


def median_seconds(call, repeats):
    return statistics.median(peers.timed(call)[0] for _ in range(repeats))


def starts(repeats):
    run.table("Start-up", "command", "seconds", "times the first row")
    first = None
    for name, arguments in STARTS.items():
        call = partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True
        )
        seconds = median_seconds(call, repeats)
        first = first or seconds
        run.row(name, seconds, seconds / first)


def fits(shrink, repeats):
    run.table("Two cores", "work", "rows x columns", "seconds", "with n_jobs=2", "times as fast")
    for name, (n, p, options) in FITS.items():
        data = pq.datasets.simulate(max(n // shrink, 60), p // shrink).data
        calls = [partial(pq.fit, FORMULA, data, n_jobs=jobs, **options) for jobs in (1, 2)]
        calls[1]()  # starts any workers, and loads their kernels
        one, two = (median_seconds(call, repeats) for call in calls)
        run.row(name, f"{len(data):,} x {p // shrink:,}", one, two, one / two)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    starts(args.repeats)
    fits(args.shrink, args.repeats)


if __name__ == "__main__":
    main()
