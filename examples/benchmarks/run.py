"""Time plaqr_formula beside its peers on simulated data, on one thread, and print Markdown.

python examples/benchmarks/run.py [--quick] [--natality FILE] [--curves FOLDER] [--ames FILE]
"""

import os

# Set before numpy loads, and inherited by R.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import peers
from peers import timed

import plaqr_formula as pq

PAPER = "y ~ lin(x*) + s(z1) + s(z2)"
STUDY = "bw ~ lin(genes*{}) + s(age) | tau=[0.1,0.3,0.5]"
BIRTHS = (
    "weight ~ black + married + boy + smoke + cigsper + C(visit) + C(ed)"
    " + {0}(momage, df=5) + {0}(mwtgain, df=5)"
)


def table(title, *header):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|", flush=True)


def row(*cells):
    shown = (f"{cell:.3g}" if isinstance(cell, float) else cell for cell in cells)
    print(f"| {' | '.join(shown)} |", flush=True)


def race(title, fit, x, y, tau, lams, rivals):
    """Compare times, and objectives recomputed here from each rival's coefficients."""
    table(title, "solver", "seconds", "times ours", "objective above ours, relative")
    ours, result = timed(fit, 5)
    best = result.path["objective"].to_numpy()[0]
    row(f"plaqr_formula (duality gap {float(result.path['gap'].max()):.0e})", ours, 1.0, "")
    for name, (solve, stride) in rivals.items():
        some = slice(stride // 2, None, stride)
        try:
            seconds, coef = solve(x, y, tau, lams[some])
        except ImportError as error:
            row(name, f"skipped: {error}", "", "")
            continue
        residual = y - coef[:, :1] - coef[:, 1:] @ x.T
        objective = (residual * np.where(residual < 0, tau - 1, tau)).mean(axis=1)
        objective += lams[some] * np.abs(coef[:, 1:]).sum(axis=1)
        seconds *= len(lams) / len(coef)
        if stride > 1:
            name += f", from every {stride}th lambda"
        row(name, seconds, seconds / ours, f"{(objective / best[some] - 1).max():.0e}")


def lasso_path(quick):
    data = pq.datasets.simulate(300, 600).data
    x = data.filter(like="x")
    x = (x - x.mean()) / x.std(ddof=0)  # so that every solver is given the same problem
    data = x.assign(y=data["y"])
    fit = partial(pq.fit, "y ~ lin(x*) | penalty=lasso, select=qbic", data)
    lams = float(fit().path["lam"][0]) * np.geomspace(1, 0.1, 100)
    rivals = {
        "scikit-learn": (peers.scikit_learn, 25 if quick else 1),
        "asgl": (peers.asgl, 50 if quick else 10),
        "quantreg rq.fit.lasso": (partial(peers.in_r, "lasso"), 50 if quick else 10),
        "conquer (smoothed)": (partial(peers.in_r, "conquer"), 1),
    }
    arrays = x.to_numpy(), data["y"].to_numpy()
    race(
        "Lasso path: n=300, p=600, 100 lambdas", partial(fit, lam=lams), *arrays, 0.5, lams, rivals
    )


def tied_births(n=50_000):
    rng = np.random.default_rng(0)
    flags = {"black": 0.16, "married": 0.7, "boy": 0.51, "smoke": 0.13}
    data = pd.DataFrame(
        {name: (rng.random(n) < share).astype(int) for name, share in flags.items()}
    )
    data["cigsper"] = data["smoke"] * rng.integers(1, 21, n)
    data["visit"], data["ed"] = rng.integers(0, 4, (2, n))
    data["momage"], data["mwtgain"] = np.round(rng.normal(0, [[6], [13]], (2, n)))
    grams = 3300 + 100 * data["boy"] - 200 * data["smoke"] + 8 * data["mwtgain"]
    return data.assign(weight=28 * np.round((grams + 450 * rng.standard_t(6, n)) / 28))


def many_rows(path):
    data = tied_births() if path is None else pq.read_table(path)
    x = formulaic.model_matrix(BIRTHS.format("bs"), data).rhs.to_numpy()[:, 1:]
    rivals = {
        "quantreg fn": (partial(peers.in_r, "fn"), 1),
        "quantreg pfn": (partial(peers.in_r, "pfn"), 1),
        "statsmodels": (peers.statsmodels, 1),
    }
    title = f"No penalty: {len(data):,} tied rows ({'natality' if path else 'simulated'}), tau=0.1"
    fit = partial(pq.fit, BIRTHS.format("s"), data, tau=0.1)
    race(title, fit, x, data["weight"].to_numpy(dtype=float), 0.1, np.zeros(1), rivals)


def scikit_learn_unit():
    """Return the seconds of one scikit-learn fit at n=300, p=600, or NaN if it is absent."""
    data = pq.datasets.simulate(300, 600).data
    one = partial(peers.scikit_learn, data.filter(like="x").to_numpy(), data["y"], 0.5, [0.1])
    try:
        return timed(one, 5)[0]
    except ImportError:
        return float("nan")


def cross_validation(quick):
    table("Five-fold cross-validation", "work", "seconds", "conquer", "ours over conquer's")
    cases = [("enet", 300, 600), ("scad", 300, 600), ("lasso", 2000, 1000), ("lasso", 20_000, 200)]
    for penalty, n, p in cases[: 2 if quick else None]:
        data = pq.datasets.simulate(n, p).data
        fit = partial(pq.fit, "y ~ lin(x*) | select=cv", data, penalty=penalty)
        ours, name = timed(fit, 3)[0], f"{penalty}, n={n:,}, p={p:,}"
        arrays = data.filter(like="x").to_numpy(), data["y"].to_numpy()
        try:
            theirs = peers.in_r(f"cv_{penalty}", *arrays, 0.5, [0.0])[0]
            row(name, ours, theirs, ours / theirs)
        except ImportError as error:
            row(name, ours, f"skipped: {error}", "")


def other_penalties(unit, quick):
    table("Other penalties and terms", "work", "seconds", "single scikit-learn fits")
    data, rng = pq.datasets.simulate(300, 600).data, np.random.default_rng(0)
    three, label = {"tau": [0.1, 0.3, 0.5]}, np.repeat(np.arange(595), 7)
    sets = {"groups": {"set": {f"x{j + 1}": j // 5 for j in range(600)}}}
    panel = {"id": label, "y": rng.normal(size=595)[label] + rng.normal(size=len(label))}
    beside = {f"x{j}": rng.normal(size=len(label)) for j in range(3)}
    beside |= {"id": label, "y": 2 * rng.normal(size=595)[label] + beside["x0"] + panel["y"]}
    wide, across = pq.datasets.birthweight(120, 19_000), "y ~ lin(x*) | group=l2, select=tqbic"
    cases = {
        "lasso, group=l2, three taus, n=300, p=600": (across, data, {"penalty": "lasso", **three}),
        "ridge with CV, three taus, n=120, p=19,000": (
            "bw ~ lin(genes*) | penalty=ridge",
            wide,
            three,
        ),
        "SCAD, group=l2, three taus, n=300, p=600": (across, data, three),
        "SCAD in groups of 5, n=300, p=600": ("y ~ lin(x*, groups=set)", data, sets),
        "sgl with CV in the same groups": ("y ~ lin(x*, groups=set) | penalty=sgl", data, sets),
        "SCAD on a factor of 595 levels, n=4,165": ("y ~ lin(C(id))", panel, {}),
        "a stronger factor, beside three covariates": ("y ~ x0 + x1 + x2 + lin(C(id))", beside, {}),
    }
    for name, (formula, frame, options) in list(cases.items())[: 2 if quick else None]:
        seconds = timed(partial(pq.fit, formula, frame, **options), 3)[0]
        row(name, seconds, seconds / unit)


def houses(path, unit):
    table("Every column of the Ames houses", "work", "seconds", "single scikit-learn fits")
    data = pd.read_csv(path, keep_default_na=False)  # "None" is a level
    for formula in ("Sale_Price ~ auto(.)", "log(Sale_Price) ~ auto(.)"):
        seconds = timed(partial(pq.fit, formula, data))[0]
        row(f"`{formula}`", seconds, seconds / unit)


def curves(folder, unit):
    """Score and time one curve for each variable of some tables with the columns y and fold."""
    taus, header = np.array([0.1, 0.5, 0.9]), ("data", "term", "held-out loss at each tau")
    table("Curves at tau = 0.1, 0.5 and 0.9", *header, "seconds", "single scikit-learn fits")
    for path in sorted(Path(folder).glob("*.csv*")):
        data = pq.read_table(path)
        for term in ("s({}, smooth=true)", "s({})"):
            right = " + ".join(term.format(name) for name in data if name not in ("y", "fold"))
            fit, loss = partial(pq.fit, f"y ~ {right}", tau=taus), np.zeros(3)
            for fold, test in data.groupby("fold"):
                predicted = fit(data[data["fold"] != fold]).predict(test).to_numpy()
                residual = test[["y"]].to_numpy() - predicted
                loss += (residual * (taus - (residual < 0))).sum(axis=0) / len(data)
            seconds, losses = timed(partial(fit, data), 5)[0], ", ".join(f"{x:.5g}" for x in loss)
            row(path.name.split(".")[0], term.format("z"), losses, seconds, seconds / unit)


def whole_fits(unit, quick):
    table("Whole SCAD fits", "work", "seconds", "single scikit-learn fits", "times the first row")
    data, study = pq.datasets.simulate(300, 600).data, pq.datasets.birthweight(64, 24_539)
    five = {"tau": [0.1, 0.3, 0.5, 0.7, 0.9], "noncrossing": True}
    cases = {
        "n=300, p=600": (PAPER, data, {}),
        "the same with smooth=true": (re.sub(r"(z\d)", r"\1, smooth=true", PAPER), data, {}),
        "ten times the columns": (PAPER, pq.datasets.simulate(300, 6000).data, {}),
        "ten times the rows": (PAPER, pq.datasets.simulate(3000, 600).data, {}),
        "n=64, p=24,539, three taus": (STUDY.format(""), study, {}),
        "the same with screen=200": (STUDY.format(", screen=200"), study, {}),
        "n=300, p=600, five non-crossing taus": (PAPER, data, five),
        "n=300, p=600, backend=cvxpy": (PAPER, data, {"backend": "cvxpy"}),
    }
    pq.fit("y ~ lin(x*, screen=5) | backend=cvxpy, lam=0.1", data)  # loads CVXPY and the kernels
    first = None
    for name, (formula, frame, options) in list(cases.items())[: 2 if quick else None]:
        seconds = timed(partial(pq.fit, formula, frame, **options), 3)[0]
        first = first or seconds
        row(name, seconds, seconds / unit, seconds / first)
    row(
        "one scikit-learn fit, n=300, p=600",
        "skipped: not installed" if unit != unit else unit,
        "",
        "",
    )


def reports_and_files(path):
    table("Reports and files", "work", "seconds", "pandas")
    three, births = {"tau": [0.1, 0.5, 0.9]}, tied_births() if path is None else pq.read_table(path)
    fits = {
        "n=132, p=3,600": pq.fit(STUDY.format(""), pq.datasets.birthweight(132, 3600), **three),
        "50,000 births": pq.fit(BIRTHS.format("s"), births, **three),
    }
    values = np.random.default_rng(0).normal(8, 2, (20_000, 500))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "file")
        for name, fit in fits.items():
            row(f"a report at three taus, {name}", timed(partial(fit.report, file))[0], "")
        pd.DataFrame(values.round(4)).add_prefix("S").to_csv(file, sep="\t")
        readers = partial(pq.read_table, file), partial(pd.read_csv, file, sep="\t")
        row("reading 20,000 x 500 numbers of 4 decimals", *(timed(own, 3)[0] for own in readers))


def fresh_processes():
    table("Fresh processes", "work", "seconds", "data, MB", "peak memory, MB")
    script = (
        "import re, sys, time, plaqr_formula as pq\n"
        "data = pq.datasets.birthweight(int(sys.argv[1]), int(sys.argv[2]))\n"
        "start = time.perf_counter(); pq.fit(sys.argv[3], data)\n"
        # getrusage would report this process's peak, which a child inherits.
        "peak = re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read()).group(1)\n"
        "print(time.perf_counter() - start, data.size * 8e-6, int(peak) * 1024e-6)"
    )
    cases = {
        "first fit ever, which compiles": (100, 100, "bw ~ lin(genes*)"),
        "first fit of a later process": (100, 100, "bw ~ lin(genes*)"),
        "first elastic net, which compiles its kernel": (
            100,
            100,
            "bw ~ lin(genes*) | penalty=enet",
        ),
        "first group norm, which compiles the interior point": (
            100,
            100,
            "bw ~ lin(genes*) | penalty=lasso, group=l2, select=tqbic, tau=[0.3,0.5]",
        ),
        "n=64, p=24,539, screen=200, which compiles screening": (
            64,
            24_539,
            STUDY.format(", screen=200"),
        ),
    }
    with tempfile.TemporaryDirectory() as cache:
        for name, arguments in cases.items():
            command = [sys.executable, "-W", "ignore", "-c", script, *map(str, arguments)]
            output = subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache})
            seconds, *sizes = map(float, output.split())
            row(name, seconds, *(f"{size:,.0f}" for size in sizes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer lambdas and cases")
    parser.add_argument("--natality", help="the 1997 US natality sample, beside a simulation of it")
    parser.add_argument("--curves", help="a folder of tables with y, fold and variables to smooth")
    parser.add_argument("--ames", help="the Ames houses as CSV, as R's modeldata has them")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    blas, is_reference = peers.r_blas()
    print(f"R's BLAS: {blas or 'R is not installed'}")
    if is_reference:
        print(
            "\n**Warning:** that looks like the reference BLAS, which makes R several times slower "
            "than it need be. Install a tuned one, such as Debian's libopenblas0-pthread."
        )
    lasso_path(args.quick)
    for path in dict.fromkeys([None, args.natality]):
        many_rows(path)
    cross_validation(args.quick)
    unit = scikit_learn_unit()
    other_penalties(unit, args.quick)
    if args.ames:
        houses(args.ames, unit)
    if args.curves:
        curves(args.curves, unit)
    whole_fits(unit, args.quick)
    if not args.quick:
        reports_and_files(args.natality)
    if not args.quick and sys.platform == "linux":
        fresh_processes()


if __name__ == "__main__":
    main()
