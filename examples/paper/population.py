"""Measure, on simulated data, the bias and coverage of the effect on a population's quantile.

python examples/paper/population.py [STUDY ...] [--runs N] [--rows N] [--draws N] [--jobs N]

For each tau it prints the true effect, the average conditional effect, the bias over the standard
deviation of the estimates, the mean standard error over that deviation, and the coverage.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from running import parser_for, quietly
from scipy import special

import plaqr_formula as pq

TAUS = [0.1, 0.5, 0.9]
FORMULAS = {
    "normal": "y ~ d * x + z",
    "skewed": "y ~ d * x + z",
    "clusters": "y ~ d * x + z | cluster=id",
    "curve": "y ~ d * x + s(z)",
    "candidates": "y ~ d * x + lin(z, w) | nlam=20",
    "slope": "y ~ d * x + z",
}


def simulate(study, n, rng, d=None, shift=0.0):
    """Draw a treatment that goes with x and z, widens the noise, and helps most at a high x."""
    label = np.arange(n) // 10
    x, z, noise = rng.uniform(0, 2, n), rng.normal(size=n), rng.normal(size=n)
    chance = rng.random(n)
    if study == "clusters":
        noise = 0.8 * noise + 0.6 * rng.normal(size=n)[label]
        chance = rng.random(n)[label]
    if study == "skewed":
        noise = -np.log(special.ndtr(noise)) - 1
    d = (chance < special.expit(x - 1 + z / 2)).astype(int) if d is None else d
    x = x + shift
    centre = x + (np.sin(2 * z) if study == "curve" else z) + d * (2 * x - 1)
    return {"y": centre + (1 + d / 2) * noise, "d": d, "x": x, "z": z, "id": label}


def truth(study, rows=4_000_000):
    """Return the change in the quantiles of one large sample, from one setting to the other."""
    settings, step = [{"d": 0}, {"d": 1}], 1
    if study == "slope":
        settings, step = [{"shift": -0.05}, {"shift": 0.05}], 0.1
    ys = (simulate(study, rows, np.random.default_rng(0), **one)["y"] for one in settings)
    low, high = (np.quantile(y, TAUS) for y in ys)
    return (high - low) / step


def one_run(study, n, draws, seed):
    rng = np.random.default_rng([1, seed])
    data = simulate(study, n, rng)
    if study == "candidates":
        data["w"] = rng.normal(size=(n, 200))
    fit = pq.fit(FORMULAS[study], data, tau=TAUS, seed=seed)
    variable = "x" if study == "slope" else "d"
    found = fit.contrast(variable, population=True, draws=draws)
    found["conditional"] = fit.contrast(variable, method="ker")["estimate"]
    return found.squeeze("contrast", drop=True).to_dataframe()


def measure(study, args):
    calls = (
        delayed(quietly)(one_run, study, args.rows, args.draws, s) for s in range(args.replications)
    )
    runs = pd.concat(Parallel(args.jobs)(calls))
    for (tau, at), true in zip(runs.groupby("tau"), truth(study, args.population), strict=True):
        spread, covered = at["estimate"].std(), (at["lower"] <= true) & (true <= at["upper"])
        print(
            f"{study} {tau} | true {true:.3f}, conditional {at['conditional'].mean():.3f}, "
            f"bias/sd {(at['estimate'].mean() - true) / spread:.2f}, "
            f"se/sd {at['se'].mean() / spread:.2f}, coverage {covered.mean():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = parser_for(__doc__, FORMULAS)
    parser.add_argument("--runs", type=int, default=200, dest="replications")
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--draws", type=int, help="by default, as many as contrast() takes")
    parser.add_argument("--population", type=int, default=4_000_000, help="rows behind the truth")
    arguments = parser.parse_args()
    for name in arguments.study or FORMULAS:
        measure(name, arguments)
