"""What worked at release a4261aa works still, and gives the same answers."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq

from .programs import PROGRAMS, SAVED, from_a_file, plain, refitted
from .record import signatures

pytestmark = pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")

FOLDER = Path(__file__).parent / "a4261aa"
RECORDED = json.loads((FOLDER / "answers.json").read_text(encoding="utf-8"))

# An interior-point solver's answers move in their sixth digit with its version.
INTERIOR_POINT = re.compile("enet|l2|CLARABEL")

# Answers that were wrong at that release, each with the reason. They must now differ.
CORRECTED = {
    **{
        f"{program}/best/criterion": "with 10 candidates, tqbic charged less than BIC"
        for program in (
            "other_options/penalty=none",
            "other_options/weights=w, lam=0.08",
            "other_options/lam=0.08, backend=simplex, n_jobs=2, progress=false",
            "other_options/lam=0.08, backend=cvxpy",
            "other_options/lam=0.08, backend=auto, solver=CLARABEL, na=raise",
            "other_options/drop/0",
            "other_options/drop_columns/0",
            "other_options/median/0",
            "cvxpy_and_constraints/constrained",
        )
    },
    "auto.nc/printed": "the structure had a line for each dummy of a factor",
    "misread_arithmetic.nc/refit": "y - u was fitted as y, and s(z - x1) as s(z)",
    "misread_arithmetic.nc/warnings": "loading it now says that the arithmetic was dropped",
    "misread_booleans.nc/refit": "a sum of conditions was a logical or, and is now a count",
}


def differences(now, then, where):
    """Yield the places where an answer has changed. A result may gain variables and lines."""
    if isinstance(then, dict) and isinstance(now, dict) and then.keys() <= now.keys():
        for key, value in then.items():
            yield from differences(now[key], value, f"{where}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for at, pair in enumerate(zip(now, then, strict=True)):
            yield from differences(*pair, f"{where}/{at}")
    elif isinstance(then, str) and isinstance(now, str) and "\n" in then:
        lines = iter(now.splitlines())
        if not all(line in lines for line in then.splitlines()):
            yield f"{where}: was\n{then}\nand is\n{now}"
    elif now != (nearly(then, where) if isinstance(then, float) else then):
        yield f"{where}: was {then!r}, and is {now!r}"


def check(answers, name):
    changes = list(differences(plain(answers), RECORDED[name], name))
    corrected = tuple(place for place in CORRECTED if place.startswith(name + "/"))
    assert [change for change in changes if not change.startswith(corrected)] == []
    assert all(any(change.startswith(place) for change in changes) for place in corrected)


def nearly(number, where):
    tolerance = 1e-4 if INTERIOR_POINT.search(where) else 1e-7
    return pytest.approx(number, rel=tolerance, abs=tolerance / 100)


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return pd.read_csv(FOLDER / "simulated.csv")


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.__name__)
def test_a_program_gives_the_same_answers(program, data):
    check(program(data), program.__name__)


@pytest.mark.parametrize("name", [f"{kind}.nc" for kind in SAVED])
def test_a_version_1_file_loads_predicts_summarizes_and_refits(name, data):
    fit = pq.load(FOLDER / name)
    check({**from_a_file(fit, data), **refitted(fit, data)}, name)


@pytest.mark.parametrize("name", [f"{kind}.nc" for kind in SAVED])
def test_a_version_1_file_survives_being_saved_again(name, data):
    fit = pq.load(FOLDER / name)
    fit.save("again.nc")
    again = plain(from_a_file(pq.load("again.nc"), data))
    assert again == plain(from_a_file(fit, data))


def test_a_misread_fit_says_so_and_is_not_mixed_with_refits(data):
    with pytest.warns(pq.PlaqrWarning, match="dropped the arithmetic in 'y - u', 'z - x1'"):
        fit = pq.load(FOLDER / "misread_arithmetic.nc")
    with pytest.raises(pq.PlaqrError, match="update"):
        fit.partitions(2)
    by_hand = data.assign(y=data["y"] - data["u"], z=data["z"] - data["x1"])
    assert fit.update().best["loss"] == pq.fit("y ~ x0 + s(z, df=3)", by_hand).best["loss"]
    with pytest.warns(pq.PlaqrWarning, match="logical or"):
        pq.load(FOLDER / "misread_booleans.nc").predict(data)


def test_every_call_still_takes_its_arguments():
    now = signatures()
    for name, then in RECORDED["signatures"].items():
        positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in then), name
        added = [parameter for parameter in now[name] if parameter not in then]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


def test_the_comparison_notices_a_change():
    then = {"a": [1.0, None], "text": "one\ntwo"}
    assert not list(differences({"a": [1.0, None], "text": "one\nnew\ntwo", "b": 0}, then, ""))
    for change in ({"a": [1.000001, None]}, {"a": [1.0, 0.0]}, {"a": [1.0]}, {"text": "two\none"}):
        assert len(list(differences({**then, **change}, then, ""))) == 1


@pytest.mark.parametrize(
    ("seed", "tau", "released"),
    [
        (0, 0.75, [0.781154, -0.062214, 0.088487, -0.159029, 1.213412, 0.355919]),
        (1, 0.75, [0.52921, -0.032395, -0.60766, -0.161439, 0.964476, 0.562503, 0.0086]),
        (2, 0.75, [0.514258, 0.224196, 0.057894, 0.364536, 0.816454, 0.556045]),
        (3, 0.5, [0.019647, -0.068936, -0.117147, -0.202019, 1.297708, 0.493466, 0.11274]),
    ],
)
def test_of_several_optima_the_released_one_is_found(seed, tau, released):
    # Each of these ends at another optimum if the simplex takes its pivots in another order.
    rng = np.random.default_rng(seed)
    n = int(rng.choice([40, 100, 200]))
    data = {
        "a": rng.choice(list("abcd"), n),
        "b": rng.integers(0, 2, n),
        "c": rng.integers(0, 3, n),
    }
    if seed % 2:
        data["x"] = rng.normal(size=n)
    data["y"] = data["b"] + data["c"] / 2 + rng.normal(size=n)
    np.testing.assert_allclose(pq.fit("y ~ .", data, tau=tau).coef()[0], released, atol=1e-6)
