"""Set what random splits and splits in time promise against what later rows bring.

Without --demand, the series are simulated. With it, the file is a CSV of elecdaily from R's fpp2:
Victoria's daily use of electricity in 2014 (Hyndman and Athanasopoulos 2018).
"""

import numpy as np
import pandas as pd
from running import parser_for, quietly, run
from scipy import signal

import plaqr_formula as pq

AHEAD = 28


def forecast(formula, past, future):
    fit, found = pq.fit(formula, past, tau=[0.05, 0.1, 0.9]), {}
    for name, each in {"random": fit, "in time": fit.update(time="day")}.items():
        band = each.predict_interval(future, 0.8)
        found[f"loss {name}"] = float(each.update(tau=0.05).partitions(6, AHEAD).loss_mean[0])
        found[f"inside {name}"] = future.y.between(band.lower.values, band.upper.values).mean()
    return {"loss later": float(fit.score(future).loss[0]), **found}


def simulated(formula, correlation, seed):
    rng = np.random.default_rng(seed)
    x, noise = signal.lfilter([1], [1, -correlation], rng.normal(size=(2, 600 + AHEAD)))[:, 100:]
    data = pd.DataFrame({"day": np.arange(len(x)), "x": x, "y": x + noise})
    return forecast(formula, data[:-AHEAD], data[-AHEAD:])


def demand(path):
    data = pd.read_csv(path).assign(day=pd.date_range("2014-01-01", "2014-12-31"))
    data["y"] = np.log(data["Demand"])
    for formula in ("y ~ WorkDay + s(Temperature)", "y ~ WorkDay + s(Temperature) + s(day)"):
        origins = range(len(data) - AHEAD, 180, -14)
        found = [quietly(forecast, formula, data[:at], data[at : at + AHEAD]) for at in origins]
        print(formula, pd.DataFrame(found).mean().round(4).to_dict())


if __name__ == "__main__":
    settings = [(formula, r) for formula in ("y ~ x", "y ~ x + s(day)") for r in (0.0, 0.9)]
    studies = {"simulated": (simulated, settings)}
    parser = parser_for(__doc__, studies)
    parser.add_argument("--demand", metavar="CSV", help="the file of elecdaily")
    args = parser.parse_args()
    demand(args.demand) if args.demand else run(studies, args)
