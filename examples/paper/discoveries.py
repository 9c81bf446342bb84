"""Measure, on simulated data, how often the tests admit a false feature and find the true ones.

python examples/paper/discoveries.py [STUDY ...] [--replications N] [--jobs N] [--genes FILE]
"""

import itertools

import numpy as np
from replicate import TABLES
from running import parser_for, run
from scipy import special

import plaqr_formula as pq

RESPONSES = ("normal", "t3", "lognormal", "count")
SIZES = ((60, 5), (1000, 5), (60, 5000), (130, 500), (200, 500), (1000, 100))
TAUS = (0.1, 0.5, 0.9)


def noise(kind, n, rng):
    if kind == "count":
        return 1.0 * rng.poisson(3, n)
    if kind == "t3":
        return rng.standard_t(3, n)
    return rng.lognormal(size=n) if kind == "lognormal" else rng.normal(size=n)


def columns(kind, n, p, rng, genes=None):
    if kind == "genes":  # real columns, in random rows
        return genes[np.ix_(rng.permutation(len(genes))[:n], rng.permutation(genes.shape[1])[:p])]
    if kind == "rare":  # genotypes 0, 1 and 2, with allele frequencies from 1% to 10%
        return 1.0 * rng.binomial(2, rng.uniform(0.01, 0.1, p), (n, p))
    return rng.lognormal(size=(n, p)) if kind == "skewed" else rng.normal(size=(n, p))


def any_false(fit, true=()):
    return any(set(names) - set(true) for names in fit.selected().values())


def pure_noise(response, kind, n, p, tau, genes, seed):
    rng = np.random.default_rng([seed, n, p])
    data = {"x": columns(kind, n, p, rng, genes), "y": noise(response, n, rng)}
    model = pq.Model("y ~ lin(x)", data, tau=tau, seed=seed)
    scan, fit = model.scan(), model.fit()
    return {
        "scan": bool((scan["p_adjusted"] <= 0.05).any()),
        "q_value": bool((scan["q_value"] <= 0.05).any()),
        "score": any_false(fit.update(select="score")),
        "default": any_false(fit),
    }


def beside_signals(response, kind, tau, seed):
    rng = np.random.default_rng(seed)
    x = columns(kind, 200, 300, rng)
    x[:, :3] = rng.normal(size=(200, 3))
    error = noise(response, 200, rng)
    if response == "unequal spread":  # it follows a true column, and so do the useless ones
        x[:, 3:] = 0.6 * x[:, [0]] + 0.8 * x[:, 3:]
        error = np.exp(0.6 * x[:, 0]) * (error - special.ndtri(tau))
    data = {"x": x, "y": x[:, :3].sum(axis=1) * error.std() * 1.5 + error}
    fit, true = (
        pq.fit("y ~ lin(x) | select=score", data, tau=tau, seed=seed),
        ["x[0]", "x[1]", "x[2]"],
    )
    return {"score": any_false(fit, true), "found": len(set(true) & set(fit.selected()[tau])) / 3}


def clustered(kind, clusters, tau, strength, seed):
    """Clusters of unequal sizes shift the response. Half the columns are constant within them."""
    rng = np.random.default_rng(seed)
    label = np.repeat(np.arange(clusters), rng.integers(2, 11, clusters))
    x = columns(kind, len(label), 200, rng)
    x[:, ::2] = columns(kind, clusters, 100, rng)[label]
    shared = rng.normal(size=clusters)[label]
    if kind == "nested":  # each cluster holds people of 5 rows, who share columns and errors
        label = np.repeat(label, 5)
        x, shared = (np.repeat(a, 5, axis=0) for a in (x, shared + 2 * rng.normal(size=len(x))))
    x[:, 1] = rng.normal(size=len(label))
    y = strength * x[:, 1] + shared + rng.normal(size=len(label))
    data, true = {"x": x, "y": y, "id": label}, ["x[1]"] if strength else []
    fit = pq.fit("y ~ lin(x) | cluster=id", data, tau=tau, seed=seed)
    score = fit.update(select="score")
    result = {"score": any_false(score, true)}
    result["score without cluster="] = any_false(score.update(cluster=None), true)
    if strength:
        result["found"] = true[0] in score.selected()[tau]
        passes = fit.scan()["p_adjusted"][0].drop_sel(feature=true) <= 0.05
        return {**result, "the default's scan": bool(passes.any())}
    return {**result, "default": any_false(fit)}


def recovery(error, tau, seed):
    simulation = pq.datasets.simulate(300, 600, error=error, seed=seed)
    fit = pq.fit("y ~ lin(x*) + s(z1, df=3) + s(z2, df=3)", simulation.data, tau=tau)
    truth, score = simulation.coef(tau), fit.update(select="score")
    true = list(truth.index[truth != 0])
    return {
        "score": score.selected()[tau] == true,
        "score admits a false one": any_false(score, true),
        "default": fit.selected()[tau] == true,
        "default is empty": not fit.selected()[tau],
    }


def debiased(response, tau, seed):
    """Neighbouring columns have a correlation of 0.5, so a missed one biases the others."""
    rng = np.random.default_rng(seed)
    x = pq.datasets.simulate(300, 201, seed=seed).data.filter(like="x").to_numpy()[:, 1:]
    beta = np.zeros(200)
    beta[[2, 3, 5, 10, 11]] = 1.0, 0.3, 1.0, 0.3, 0.2
    fit = pq.fit("y ~ lin(x)", {"x": x, "y": x @ beta + noise(response, 300, rng)}, tau=tau)
    cases = {"zero": 4, "zero beside weak ones": 12, "near the threshold": 10, "large": 2}
    found = fit.infer("debiased", features=[f"x[{j}]" for j in cases.values()]).isel(tau=0)
    true = beta[list(cases.values())]
    return dict(
        zip(cases, ((found["lower"] <= true) & (true <= found["upper"])).values, strict=True)
    )


def check(design, n, tau, seed):
    rng = np.random.default_rng(seed)
    x, z, label = rng.normal(size=n), rng.uniform(0, 1, n), np.arange(n) // 5
    error = noise(design if design in RESPONSES else "normal", n, rng)
    if design == "unequal spread":
        error *= 0.2 + 3 * z
    if design == "clustered":
        error, z = error + rng.normal(size=n)[label], z[label]
    signal = 0 if design == "count" else x + z**3
    data = {"x": x, "z": z, "id": label, "y": signal + error}
    fit = pq.fit(
        "y ~ x + s(z, df=3)", data, tau=tau, cluster="id" if design == "clustered" else None
    )
    return dict((fit.check()["p_value"][0] < 0.05).to_series())


def studies(genes):
    """Return each study's function, with the settings of each of its rows."""
    noise_rows = []
    kinds = ["normal", "skewed", "rare"] + ([] if genes is None else ["genes"])
    # Every response meets every kind of column at every tau. The sizes take turns.
    for at, (response, kind, tau) in enumerate(itertools.product(RESPONSES, kinds, TAUS)):
        n, p = SIZES[(at + at // len(SIZES)) % len(SIZES)]
        if kind == "genes":
            n, p = min(n, len(genes)), min(p, genes.shape[1])
        noise_rows.append((response, kind, n, p, tau, genes if kind == "genes" else None))
    pairs = [("normal", "normal"), ("t3", "rare"), ("lognormal", "skewed"), ("count", "normal")]
    pairs.append(("unequal spread", "normal"))
    designs = [*RESPONSES, "unequal spread", "clustered"]
    return {
        "noise": (pure_noise, noise_rows),
        "signals": (beside_signals, [(*pair, tau) for pair in pairs for tau in (0.5, 0.9)]),
        "clusters": (
            clustered,
            [
                (kind, clusters, tau, strength)
                for kind, clusters in (("normal", 30), ("skewed", 60))
                for tau in (0.5, 0.9)
                for strength in (0, 1.5)
            ]
            + [("nested", 5, 0.5, 0), ("nested", 20, 0.5, 0)],
        ),
        "recovery": (recovery, list(TABLES.values())),
        "debiased": (
            debiased,
            [("normal", 0.5), ("t3", 0.5), ("normal", 0.9), ("lognormal", 0.25)],
        ),
        "check": (check, [(d, n, tau) for d in designs for n, tau in ((130, 0.5), (400, 0.9))]),
    }


def read_genes(path):
    if not path:
        return None
    table = pq.read_table(path).select_dtypes("number").dropna(axis=1, how="all")
    return table.fillna(table.median()).to_numpy()


def main():
    parser = parser_for(__doc__, studies(None))
    parser.add_argument("--genes", help="a table whose numeric columns stand in as real genes")
    args = parser.parse_args()
    run(studies(read_genes(args.genes)), args)


if __name__ == "__main__":
    main()
