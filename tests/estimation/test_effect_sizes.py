"""The effects and standard errors of a scan. All the data is simulated."""

import numpy as np
import pytest
from conftest import quiet
from scipy import optimize, stats

import plaqr_formula as pq

N, P = 600, 40
RNG = np.random.default_rng(0)
X, AGE, NOISE = 10.0 * RNG.binomial(2, 0.3, (N, P)), RNG.normal(size=N), RNG.normal(size=N)


def scan(y, formula="y ~ age + lin(x)", x=X, **options):
    data = {"y": y, "x": x, "age": AGE, "family": np.arange(N) // 6}
    with quiet():
        return pq.Model(formula, data, **options).scan()


def by_linprog(y, column, tau, w):
    x = np.column_stack([np.ones(N), AGE, X[:, column]])
    bounds = np.column_stack([(tau - 1) * w, tau * w])
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(3), bounds=bounds).eqlin.marginals[2]


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("w", [np.ones(N), 1.0 + np.arange(N) % 4])
def test_effects_small_and_large_are_near_those_of_a_refit(tau, w):
    y = 100 * (AGE + 0.15 * X[:, 0] + NOISE)
    found = scan(y, tau=tau, weights=w).sel(tau=tau)
    misses = (found["estimate"] - [by_linprog(y, j, tau, w) for j in range(P)]) / found["se"]
    assert abs(misses[0]) < 0.7
    assert np.sqrt(np.mean(misses**2)) < 0.5


def test_under_least_squares_they_are_those_of_the_regression():
    y = AGE + 0.02 * X[:, 0] + NOISE
    found = scan(y, "y ~ lin(x)", loss="squared").isel(tau=0)
    lines = [stats.linregress(column, y) for column in X.T]
    np.testing.assert_allclose(found["estimate"], [line.slope for line in lines], rtol=1e-7)
    np.testing.assert_allclose(found["se"], [line.stderr for line in lines], rtol=0.12)


def test_a_selected_feature_has_its_effect_given_the_others():
    y = AGE + 0.1 * X[:, 0] - 0.1 * X[:, 1] + NOISE
    fit = pq.fit("y ~ age + lin(x) | select=score", {"y": y, "x": X, "age": AGE})
    found = fit.scan().isel(tau=0, feature=[0, 1])
    assert (abs(found["estimate"] - fit.coef().isel(tau=0, feature=[2, 3])) < found["se"]).all()


def test_a_factor_or_a_constant_has_no_single_effect():
    x = X.copy()
    x[:, 1] = 1.0
    found = scan(NOISE, "y ~ lin(x, C(family % 3))", x).isel(tau=0)
    has_none = np.isnan(found["estimate"]).to_numpy()
    assert np.flatnonzero(has_none).tolist() == [1, *range(P, len(has_none))]
    assert (np.isnan(found["se"]) == has_none).all()


def test_they_are_withheld_beside_intercepts_for_small_groups():
    y = NOISE + np.repeat(NOISE[::6], 6)
    assert np.isnan(scan(y, "y ~ lin(x) + re(family)")["estimate"]).all()
    assert np.isfinite(scan(y, "y ~ lin(x) + re(family // 20)")["estimate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["skewed", "rounded", "spread", "clusters"])
def test_intervals_cover(case):
    taus, effects, covers = np.array([0.1, 0.5, 0.9]), np.zeros((3, 8)), []
    options = {"cluster": "family"} if case == "clusters" else {}
    effects[:, 0] = 0.08 + (case == "spread") * 0.05 * stats.norm.ppf(taus)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x, noise = 10.0 * rng.binomial(2, 0.3, (N, 8)), rng.normal(size=N)
        if case == "clusters":
            x[:, 4:] = np.repeat(x[::6, 4:], 6, axis=0)
            noise += np.repeat(rng.normal(size=N // 6), 6)
        noise = {"skewed": np.exp(noise), "spread": noise * (1 + 0.05 * x[:, 0])}.get(case, noise)
        y = 0.08 * x[:, 0] + noise
        y = np.round(y, 1) if case == "rounded" else y
        found = scan(y, "y ~ lin(x)", x, tau=taus, plan="quick", **options)
        covers.append(abs(found["estimate"] - effects) < 1.96 * found["se"])
    covers = np.array(covers)
    assert covers[:, :, 0].mean() > 0.9
    assert 0.92 < covers[:, :, 1:].mean() < 0.98
