"""Measure the standard error that compare() gives to a difference of held-out losses.

python examples/paper/differences.py [--replications N] [--jobs N]

The data are simulated, and the two models have the same true loss by symmetry. So the mean square
of the difference is its true variance, and a claim of a difference is false.
"""

import numpy as np
import pandas as pd
from running import parser_for, run
from scipy import stats

import plaqr_formula as pq

ROWS, SPLITS = 150, 10


def equal_lassos(cluster_size, seed):
    rng, ids = np.random.default_rng(seed), np.arange(ROWS) // cluster_size
    values = rng.normal(size=(ROWS, 21))[ids] + 0.5 * rng.normal(size=(ROWS, 21))
    data = pd.DataFrame(values[:, :20], columns=[f"{k}{j}" for k in "ab" for j in range(10)])
    data["y"] = data["a0"] + data["b0"] + np.exp(0.7 * values[:, 20])
    options = {"penalty": "lasso", "lam": 0.05, "cluster": ids if cluster_size > 1 else None}
    fits = {k: pq.fit(f"y ~ lin({k}*)", data, **options) for k in "ab"}
    found = pq.compare(fits, SPLITS, seed=seed).partitions.sel(tau=0.5)
    difference, error = (
        found[name].sel(model="b").item() for name in ("difference", "difference_se")
    )
    plain = found["loss"].diff("model").std(ddof=1).item() / np.sqrt(SPLITS)
    critical = stats.t.ppf(0.975, SPLITS - 1)
    return {
        "1000 x true variance": 1000 * difference**2,
        "1000 x estimated": 1000 * error**2,
        "claims at 5%": abs(difference) > critical * error,
        "claims by SD / sqrt(splits)": abs(difference) > critical * plain,
    }


if __name__ == "__main__":
    studies = {"lassos": (equal_lassos, [(1,), (5,)])}
    run(studies, parser_for(__doc__, studies).parse_args())
