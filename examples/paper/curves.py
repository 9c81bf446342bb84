"""Measure, on simulated data, the test of a default spline and the inference on penalized curves.

python examples/paper/curves.py [STUDY ...] [--replications N] [--jobs N]
"""

import itertools

import numpy as np
from replicate import TABLES, score
from running import parser_for, run
from scipy import stats

import plaqr_formula as pq

ERRORS = {"normal": stats.norm(), "t3": stats.t(3), "skewed": stats.expon()}
SHAPES = {
    "cubic": lambda z: 6 * z**3 - 6 * z**2,
    "wave": lambda z: 1.5 * np.sin(2 * np.pi * z),
    "peak": lambda z: 3 * np.exp(-(((z - 0.4) / 0.1) ** 2)),
    "flat": lambda z: 0 * z,
}


def sample(shape, errors, n, seed):
    """Return data, and a function that gives the true quantile of y less x at some z."""
    rng = np.random.default_rng(seed)
    label, law = np.arange(n) // 10, ERRORS.get(errors, stats.norm())
    z, x, noise = rng.uniform(size=n), rng.normal(size=n), law.rvs(n, random_state=rng)
    if errors == "clustered":  # z and half of the noise belong to the cluster
        z, noise = z[label], (noise + rng.normal(size=n)[label]) / np.sqrt(2)

    def spread(z):
        return 0.3 + 1.7 * z if errors == "unequal" else 1 + 0 * z

    y = SHAPES[shape](z) + x + spread(z) * noise
    data = {"z": z, "x": x, "id": label, "y": y.round() if errors == "tied" else y}
    return data, lambda z, tau: SHAPES[shape](z) + spread(z) * law.ppf(tau)


def fit_of(terms, data, errors, tau):
    return pq.fit(
        f"y ~ x + {terms}", data, tau=tau, cluster="id" if errors == "clustered" else None
    )


def corrections(shape, errors, n, seed):
    """How often a plain s() is made flexible. Under the cubic it need never be."""
    data = sample(shape, errors, n, seed)[0]
    taus = {"median": 0.5, "0.9": 0.9, "three": [0.1, 0.5, 0.9]}
    return {
        name: "flexible" in repr(fit_of("s(z)", data, errors, tau)) for name, tau in taus.items()
    }


def bands(shape, errors, n, tau, smooth, seed):
    """Return the share of the curve that its band covers, and whether the slope is covered."""
    data, truth = sample(shape, errors, n, seed)
    fit, at = fit_of(f"s(z, smooth={smooth})", data, errors, tau), np.linspace(0.02, 0.98, 49)
    band, slope = fit.smooth("z", at, 0.95).isel(tau=0), fit.infer().sel(tau=tau, feature="x")
    curve = truth(at, tau) - truth(data["z"], tau).mean()
    return {
        "curve": ((band["lower"] <= curve) & (curve <= band["upper"])).mean().item(),
        "slope": (slope["lower"] <= 1 <= slope["upper"]).item(),
    }


def nothing(errors, tau, seed):
    """How often a curve that is truly flat, or the same at two taus, is called otherwise."""
    fit = fit_of("s(z, smooth=true)", sample("flat", errors, 200, seed)[0], errors, tau)
    both = fit_of("s(z, smooth=true)", sample("wave", errors, 200, seed)[0], errors, [0.25, tau])
    return {
        "term": fit.test_terms()["p_value"].sel(term="s(z)").item() < 0.05,
        "equal": both.test_equal_slopes()["p_value"].sel(feature="s(z)").item() < 0.05,
        "check": both.check()["p_value"].sel(tau=tau, variable="z").item() < 0.05,
    }


def intercepts(levels, size, tau, seed):
    """Under re(): coverage within and between levels, and a scan's false discoveries."""
    rng = np.random.default_rng(seed)
    label, effect = np.repeat(np.arange(levels), size), rng.normal(size=levels)
    within, between = rng.normal(size=(len(label), 11)), rng.normal(size=(levels, 11))[label]
    y = within[:, 0] + between[:, 0] + effect[label] + rng.normal(size=len(label))
    data = {"y": y, "id": label, "a": within[:, 0], "b": between[:, 0]}
    data["noise"] = np.hstack([within[:, 1:], between[:, 1:]])
    fit = pq.fit("y ~ a + b + re(id)", data, tau=tau)
    found, own = fit.infer().isel(tau=0), fit.smooth("id", level=0.95).isel(tau=0)
    covered = (found["lower"] <= 1) & (found["upper"] >= 1)
    model = pq.Model("y ~ a + b + re(id) + lin(noise) | nlam=30", data, tau=tau)
    return {
        "within": covered.sel(feature="a").item(),
        "between": covered.sel(feature="b").item(),
        "levels": ((own["lower"] <= effect) & (effect <= own["upper"])).mean().item(),
        "scan": (model.scan()["p_adjusted"] <= 0.05).any().item(),
        "default": model.fit().best["n_selected"].item() > 0,
    }


def paper(error, tau, seed):
    """Exact recovery, and the mean absolute error of the curves, on the paper's design."""
    simulation, found = pq.datasets.simulate(300, 600, error=error, seed=seed), {}
    for name, settings in {"cubic": ", df=3", "plain": "", "smooth": ", smooth=true"}.items():
        fit = pq.fit(f"y ~ lin(x*) + s(z1{settings}) + s(z2{settings})", simulation.data, tau=tau)
        scores, at = score(fit, simulation, tau), simulation.data
        miss = sum(
            fit.smooth(z, at[z])["effect"][0].to_numpy() - simulation.curve(z, at[z])
            for z in ("z1", "z2")
        )
        found |= {f"{name} {key}": scores[key] for key in ("True", "AADE")}
        found[f"{name} curves"] = np.abs(miss - miss.mean()).mean()
    return found


KINDS = ("normal", "t3", "skewed", "unequal", "tied", "clustered")
STUDIES = {
    "corrections": (
        corrections,
        [*itertools.product(["cubic"], KINDS, [80, 400]), ("peak", "normal", 80)],
    ),
    "bands": (
        bands,
        [
            *itertools.product(
                ["wave", "peak"], ["normal", "unequal"], [300], [0.5, 0.9], ["true"]
            ),
            *itertools.product(["wave"], ["t3", "skewed", "clustered"], [300], [0.9], ["true"]),
            *itertools.product(["peak"], ["unequal"], [300], [0.5, 0.9], ["tv"]),
        ],
    ),
    "nothing": (nothing, [("normal", 0.5), ("skewed", 0.9), ("clustered", 0.5)]),
    "intercepts": (intercepts, [(30, 10, 0.5), (30, 10, 0.9), (160, 4, 0.5), (160, 4, 0.9)]),
    "paper": (paper, list(TABLES.values())),
}

if __name__ == "__main__":
    run(STUDIES, parser_for(__doc__, STUDIES).parse_args())
