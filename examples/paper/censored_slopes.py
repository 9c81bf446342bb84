"""Measure censored fits beside crq (Portnoy) in R's quantreg, and their intervals and their time.

python examples/paper/censored_slopes.py [STUDY ...] [--runs N] [--draws N] [--data FOLDER]

The studies are slopes, hard and sizes, on simulated data, and real. That needs a folder with
gbsg.csv and pbc.csv from R's survival. Without Rscript, crq is left out.
"""

import argparse
import io
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
from running import quietly

import plaqr_formula as pq

MODEL = "Surv(t, dead) ~ x + z"
REAL = {
    "gbsg": "Surv(log(rfstime), status) ~ age + meno + size + grade + nodes + pgr + er + hormon",
    "pbc": "Surv(log(time), status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)",
}
TAUS = [0.1, 0.25, 0.4]
CRQ = """suppressMessages({library(quantreg); library(survival)})
d <- read.csv(file("stdin"))
fit <- function(d) crq(%s, data = d, method = "Portnoy")
"""


def simulated(seed, share, depends, n=300, kind="independent"):
    """Both slopes are 1. About a ``share`` is censored: sooner at high x, if that ``depends``."""
    rng, unit = np.random.default_rng(seed), np.arange(n) // 5
    x, z, noise = rng.normal(size=(3, n))
    if kind == "clustered":
        x, noise = ((v + rng.normal(size=n)[unit]) / 2**0.5 for v in (x, noise))
    if kind == "serial":
        x, noise = (pd.Series(v).ewm(alpha=0.4).mean().to_numpy() * 2 for v in (x, noise))
    y, end = x + (z > 0) + noise, rng.uniform(-3, 3, n) - 0.5 * depends * x
    end += np.quantile(y - end, 1 - share)
    if kind == "short":  # the study ends soon after the median of z = 1, and x is narrow
        x, y, end = x / 10, y - 0.9 * x, np.minimum(rng.uniform(-1, 6, n), 1.2)
    columns = {"t": np.minimum(y, end), "dead": (y <= end) * 1, "x": x, "z": (z > 0) * 1}
    return pd.DataFrame({**columns, "unit": unit, "day": np.arange(n)})


def in_r(formula, code, data):
    """Return the table that some R ``code`` prints of ``data``, or None without R."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", CRQ % formula + f"write.csv({code}, row.names = FALSE)"]
    done = subprocess.run(
        command, input=data.to_csv(index=False), capture_output=True, text=True, check=True
    )
    return pd.read_csv(io.StringIO(done.stdout)).to_numpy()


def intervals(data, draws, options):
    """Return the (3, slope) estimates and ends at the median, which are NaN where there is none."""
    try:
        found = pq.fit(MODEL, data, **options).infer(draws=draws).sel(feature=["x", "z"])
    except pq.PlaqrError:
        return np.full((3, 2), np.nan)
    return found[["estimate", "lower", "upper"]].to_array().to_numpy()[:, 0]


def covered(samples, draws, **options):
    found = np.array([quietly(intervals, data, draws, options) for data in samples])
    estimate, lower, upper = found.swapaxes(0, 1)
    is_given = np.isfinite(lower)
    share = ((lower < 1) & (upper > 1))[is_given].mean()
    return estimate, f"coverage {share:.3f}, no interval {1 - is_given.mean():.3f}"


def slopes(args):
    for share, depends in [(0.3, False), (0.3, True), (0.5, False), (0.5, True)]:
        samples = [simulated(seed, share, depends) for seed in range(args.runs)]
        ours, text = covered(samples, args.draws)
        stacked = pd.concat(data.assign(run=run) for run, data in enumerate(samples))
        code = "t(sapply(split(d, d$run), function(d) coef(fit(d), c(0.4, 0.5))[-1, 2]))"
        if (theirs := in_r(MODEL, code, stacked)) is not None:
            both = np.isfinite(ours + theirs)
            errors = [np.sqrt(np.mean((found[both] - 1) ** 2)) for found in (ours, theirs)]
            text += ", error {:.4f}, crq's {:.4f}, ratio {:.3f}".format(*errors, np.divide(*errors))
        print(f"slopes: {share:.0%} censored, depends={depends} | {text}", flush=True)


def hard(args):
    kinds = {"short": {}, "clustered": {"cluster": "unit"}, "serial": {"time": "day"}}
    for kind, options in kinds.items():
        samples = [simulated(seed, 0.4, True, kind=kind) for seed in range(args.runs)]
        print(f"hard: {kind} | {covered(samples, args.draws, **options)[1]}", flush=True)


def milliseconds(formula, data, repeats, **options):
    """Return the median CPU time of a whole fit, after a first one."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        quietly(lambda: pq.fit(formula, data, **options))
        times.append(time.process_time() - start)
    return 1000 * np.median(times[1:])


def sizes(args):
    for n in args.rows:
        data = simulated(0, 0.3, True, n)
        ours, plain = (milliseconds(model, data, 7) for model in (MODEL, "t ~ x + z"))
        print(f"sizes: n={n} | {ours:.0f} ms, uncensored {plain:.0f} ms, ratio {ours / plain:.1f}")


def real(args):
    for name, formula in REAL.items() if args.data else ():
        data = pd.read_csv(args.data / f"{name}.csv")
        data = data.dropna(subset=data.columns.intersection(["protime"]))
        found = quietly(lambda: pq.fit(formula, data, tau=TAUS).infer())  # noqa: B023
        text = f"{milliseconds(formula, data, 21, tau=TAUS):.0f} ms"
        call = f"coef(fit(d), c{tuple(TAUS)})"
        if (theirs := in_r(formula, call, data)) is not None:
            apart = np.abs((found["estimate"] - theirs.T) / found["se"]).to_numpy()
            timed = f"replicate(22, sum(system.time(for (k in 1:5) {call})[1:2]) / 5)"
            taken = 1000 * np.median(in_r(formula, timed, data)[1:])
            text += (
                f", crq {taken:.0f} ms; {(apart <= 0.5).sum()} of {apart.size} within half an "
                f"error, median {np.median(apart):.2f}, at most {apart.max():.2f}"
            )
        print(f"real: {name} | {text}", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (slopes, hard, sizes, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--rows", type=int, nargs="+", default=[300, 5000, 50_000])
    parser.add_argument("--data", type=Path)
    args = parser.parse_args()
    for name in args.study or studies:
        studies[name](args)
