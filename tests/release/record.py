"""Record a release: python -m release.record NAME, from tests/, with that release installed.

A folder that has been recorded is never written again.
"""

import contextlib
import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import plaqr_formula as pq
from plaqr_formula.sklearn import PlaqrRegressor

from .programs import PROGRAMS, SAVED, fit_of_kind, from_a_file, plain, refitted

WITHOUT_DATA = ("scad", "by")


def simulated(n=151, p=30):
    """No tau times n is whole, and the columns are continuous, so each optimum is unique."""
    rng = np.random.default_rng(2016)
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j}" for j in range(p)])
    data["z"], data["u"], data["bent"] = rng.uniform(0.01, 1, n), *rng.normal(size=(2, n))
    data["g"], data["w"] = rng.choice(list("abc"), n), rng.integers(1, 4, n)
    data["fold"], data["id"] = np.arange(n) % 4, np.arange(n) // 3
    data["gap"] = (data["x0"] + rng.normal(size=n)).mask(data.index % 25 == 2)
    signal = 2 * data["x0"] - 1.5 * data["x1"] + np.sin(3 * data["z"]) + (data["g"] == "c")
    signal += 0.6 * data["bent"] + 0.5 * data["bent"] ** 2
    return data.assign(y=signal + 0.5 * rng.normal(size=n)).round(5)


def signatures():
    """Return each public callable's parameters, as (name, kind, default)."""
    fit = pq.fit("y ~ x0", simulated())
    owners = {"pq": pq, "datasets": pq.datasets, "Fit": pq.Fit, "Model": pq.Model}
    owners |= {"plot": type(fit.plot), "Summary": type(fit.summary())}
    owners |= {"Comparison": type(pq.compare({"a": fit}, 2)), "Simulation": pq.datasets.Simulation}
    members = {
        f"{prefix}.{name}": getattr(owner, name)
        for prefix, owner in owners.items()
        for name in getattr(owner, "__all__", vars(owner))
        if not name.startswith("_")
    }
    members |= {
        f"Regressor.{m}": getattr(PlaqrRegressor, m) for m in ("__init__", "fit", "predict")
    }
    members["Model.__init__"] = pq.Model.__init__
    return {
        name: [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]
        if inspect.isfunction(member)
        else []
        for name, member in members.items()
    }


def record(folder):
    folder.mkdir()
    simulated().to_csv(folder / "simulated.csv", index=False)
    data = pd.read_csv(folder / "simulated.csv")
    answers = {"signatures": signatures()}
    for program in PROGRAMS:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            answers[program.__name__] = plain(program(data.copy()))
    for kind in SAVED:
        path = folder / f"{kind}.nc"
        fit_of_kind(kind, data).save(path, data=kind not in WITHOUT_DATA)
        loaded = pq.load(path)
        answers[path.name] = plain({**from_a_file(loaded, data), **refitted(loaded, data)})
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in answers.items())
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pq.PlaqrWarning)
    record(Path(__file__).resolve().parent / sys.argv[1])
