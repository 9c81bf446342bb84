"""Rerun Tables 1-4 and 7 of Sherwood and Wang (2016) on simulated data, and print Markdown.

python examples/paper/replicate.py [--quick] [--jobs N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from published import PUBLISHED
from tqdm import tqdm

import plaqr_formula as pq

FORMULA = "y ~ lin(x*) + s(z1, df=3) + s(z2, df=3)"
ORACLE = "y ~ x6 + x12 + x15 + x20 + s(z1, df=3) + s(z2, df=3)"
TABLES = {
    1: ("normal", 0.5),
    2: ("t3", 0.5),
    3: ("heteroscedastic", 0.7),
    4: ("heteroscedastic", 0.9),
}
METHODS = ["Q-SCAD", "Q-MCP", "Q-LASSO", "LS-SCAD", "LS-LASSO"]
SETTINGS = ["literal", "default"]


def options_for(method, setting):
    penalty = method.split("-")[-1].lower()
    options = {"penalty": penalty}
    if setting == "literal":
        options.update(standardize=False, select="cv" if penalty == "lasso" else "qbic")
    return options


def recovery(chosen, truth):
    found, true = chosen[chosen].index, truth[truth != 0].index
    hits = len(found.intersection(true))
    return {"FV": len(found) - hits, "TV": hits, "True": float(hits == len(found) == len(true))}


def score(fit, simulation, tau):
    truth, x = simulation.coef(tau), simulation.data.filter(like="x")
    coef = fit.coef()[0].to_series()[truth.index]
    curves = fit.predict()[:, 0].to_numpy() - x @ coef
    return {
        **recovery(coef != 0, truth),
        "P": float(coef["x1"] != 0),
        "AADE": np.abs(curves - (simulation.quantile(tau) - x @ truth)).mean(),
        "MSE": ((coef - truth) ** 2).sum(),
    }


def single_quantiles(error, p, seed):
    simulation = pq.datasets.simulate(300, p, error=error, seed=seed)
    for method in METHODS:
        for setting in SETTINGS:
            options, fit = options_for(method, setting), None
            for table, (design, tau) in TABLES.items():
                if design != error:
                    continue
                if method.startswith("Q"):
                    fit = pq.fit(FORMULA, simulation.data, tau=tau, **options)
                elif fit is None:  # one mean fit serves both heteroscedastic tables
                    fit = pq.fit(FORMULA, simulation.data, loss="squared", **options)
                yield (table, p, method, setting), score(fit, simulation, tau)


def several_quantiles(error, p, seed):
    simulation = pq.datasets.simulate(300, p, error=error, seed=seed)
    data, truth, taus = simulation.data, simulation.coef(), [0.5, 0.7, 0.9]
    fits = {
        (method, setting): pq.fit(
            FORMULA, data, tau=taus, group="group" in method, **options_for(method, setting)
        )
        for method in ("Q-group-SCAD", "Q-ind-SCAD")
        for setting in SETTINGS
    }
    fits["Q-oracle", "literal"] = pq.fit(ORACLE, data, tau=taus)
    for key, fit in fits.items():
        coef = fit.coef().to_pandas().reindex(columns=truth.index, fill_value=0.0)
        error = ((coef - truth) ** 2).sum(axis=1).mean()
        yield (7, p, *key), {**recovery((coef != 0).any(), truth), "L2 error": error}


def replicate(study, *arguments):
    with warnings.catch_warnings(action="ignore", category=pq.PlaqrWarning):
        return list(study(*arguments))


def print_tables(results):
    runs = {}
    for key, scores in results:
        runs.setdefault(key, []).append(scores)
    for table in sorted({key[0] for key in runs}):
        own = {key: pd.DataFrame(rows) for key, rows in runs.items() if key[0] == table}
        columns = list(next(iter(own.values())))
        error, tau = TABLES.get(table, ("t3", "0.5, 0.7, 0.9"))
        print(f"### Table {table}: {error} errors, tau = {tau}\n")
        print("| p | method | source | " + " | ".join(columns) + " |")
        print("| --- " * (3 + len(columns)) + "|")
        for (_, p, method, setting), frame in own.items():
            if setting == "literal" and (printed := PUBLISHED.get((table, p, method))):
                print(f"| {p} | {method} | paper | {' | '.join(f'{v:.2f}' for v in printed)} |")
            cells = (f"{frame[c].mean():.2f} ({frame[c].sem():.2f})" for c in columns)
            print(f"| {p} | {method} | {setting} | {' | '.join(cells)} |")
        print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 replications at the least p")
    parser.add_argument("--replications", type=int, help="100 by default")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    args = parser.parse_args()
    sizes = 1 if args.quick else 3
    errors = dict.fromkeys(error for error, _ in TABLES.values())
    studies = [(single_quantiles, e, p) for e in errors for p in (100, 300, 600)[:sizes]]
    studies += [(several_quantiles, "t3", p) for p in (300, 600)[:sizes]]
    seeds = range(args.replications or (3 if args.quick else 100))
    calls = [delayed(replicate)(*study, seed) for study in studies for seed in seeds]
    batches = Parallel(args.jobs, return_as="generator")(calls)
    print_tables(row for rows in tqdm(batches, total=len(calls), disable=None) for row in rows)


if __name__ == "__main__":
    main()
