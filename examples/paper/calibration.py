"""Measure, on simulated data, how often intervals cover and auto() finds the structure.

python examples/paper/calibration.py [--replications N] [--jobs N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from replicate import FORMULA, TABLES

import plaqr_formula as pq


def coverage(error, tau, seed):
    """Return, for each method, the share of selected true variables that are covered."""
    simulation = pq.datasets.simulate(300, 100, error=error, seed=seed)
    fit, truth = pq.fit(FORMULA, simulation.data, tau=tau), simulation.coef(tau)
    shares = {}
    for method in ("boot", "nid", "ker", "split"):
        found = (
            fit.infer(method)
            .sel(tau=tau)
            .to_dataframe()
            .join(truth[truth != 0].rename("true"), how="inner")
        )
        shares[method] = found["true"].between(found["lower"], found["upper"]).mean()
    return shares


def prediction(seed):
    data = pq.datasets.simulate(1300, 100, error="heteroscedastic", seed=seed).data
    band = pq.fit(FORMULA, data[:300], tau=[0.1, 0.9]).predict_interval(data[300:], level=0.8)
    return {"covered": data["y"][300:].between(band["lower"].values, band["upper"].values).mean()}


def structure(strength, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((400, 20))
    signal = 2 * x[:, 0] - 2 * x[:, 1] + np.sin(2 * np.pi * x[:, 2]) + 8 * (x[:, 3] - 0.5) ** 2
    fit = pq.fit("y ~ auto(x)", {"x": x, "y": strength * signal + rng.standard_t(3, 400)})
    truth = ["linear"] * 2 + ["nonlinear"] * 2 + ["absent"] * 16
    return {"all 20 right": fit.structure().values[0].tolist() == truth}


def quietly(study, *arguments):
    with warnings.catch_warnings(action="ignore", category=pq.PlaqrWarning):
        return study(*arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    args = parser.parse_args()
    studies = [(coverage, *design) for design in TABLES.values()]
    for study, *settings in [*studies, (prediction,), (structure, 1.0), (structure, 0.5)]:
        calls = (delayed(quietly)(study, *settings, seed) for seed in range(args.replications))
        runs = pd.DataFrame(Parallel(args.jobs)(calls), dtype=float)
        figures = (f"{name} {runs[name].mean():.3f} ({runs[name].sem():.3f})" for name in runs)
        print(study.__name__, *settings, "|", ", ".join(figures), flush=True)


if __name__ == "__main__":
    main()
