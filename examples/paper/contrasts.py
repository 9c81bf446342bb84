"""Measure how often the intervals of contrast() cover, on simulated data with confounding.

    python examples/paper/contrasts.py --runs 200

The truth is the average over each run's own rows. ``bias`` and ``error`` are the mean and the mean
size of the estimate's miss, in its standard errors. ``plain`` is the simplest rival's coverage.
"""

import numpy as np
import pandas as pd
from running import parser_for, run
from scipy import special

import plaqr_formula as pq

TAUS = [0.25, 0.5]
CURVES = "y ~ treated + s(age, by=C(treated), smooth=true)"


def rows(rng, n, clusters=None):
    """Return rows whose treated are older, with a curve for each group, and each row's effect."""
    unit = np.arange(n) if clusters is None else np.arange(n) % clusters
    age = rng.uniform(-1, 1, n)
    if clusters is not None:  # a cluster is treated as a whole, and shares some of its age
        age = 0.6 * rng.uniform(-1, 1, clusters)[unit] + 0.4 * age
    typical = (np.bincount(unit, age) / np.bincount(unit))[: unit.max() + 1]
    treated = (rng.random(len(typical)) < special.expit(2 * typical))[unit].astype(int)
    noise = rng.normal(size=n)
    if clusters is not None:
        noise = np.sqrt(0.7) * noise + np.sqrt(0.3) * rng.normal(size=clusters)[unit]
    y = 2 * np.sin(3 * age) + treated * effect(age) + noise
    return pd.DataFrame({"y": y, "age": age, "treated": treated, "unit": unit})


def effect(age):
    return 1 + age + np.cos(3 * age)


def judged(found, truth):
    miss = ((found["estimate"] - truth) / found["se"]).squeeze("contrast")
    covers = covered(found, truth).squeeze("contrast")
    each = {f"covers at {tau}": covers.sel(tau=tau).item() for tau in TAUS}
    return {**each, "bias": miss.mean().item(), "error": abs(miss).mean().item()}


def covered(found, truth):
    return (found["lower"] <= truth) & (truth <= found["upper"])


def curves(n, clusters, method, seed):
    data = rows(np.random.default_rng(seed), n, clusters or None)
    options = {"tau": TAUS, "cluster": "unit" if clusters else None}
    truth = effect(data["age"]).mean()
    found = pq.fit(CURVES, data, **options).contrast("treated", method=METHODS[method])
    plain = pq.fit("y ~ treated + age", data, **options).infer("ker").sel(feature="treated")
    return {**judged(found, truth), "plain": covered(plain, truth).mean().item()}


def ripples(n, method, seed):
    """Let the treatment follow a curve that is too faint for tuning to keep all of it."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(-1, 1, n)
    treated = (rng.logistic(size=n) < 2 * np.sin(6 * age)).astype(int)
    y = 0.6 * np.sin(6 * age) + treated + rng.normal(size=n)
    fit = pq.fit(CURVES, {"y": y, "age": age, "treated": treated}, tau=TAUS)
    plain = fit.infer("ker").isel(feature=1)
    found = fit.contrast("treated", method=METHODS[method])
    return {**judged(found, 1), "plain": covered(plain, 1).mean().item()}


def controls(n, p, method, seed):
    """Five of the candidates drive the treatment, and are too weak in y to be selected surely."""
    rng = np.random.default_rng(seed)
    x, age = rng.normal(size=(n, p)), rng.uniform(-1, 1, n)
    treated = (rng.random(n) < special.expit(2 * age + 0.8 * x[:, :5].sum(axis=1))).astype(int)
    y = 2 * np.sin(3 * age) + treated * effect(age) + rng.normal(size=n)
    y += 0.15 * x[:, :5].sum(axis=1) + x[:, 5:7].sum(axis=1)
    fit = pq.fit(f"{CURVES} + lin(x)", {"y": y, "x": x, "age": age, "treated": treated}, tau=TAUS)
    truth, plain = effect(age).mean(), fit.infer("ker").sel(feature="treated")
    found = fit.contrast("treated", method=METHODS[method])
    return {**judged(found, truth), "plain": covered(plain, truth).mean().item()}


def band(n, method, seed):
    """Cover the whole difference of two curves, and test it where there is none."""
    data = rows(np.random.default_rng(seed), n)
    grid = np.linspace(-0.8, 0.8, 17)
    ask = {"at": {"age": grid}, "method": METHODS[method]}
    found = pq.fit(CURVES, data).contrast("treated", **ask).squeeze()
    inside = (found["band_lower"] <= effect(grid)) & (effect(grid) <= found["band_upper"])
    data["y"] -= data["treated"] * effect(data["age"])
    null = pq.fit(CURVES, data).contrast("treated", **ask)
    return {
        "pointwise": covered(found, effect(grid)).mean().item(),
        "whole curve": inside.all().item(),
        "false alarms": null["p_anywhere"].item() < 0.05,
    }


METHODS = {"default": None, "ker": "ker", "nid": "nid"}

if __name__ == "__main__":
    parser = parser_for(
        __doc__.splitlines()[0], ["curves", "clusters", "ripples", "controls", "band"]
    )
    parser.add_argument("--runs", dest="replications", type=int, default=200)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--method", choices=list(METHODS), default="default")
    args = parser.parse_args()
    studies = {
        "curves": (curves, [(args.rows, 0, args.method)]),
        "clusters": (curves, [(args.rows, 50, args.method)]),
        "ripples": (ripples, [(args.rows, args.method)]),
        "controls": (controls, [(args.rows, 500, args.method)]),
        "band": (band, [(args.rows, args.method)]),
    }
    run(studies, args)
