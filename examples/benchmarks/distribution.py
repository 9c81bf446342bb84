"""Score fit.distribution() on held-out rows beside quantile boosting and a quantile forest.

pip install scikit-learn quantile-forest
python examples/benchmarks/distribution.py [--natality FILE]
"""

import argparse
import warnings

import run  # first, since it limits the threads before numpy loads  # isort: skip
import numpy as np
import pandas as pd
from peers import timed
from quantile_forest import RandomForestQuantileRegressor
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

import plaqr_formula as pq

LEVELS = (np.arange(20) + 0.5) / 20  # every method is scored by its quantiles at these


def crps(y, quantiles):
    residual = y[:, None] - np.sort(quantiles, axis=1)
    return float(2 * (residual * (LEVELS - (residual < 0))).mean())


def boosting(x, y, new):
    settings = {"loss": "quantile", "early_stopping": True, "max_iter": 500, "random_state": 0}
    fits = (HistGradientBoostingRegressor(quantile=q, max_leaf_nodes=8, **settings) for q in LEVELS)
    return np.column_stack([own.fit(x, y).predict(new) for own in fits])


def forest(x, y, new):
    """Choose the size of the leaves, and the share of columns, on a fifth of the training rows."""

    def quantiles(rows, target, leaf, share, trees):
        settings = {"min_samples_leaf": leaf, "max_features": share, "max_samples_leaf": None}
        own = RandomForestQuantileRegressor(trees, random_state=0, **settings)
        return own.fit(x[rows], y[rows]).predict(target, list(LEVELS))

    held = np.arange(len(y)) % 5 == 0
    choices = [(leaf, share) for leaf in (5, 20, 80) for share in (0.33, 1.0)]
    best = min(
        choices, key=lambda own: crps(y[held][:2000], quantiles(~held, x[held][:2000], *own, 30))
    )
    return quantiles(slice(None), new, *best, 200)


def interactions(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n, 10))
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 10 * (x[:, 2] > 0.5) * (x[:, 3] > 0.5)
    return pd.DataFrame(x).add_prefix("x").assign(y=y + rng.normal(size=n))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--natality", help="the 1997 US natality sample")
    path = parser.parse_args().natality
    warnings.simplefilter("ignore")
    paper = pq.datasets.simulate(2600, 100, error="heteroscedastic").data
    cases = [
        ("The paper's heteroscedastic design, p=100", run.PAPER, paper, 600),
        (
            "Simulated interactions, which the formula leaves out",
            "y ~ auto(x*)",
            interactions(4000),
            2000,
        ),
    ]
    if path:
        births = pq.read_table(path).sample(frac=1, random_state=0)
        cases.insert(0, ("US births", run.BIRTHS.format("s"), births, 45_000))
    header = (
        "training rows",
        "ours",
        "boosting",
        "forest",
        "constant",
        "uniformity p",
        "seconds of each",
    )
    run.table("Held-out CRPS", "data", *header)
    for name, formula, data, n in cases:
        response = formula.split()[0]
        x, y = data.drop(columns=response).to_numpy(float), data[response].to_numpy(float)
        seconds, ours = timed(lambda: pq.fit(formula, data[:n]).distribution(data[n:]))  # noqa: B023
        others = [timed(lambda: own(x[:n], y[:n], x[n:])) for own in (boosting, forest)]  # noqa: B023
        found = [
            ours.quantile(LEVELS).to_numpy(),
            *(own for _, own in others),
            np.quantile(y[:n], LEVELS)[None],
        ]
        scores = (f"{crps(y[n:], own):.4g}" for own in found)
        times = ", ".join(f"{own:.2g}" for own in (seconds, others[0][0], others[1][0]))
        run.row(name, f"{n:,}", *scores, stats.kstest(ours.cdf(y[n:]), "uniform").pvalue, times)


if __name__ == "__main__":
    main()
