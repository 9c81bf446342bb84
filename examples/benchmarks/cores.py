"""Time start-up, and work on one core and on two, and print Markdown. The data are simulated.

python examples/benchmarks/cores.py [--shrink 10]
"""

import argparse
import multiprocessing
import statistics
import subprocess
import sys
import warnings
from functools import partial

import run  # first, since it limits the threads before numpy loads  # isort: skip
import genome
import numpy as np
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


def _beside_another(call, barrier, times):
    call()  # a forked process first copies the pages that it writes to
    barrier.wait()
    times.put(peers.timed(call)[0])


def two_copies(call):
    """Return the seconds of a call while another process makes it too."""
    context = multiprocessing.get_context("fork")
    shared = call, context.Barrier(2), context.SimpleQueue()
    copies = [context.Process(target=_beside_another, args=shared) for _ in range(2)]
    for copy in copies:
        copy.start()
    for copy in copies:
        copy.join()
    return statistics.mean(shared[2].get() for _ in copies)


def compare(name, shape, calls, repeats):
    """Print the gain of the second of two calls, and the most that two cores give the first."""
    calls[1]()  # starts any workers, and loads their kernels
    # The machine's speed drifts, so each ratio is of times that were taken in a row.
    rounds = [
        (peers.timed(calls[1])[0], peers.timed(calls[0])[0], two_copies(calls[0]))
        for _ in range(repeats)
    ]
    figures = [(one, two, one / two, 2 * one / both) for two, one, both in rounds]
    run.row(name, "{:,} x {:,}".format(*shape), *map(statistics.median, zip(*figures, strict=True)))


def work(shrink):
    """Yield each kind of work: its name, its size, and its call on one core and on two."""
    for name, (n, p, options) in FITS.items():
        shape = max(n // shrink, 60), p // shrink
        data = pq.datasets.simulate(*shape).data
        yield name, shape, [partial(pq.fit, FORMULA, data, n_jobs=j, **options) for j in (1, 2)]
    data = pq.datasets.simulate(10_000 // shrink, 24).data.iloc[:, :10]
    fits = [pq.fit("y ~ .", data, n_jobs=j) for j in (1, 2)]
    yield "2,000 bootstrap draws", data.shape, [partial(fit.infer, draws=2000) for fit in fits]
    for n, p in ((427, 358_499 // shrink), (5000, 50_000 // shrink)):
        g, noise = genome.calls(n, p), np.random.default_rng(1).standard_t(5, n)
        data = {"y": g[:, :5].sum(axis=1) + noise, "X": g}
        models = [pq.Model(f"y ~ lin(X) | {genome.OPTIONS}", data, n_jobs=j) for j in (1, 2)]
        yield "scan of int8 calls at three taus", (n, p), [model.scan for model in models]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default="", help="the rows whose work has this word")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    starts(args.repeats)
    columns = "seconds", "with n_jobs=2", "times as fast", "the machine's limit"
    run.table("Two cores", "work", "rows x columns", *columns)
    for name, shape, calls in work(args.shrink):
        if args.only in name:
            compare(name, shape, calls, args.repeats)


if __name__ == "__main__":
    main()
