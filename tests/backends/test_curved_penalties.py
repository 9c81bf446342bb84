"""Ridge terms and group norms, against cone programs written from their definitions."""

import cvxpy as cp
import numpy as np
import pytest
from conftest import make_data
from oracles import CASES, awkward_problem, rho

import plaqr_formula as pq

pytestmark = pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")
# Each has its options, its shares for the L1 norm, the groups and the ridge, and its grouping.
KINDS = {
    "enet": ({"penalty": "enet", "l1_ratio": 0.3}, (0.3, 0, 0.7), None),
    "ridge": ({"penalty": "ridge"}, (0, 0, 1), None),
    "across taus": ({"penalty": "lasso", "group": "l2"}, (0, 1, 0), "taus"),
    "enet across taus": ({"penalty": "enet", "group": "l2"}, (0, 0.5, 0.5), "taus"),
    "sgl across taus": ({"penalty": "sgl", "l1_ratio": 0.4}, (0.4, 0.6, 0), "taus"),
    "groups": ({"penalty": "lasso"}, (0, 1, 0), "columns"),
    "sgl": ({"penalty": "sgl", "l1_ratio": 0.7}, (0.7, 0.3, 0), "columns"),
    "both": ({"penalty": "lasso", "group": "l2"}, (0, 1, 0), "both"),
}


def definition(x, y, w, taus, lam, shares, grouping, labels):
    """Return the problem on the data as they are, and its variable over (tau, 1 + column)."""
    coef = cp.Variable((len(taus), x.shape[1] + 1))
    b, residual = coef[:, 1:], y[None] - coef @ np.c_[np.ones(len(y)), x].T
    tilt = np.repeat(np.array(taus)[:, None] - 0.5, len(y), axis=1)
    loss = cp.sum((cp.abs(residual) / 2 + cp.multiply(tilt, residual)) @ (w / w.sum()))
    norms = cp.sum(cp.norm(b, 2, axis=0))
    if grouping in ("columns", "both"):
        parts = [b[:, np.flatnonzero(labels == label)] for label in np.unique(labels)]
        norms = sum(
            np.sqrt(own.shape[1])
            * (cp.norm(own, "fro") if grouping == "both" else cp.sum(cp.norm(own, 2, axis=1)))
            for own in parts
        )
    terms = cp.sum(cp.abs(b)), norms, cp.sum_squares(b) / 2
    penalty = sum(share * term for share, term in zip(shares, terms, strict=True) if share)
    return cp.Problem(cp.Minimize(loss + lam * penalty)), coef


def model_of(kind, x, y, w, taus, labels, **more):
    options, _, grouping = KINDS[kind]
    term = "lin(x)"
    if grouping in ("columns", "both"):
        term = "lin(x, groups=set)"
        more["groups"] = {"set": {f"x[{j}]": label for j, label in enumerate(labels)}}
    return pq.Model(f"y ~ {term}", {"x": x, "y": y}, tau=taus, weights=w, **options, **more)


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_problems_match_the_definition(kind):
    fallbacks, cases = 0, CASES // 8
    for seed in range(cases):
        x, y, w, tau, _ = awkward_problem(seed + cases * list(KINDS).index(kind))
        labels = np.random.default_rng(seed).integers(0, 4, x.shape[1])
        taus, lams = sorted({tau, 0.3}), [0.3, 0.05, 0.004]
        options = {"lam": lams, "select": "bic", "standardize": False}
        path = model_of(kind, x, y, w, taus, labels, **options).fit().path
        lam = lams[seed % 3]
        problem, coef = definition(x, y, w, taus, lam, *KINDS[kind][1:], labels)
        best = problem.solve("CLARABEL")
        coef.value = path["coef"].sel(lam=lam).to_numpy()
        assert problem.objective.value <= best + 1e-7 * max(best, 0.1), seed
        reported = float(path["objective"].sel(lam=lam).sum())
        assert reported == pytest.approx(problem.objective.value, rel=1e-8, abs=1e-11), seed
        fallbacks += any("cvxpy" in name for name in path["backend"].to_numpy().ravel())
    print(f"{kind}: {fallbacks} of {cases} cases used CVXPY")
    assert fallbacks <= cases / 100 + (KINDS[kind][2] is not None)


@pytest.mark.parametrize("seed", [1189, 1264, 1390])
def test_exact_zeros_do_not_pull_a_dense_fit_off_its_rows(seed):
    x, y, w, tau, _ = awkward_problem(seed)
    options = {"lam": [0.3, 0.05, 0.004], "select": "bic", "standardize": False}
    path = model_of("enet across taus", x, y, w, sorted({tau, 0.3}), None, **options).fit().path
    assert (path["backend"] == "interior-point").all()
    assert (path["n_selected"] < x.shape[1]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_export_and_both_backends_agree_in_any_units(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 45)) * rng.uniform(0.5, 5, 45)
    y, labels = 40 * (x[:, 0] + rng.normal(size=30)), np.arange(45) % 9
    given = x, y, rng.uniform(1, 2, 30), [0.3, 0.6], labels
    model = model_of(kind, *given, lam=0.05)
    fit = model.fit()
    assert not any("cvxpy" in name for name in fit.best["backend"].to_numpy())
    objective = float(fit.best["objective"].sum())
    assert model.to_cvxpy().solve("CLARABEL") == pytest.approx(objective, rel=1e-6)
    other = fit.update(backend="cvxpy").best["objective"].sum()
    assert float(other) == pytest.approx(objective, rel=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "ridge"])
def test_the_grid_starts_where_the_first_column_enters(kind):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(41, 12))
    given = x, x[:, 0] + rng.normal(size=41), np.ones(41), [0.3, 0.6], np.arange(12) % 4
    fit = model_of(kind, *given, nlam=3, select="bic").fit()
    top = float(fit.path["lam"][0])
    sizes = fit.update(lam=[top, 0.995 * top]).path["n_selected"].sum("tau")
    assert sizes[0] == 0 < sizes[1]


@pytest.mark.parametrize("penalty", ["enet", "ridge"])
@pytest.mark.parametrize("columns", [8, 70])
def test_a_ridge_term_under_shapes_and_noncrossing(penalty, columns):
    formula = "y ~ lin(x*) + s(z, shape=increasing) | tau=[0.4,0.5], noncrossing=true, select=bic"
    fit = pq.fit(formula, make_data(50, columns), penalty=penalty, lam=[0.3, 0.03])
    assert (fit.path["backend"] == "simplex").all()
    general = fit.update(backend="cvxpy").path["objective"].sum("tau")
    np.testing.assert_allclose(fit.path["objective"].sum("tau"), general, rtol=1e-6)


def test_a_long_elastic_net_path_needs_no_other_engine():
    data = pq.datasets.simulate(150, 200, seed=0).data
    path = pq.fit("y ~ lin(x*) + s(z1) | penalty=enet, max_size=200, select=bic", data).path
    assert set(path["backend"].to_numpy().ravel()) == {"simplex"}
    assert path["gap"].max() < 1e-10


@pytest.mark.parametrize("columns", [10, 200])
def test_least_squares_ridge_has_its_closed_form(columns):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(40, columns)), rng.normal(size=40)
    options = {"penalty": "ridge", "loss": "squared", "standardize": False}
    best = pq.fit("y ~ lin(x)", {"x": x, "y": y}, lam=0.7, **options).best
    centred = x - x.mean(axis=0)
    solver = np.linalg.solve(centred.T @ centred / 40 + 0.7 * np.eye(columns), centred.T / 40)
    np.testing.assert_allclose(best["coef"][0, 1:], solver @ y, atol=1e-10)
    assert best["df"].item() == pytest.approx(1 + np.trace(centred @ solver))


def test_a_wide_ridge_is_optimal_on_its_own_columns():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(30, 3000)), rng.normal(size=30)
    fit = pq.fit("y ~ lin(x) | penalty=ridge, lam=200, standardize=false", {"x": x, "y": y})
    coef = fit.coef()[0].to_numpy()
    objective = rho(y - coef[0] - x @ coef[1:], 0.5).mean() + 100 * coef[1:] @ coef[1:]
    d = cp.Variable(30)
    dual = cp.Maximize(y @ d - cp.quad_form(d, cp.psd_wrap(x @ x.T)) / 400)
    bound = cp.Problem(dual, [cp.sum(d) == 0, cp.abs(d) <= 0.5 / 30]).solve("CLARABEL")
    assert objective == pytest.approx(bound, rel=1e-6)
