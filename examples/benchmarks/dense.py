"""Time models with hundreds of nonzero columns beside R, on simulated data, and print Markdown.

python examples/benchmarks/dense.py [--shrink 3] [--only WORD]
"""

import argparse
import warnings
from functools import partial

import run  # first, since it limits the threads before numpy loads  # isort: skip
import numpy as np
import peers

import plaqr_formula as pq

# The name, the options, the peer's name and method, and the rows, columns and real effects.
CASES = [
    ("no penalty", "penalty=none", "quantreg fn", "fn", (5000, 500, 500)),
    ("no penalty", "penalty=none", "quantreg fn", "fn", (20_000, 300, 300)),
    ("lasso with CV", "penalty=lasso, select=cv", "conquer", "cv_lasso", (3000, 3000, 300)),
]


def simulate(n, p, effects):
    """Return normal columns, and a response with normal effects and t2 errors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    return x, x[:, :effects] @ rng.normal(size=effects) + rng.standard_t(2, n)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    parser.add_argument("--only", default="", help="run the cases whose names hold this")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    pq.fit("y ~ lin(x)", dict(zip("xy", simulate(50, 5, 5), strict=True)))  # loads the kernels
    header = "work", "seconds", "duality gap", "peer", "its seconds", "ours over the peer's"
    run.table("Dense models", *header)
    for name, options, peer, method, sizes in CASES:
        if args.only not in name:
            continue
        x, y = simulate(*(size // args.shrink for size in sizes))
        ours, fit = peers.timed(partial(pq.fit, f"y ~ lin(x) | {options}", {"x": x, "y": y}))
        cells = f"{name}, {len(x):,} x {x.shape[1]:,}", ours, float(fit.path["gap"].max()), peer
        try:
            theirs = peers.in_r(method, x, y, 0.5, [0.0])[0]
            run.row(*cells, theirs, ours / theirs)
        except ImportError as error:
            run.row(*cells, f"skipped: {error}", "")


if __name__ == "__main__":
    main()
