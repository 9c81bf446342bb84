"""Coverage, false discoveries and power among rows that depend in time, with and without time=.

All data are simulated. The columns named "plain" leave time= out.
"""

import numpy as np
from running import parser_for, run
from scipy import signal, stats

import plaqr_formula as pq

N, TAUS, CANDIDATES = 1000, [0.1, 0.5], 60


def series(rng, rho, *shape):
    """Return stationary AR(1) series of variance one, along the first axis."""
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=0)


def by_tau(name, values):
    return {f"{name}{tau}": value for tau, value in zip(TAUS, np.asarray(values), strict=True)}


def covers(fit, **how):
    found = fit.infer(**how).sel(feature="x")
    return (found["lower"] <= 1) & (found["upper"] >= 1)


def slope(rho, seed):
    rng = np.random.default_rng(seed)
    x, noise = series(rng, rho, N, 2).T
    data = {"y": x + noise, "x": x, "day": np.arange(N)}
    fit, plain = (pq.fit("y ~ x", data, tau=TAUS, time=time) for time in ("day", None))
    return {
        **by_tau("boot", covers(fit)),
        **by_tau("ker", covers(fit, method="ker")),
        **by_tau("plain", covers(plain, method="ker")),
        "block": fit.check().attrs["block"],
    }


def _panel(rng, shared, columns):
    """Forty firms over sixty periods, each with a lasting level and AR(1) shocks of its own."""
    day, firm = np.indices((60, 40)).reshape(2, -1)
    values = [
        rng.normal(size=40)[firm] / 2
        + series(rng, 0.5, 60, 40).ravel()
        + shared * series(rng, 0.5, 60)[day]
        for _ in range(columns)
    ]
    return day, firm, np.array(values)


def panel(shared, seed):
    day, firm, (x, noise) = _panel(np.random.default_rng(seed), shared, 2)
    data = {"y": x + noise, "x": x, "day": day, "firm": firm}
    fit, plain = (pq.fit("y ~ x", data, tau=TAUS, cluster="firm", time=t) for t in ("day", None))
    return by_tau("ker", covers(fit, method="ker")) | by_tau("plain", covers(plain, method="ker"))


def _candidates(rng, rho, mix):
    persistence = {"same": [rho], "mixed": [0, 0.5, 0.8, 0.95]}[mix]
    x = np.column_stack([series(rng, r, N) for r in np.resize(persistence, CANDIDATES)])
    return {"x": x, "y": series(rng, rho, N), "day": np.arange(N)}


def _passing(data, **options):
    return pq.Model("y ~ lin(x)", data, tau=TAUS, **options).scan()["p_adjusted"] <= 0.05


def scan(rho, mix, seed):
    """Whether any candidate passes, though none has an effect."""
    data = _candidates(np.random.default_rng(seed), rho, mix)
    return by_tau("any", _passing(data, time="day").any("feature"))


def power(rho, seed):
    """Whether the third candidate passes with an effect of 0.3, and whether any other does."""
    data, found = _candidates(np.random.default_rng(seed), rho, "mixed"), {}
    data["y"] += 0.3 * data["x"][:, 2]
    for name, time in ("", "day"), ("plain_", None):
        passes = _passing(data, time=time).to_numpy()
        found |= by_tau(f"{name}found", passes[:, 2])
        found |= by_tau(f"{name}other", np.delete(passes, 2, axis=1).any(axis=1))
    return found


def shortcut(kind, seed):
    """Whether any candidate passes without shuffles, as on large data: in a series, or a panel."""
    rng = np.random.default_rng(seed)
    data, cluster = _candidates(rng, 0.8, "mixed"), None
    if kind == "panel":
        day, cluster, values = _panel(rng, 0.7, 21)
        data = {"y": values[0], "x": values[1:].T, "day": day}
    return by_tau("any", _passing(data, time="day", cluster=cluster, plan="quick").any("feature"))


def selection(rho, select, seed):
    """Whether a rule selects anything from pure noise."""
    data, found = _candidates(np.random.default_rng(seed), rho, "mixed"), {}
    for name, time in ("any", "day"), ("plain", None):
        coef = pq.fit("y ~ lin(x)", data, tau=TAUS, time=time, select=select).coef()
        found |= by_tau(name, (coef.drop_sel(feature="Intercept") != 0).any("feature"))
    return found


def check(rho, seed):
    """Whether check() rejects a right model along x, at 5%."""
    x, noise = series(np.random.default_rng(seed), rho, N, 2).T
    data, found = {"y": x + noise, "x": x, "day": np.arange(N)}, {}
    for name, time in ("rejects", "day"), ("plain", None):
        p_value = pq.fit("y ~ x", data, tau=TAUS, time=time).check()["p_value"]
        found |= by_tau(name, p_value.sel(variable="x") <= 0.05)
    return found


def band(rho, seed):
    """Count the places on a grid where the intervals of a tuned curve hold the true quantile."""
    x, noise = series(np.random.default_rng(seed), rho, N, 2).T
    data, grid = {"y": np.sin(x) + noise, "x": x, "day": np.arange(N)}, np.linspace(-2, 2, 9)
    truth, found = np.add.outer(np.sin(grid), stats.norm.ppf(TAUS)), {}
    for name, time in ("ker", "day"), ("plain", None):
        fit = pq.fit("y ~ s(x, smooth=true)", data, tau=TAUS, time=time)
        ends = fit.confidence({"x": grid}, method="ker")
        found |= by_tau(name, ((ends["lower"] <= truth) & (ends["upper"] >= truth)).mean("obs"))
    return found


STUDIES = {
    "slope": (slope, [(0.0,), (0.5,), (0.8,)]),
    "panel": (panel, [(0.0,), (0.7,)]),
    "scan": (scan, [(0.0, "mixed"), (0.5, "same"), (0.8, "same"), (0.8, "mixed")]),
    "power": (power, [(0.8,)]),
    "shortcut": (shortcut, [("series",), ("panel",)]),
    "selection": (selection, [(0.8, "tqbic"), (0.8, "score")]),
    "check": (check, [(0.0,), (0.8,)]),
    "band": (band, [(0.8,)]),
}

if __name__ == "__main__":
    run(STUDIES, parser_for(__doc__, STUDIES).parse_args())
