"""Censored fits against Kaplan-Meier's curve, linear programming and simulated truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from scipy import optimize, stats

import plaqr_formula as pq
from plaqr_formula.backends import Backend, fit_freely
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.problem import BEYOND


def study(seed, n=300, columns=3):
    """About 40% are censored, and sooner where x0 is high."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    data["g"], data["z"] = rng.choice(["a", "b", "c"], n), rng.random(n)
    time = data["x0"] - data["x1"] + rng.normal(size=n)
    end = rng.normal(0.7, 1.5, n) - 0.5 * data["x0"]
    return data.assign(t=np.minimum(time, end), dead=time <= end, w=rng.integers(1, 4, n))


def kaplan_meier_quantile(data, tau):
    seen = stats.CensoredData.right_censored(data["t"], ~data["dead"])
    cdf = stats.ecdf(seen).cdf
    return cdf.quantiles[np.searchsorted(cdf.probabilities, tau)]


@pytest.mark.parametrize("digits", [8, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_factor_gives_each_levels_kaplan_meier_quantiles(seed, digits):
    data, taus = study(seed).round(digits), [0.113, 0.317, 0.509]
    with quiet():
        fit = pq.fit("Surv(t, dead) ~ g", data, tau=taus)
        weighted = pq.fit("Surv(t, dead) ~ 1", data, tau=taus, weights="w")
    for level, rows in data.groupby("g"):
        found = fit.predict(pd.DataFrame({"g": [level]}))[0]
        np.testing.assert_allclose(found, kaplan_meier_quantile(rows, taus), atol=1e-9)
    repeated = data.loc[data.index.repeat(data["w"])]
    np.testing.assert_allclose(weighted.coef()[:, 0], kaplan_meier_quantile(repeated, taus))


def test_slopes_are_unbiased_where_censoring_depends_on_a_covariate():
    fit = pq.fit("Surv(t, dead) ~ x0 + x1", study(0, 4000), tau=[0.2, 0.5])
    np.testing.assert_allclose(fit.coef(), [[-0.84, 1, -1], [0, 1, -1]], atol=0.07)


def test_left_censoring_is_the_mirror_image():
    data = study(1)
    right = pq.fit("Surv(t, dead) ~ x0 + s(z) | tau=[0.2,0.45]", data)
    left = pq.fit("Surv(-t, event=dead, type=left) ~ x0 + s(z) | tau=[0.55,0.8]", data)
    np.testing.assert_allclose(left.residuals()[:, ::-1], -right.residuals(), atol=1e-8)


def test_without_censored_rows_the_fit_is_the_ordinary_one():
    data = study(2).assign(dead=True)
    censored, plain = (pq.fit(f"{y} ~ lin(x*)", data) for y in ("Surv(t, dead)", "t"))
    np.testing.assert_array_equal(censored.coef(), plain.coef())


@pytest.mark.parametrize(
    "model",
    [
        "x0 + x1 + s(z)",
        "lin(x*) | penalty=lasso, lam=0.05",
        "lin(x*) | penalty=enet, lam=0.05",
        "lin(x*) | penalty=lasso, lam=0.05, group=l2",
        "lin(x*) | penalty=lasso, lam=0.05, backend=cvxpy",
        "x0 + s(z, shape=increasing) | noncrossing=true",
    ],
)
def test_cvxpy_states_the_problem_that_is_solved(model):
    model = pq.Model(f"Surv(t, dead) ~ {model}", study(3, 120), tau=[0.25, 0.4])
    stated = model.to_cvxpy(0.05 if "lam" in model.formula else 0).solve(solver="CLARABEL")
    assert model.fit().best["objective"].sum() == pytest.approx(stated, rel=1e-6)


def test_a_fit_that_runs_away_is_marked_and_keeps_its_other_coefficients():
    data = study(4)
    problem = pq.Model("Surv(t, dead) ~ x0 + x1 | tau=0.4", data)._design.problem
    lower, upper = (bound[0] for bound in problem.dual_bounds)
    is_rare = (lower > 0) & (np.arange(len(lower)) < 40)
    x = np.column_stack([problem.x.take(), is_rare])
    with_rare = replace(problem, x=DenseColumns(x))
    found = fit_freely(with_rare, Backend())
    assert found.status == (BEYOND,)
    rest, bounds = ~is_rare, np.column_stack([lower, upper])[~is_rare]
    dual = optimize.linprog(-problem.y[rest], A_eq=x[rest, :3].T, b_eq=np.zeros(3), bounds=bounds)
    loss = problem.losses(found.residual)[0, rest] @ problem.w[rest]
    assert loss == pytest.approx(-dual.fun, abs=1e-3)


def test_candidates_are_selected_and_the_path_stops_before_it_runs_away():
    fit = pq.fit("Surv(t, dead) ~ lin(x*) + s(z) | tau=0.4", study(5, 150, 200))
    assert fit.selected() == {0.4: ["x0", "x1"]}
    assert BEYOND not in fit.path["status"]
    assert 0.25 < fit.best["loss"] < 0.5  # that of the uncensored noise is 0.39


@pytest.mark.parametrize(
    ("event", "coded"),
    [
        ("e", lambda dead: dead * 1.0),
        ("e", lambda dead: dead + 1),
        ("e", lambda dead: dead.astype("boolean")),
        ("e", lambda dead: (dead * 1).astype(str).astype("category")),
        ("e", lambda dead: dead.map({True: "1:DECEASED", False: "0:LIVING"})),
        ("e == 2", lambda dead: dead * 2),
        ('e != "alive"', lambda dead: dead.map({True: "dead", False: "alive"})),
    ],
)
def test_codings_of_the_event(event, coded):
    data = study(6)[["t", "dead", "x0"]]
    expected = pq.fit("Surv(t, dead) ~ x0", data[1:]).coef()
    data = data.assign(e=coded(data["dead"]).where(data.index > 0)).drop(columns="dead")
    with pytest.warns(pq.PlaqrWarning, match="Missing values"):
        np.testing.assert_array_equal(pq.fit(f"Surv(t, {event}) ~ .", data).coef(), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(t, w) ~ x0", "Say which value is the event"),
        ("Surv(t, g) ~ x0", "Say which value is the event"),
        ("Surv(t, z > 2) ~ x0", "no event"),
        ("Surv(t) ~ x0", "a time and an event"),
        ("Surv(z, t, dead) ~ x0", "late entry"),
        ("Surv(t, dead, type=interval) ~ x0", "right"),
        ("log(Surv(t, dead)) ~ x0", "whole response"),
        ("Surv(t, dead) ~ x0 | loss=squared", "Surv"),
        ("Surv(t, dead & (t < -1)) ~ x0 | tau=0.7", "does not reach tau=0.7"),
    ],
)
def test_what_is_refused(formula, message):
    with pytest.raises(pq.PlaqrError, match=message):
        pq.fit(formula, study(7))


def test_a_tau_past_the_follow_up_is_left_out_and_the_highest_is_named():
    data = study(8)
    data = data.assign(dead=data["dead"] & (data["t"] < 0), t=data["t"].clip(upper=0))
    seen = stats.ecdf(stats.CensoredData.right_censored(data["t"], ~data["dead"]))
    highest = np.floor(100 * seen.cdf.probabilities[-1]) / 100
    with pytest.warns(pq.PlaqrWarning, match=f"tau=0.8.* can be had is {highest:g}\\."):
        model = pq.Model("Surv(t, dead) ~ x0 | tau=[0.2,0.8]", data)
    alone = pq.fit("Surv(t, dead) ~ x0 | tau=0.2", data)
    np.testing.assert_array_equal(model.fit().coef().sel(tau=[0.2]), alone.coef())


def test_a_level_without_events_is_named():
    data = study(9).assign(dead=lambda d: d["dead"] & (d["g"] != "c"))
    with pytest.raises(pq.PlaqrError, match="'g' have too few events"):
        pq.fit("Surv(t, dead) ~ x0 + g | tau=0.2", data)


def test_mistakes_in_entering_censored_rows_are_not_silent():
    data = study(10)
    limited = data.assign(t=data["x1"].clip(lower=-0.5), dead=data["x1"] > -0.5)
    with pytest.warns(pq.PlaqrWarning, match="add type=left"):
        pq.Model("Surv(t, dead) ~ x0", limited)
    with pytest.raises(pq.PlaqrError, match="Enter the detection limit"):
        pq.Model("Surv(t, dead, type=left) ~ x0", limited.assign(t=limited["t"][limited["dead"]]))
    with pytest.warns(pq.PlaqrWarning, match="is 1 in every row"):
        pq.Model("Surv(t, dead) ~ x0", data.assign(dead=1))
    with pytest.raises(pq.PlaqrError, match="1 and 0, as in the training data"):
        pq.fit("Surv(t, dead) ~ x0", data).score(data.assign(dead=data["dead"] + 1))
