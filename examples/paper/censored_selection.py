"""Measure, on simulated censored data, the tests' false findings and the recovery of true ones.

python examples/paper/censored_selection.py [STUDY ...] [--runs N] [--jobs N] [--genes FILE]
"""

import time

import numpy as np
from discoveries import any_false, columns, noise, read_genes
from running import parser_for, run

import plaqr_formula as pq


def censored(y, end):
    return {"t": np.minimum(y, end), "dead": y <= end}


def ends(y, share, drift, rng):
    """Return ends of follow-up that move with ``drift``, and censor about a ``share`` of y."""
    end = np.subtract(*np.quantile(y, [0.84, 0.16])) / 2 * (rng.normal(size=len(y)) + drift)
    return end + np.quantile(y - end, 1 - share)


def pure_noise(response, kind, depends, share, tau, seed):
    """Let the censoring depend on no candidate, on one, or on a batch that a third mark."""
    rng = np.random.default_rng(seed)
    x, y, drift = columns(kind, 300, 600, rng), noise(response, 300, rng), 0
    if depends == "one":
        drift = 1.5 * x[:, 0] / x[:, 0].std()
    if depends == "batch":
        drift = 4 * (rng.random(300) < 0.15)
        x[:, :200] += drift[:, None]
    data = {"x": x, **censored(y, ends(y, share, drift, rng))}
    model = pq.Model("Surv(t, dead) ~ lin(x)", data, tau=tau, seed=seed)
    scan, fit = model.scan(), model.fit()
    return {
        "scan": bool((scan["p_adjusted"] <= 0.05).any()),
        "score": any_false(fit.update(select="score")),
        "default": any_false(fit),
        "first p under 0.05": bool(scan["p_value"][0, 0] < 0.05),
    }


def recovery(error, seed):
    """Compare with as many uncensored rows as there are events, and for time with all rows."""
    simulation = pq.datasets.simulate(300, 600, error=error, seed=seed)
    rng = np.random.default_rng([seed, 1])
    data, truth, result = simulation.data, simulation.coef(0.5), {}
    data = data.assign(**censored(data["y"], ends(data["y"], 0.3, 0, rng)))
    cases = {
        "censored": ("Surv(t, dead)", data),
        "events": ("y", data[: data["dead"].sum()]),
        "all": ("y", data),
    }
    for rule, options in {"default": {}, "score": {"select": "score"}}.items():
        seconds = {}
        for name, (response, rows) in cases.items():
            start = time.process_time()
            fit = pq.fit(f"{response} ~ lin(x*) + s(z1) + s(z2)", rows, **options)
            seconds[name] = time.process_time() - start
            result[f"{rule} {name}"] = fit.selected()[0.5] == list(truth.index[truth != 0])
        result[f"{rule} time"] = seconds["censored"] / seconds["all"]
    return result


def check(end, tau, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=400), rng.random(400)
    y = x + z**3 + (0.5 + z) * rng.normal(size=400)
    last = np.quantile(y, 0.65) if end == "fixed" else ends(y, 0.4, x, rng)
    fit = pq.fit("Surv(t, dead) ~ x + s(z, df=3)", {"x": x, "z": z, **censored(y, last)}, tau=tau)
    return dict((fit.check()["p_value"][0] < 0.05).to_series())


def signals(share, genes, seed):
    """Two columns act. Without real ones, neighbours have a correlation of 0.95."""
    rng = np.random.default_rng(seed)
    if genes is None:
        x = 0.95**0.5 * rng.normal(size=(300, 40)).repeat(5, axis=1)
        x += 0.05**0.5 * rng.normal(size=x.shape)
    else:
        x = genes[rng.permutation(len(genes))[:300], rng.integers(genes.shape[1] - 200) :][:, :200]
    true = rng.choice(np.flatnonzero(x.std(axis=0)), 2, replace=False)
    beta = 0.6 / x[:, true].std(axis=0)
    y = x[:, true] @ beta + rng.normal(size=len(x))
    data = {"x": x, **censored(y, ends(y, share, 0, rng) if share else np.inf)}
    found = pq.fit("Surv(t, dead) ~ lin(x)", data, seed=seed).signals().isel(tau=0)
    signal, lower, upper = (found[name].values for name in ("signal", "lower", "upper"))
    return {
        "sets": signal.max(),
        "true sets": len(set(signal[true]) - {0}),
        "true leads": found["lead"].values[true].sum(),
        "covered effects": ((lower[true] <= beta) & (beta <= upper[true])).sum(),
    }


def studies(genes):
    """Return each study's function, with the settings of each of its rows."""
    noise_rows = [
        ("normal", "normal", "none", 0.3, 0.5),
        ("t3", "normal", "one", 0.5, 0.5),
        ("lognormal", "rare", "one", 0.5, 0.25),
        ("normal", "normal", "batch", 0.6, 0.5),
    ]
    return {
        "noise": (pure_noise, noise_rows),
        "recovery": (recovery, [("normal",), ("t3",)]),
        "check": (check, [("fixed", 0.3), ("random", 0.5)]),
        "signals": (signals, [(0.4, genes)]),
    }


def main():
    parser = parser_for(__doc__, studies(None))
    parser.add_argument("--runs", type=int, dest="replications", default=200)
    parser.add_argument("--genes", help="a table whose numeric columns stand in as real genes")
    args = parser.parse_args()
    run(studies(read_genes(args.genes)), args)


if __name__ == "__main__":
    main()
