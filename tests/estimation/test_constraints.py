"""Constrained and cone fits against small CVXPY models written here."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from conftest import make_data
from oracles import spline
from scipy.interpolate import BSpline

import plaqr_formula as pq

XS = [f"x{j}" for j in range(12)]
LITERAL = "penalty=lasso, standardize=false, lam=0.03"


def optimum(data, taus, penalty, constraints=lambda b, c, fitted: [], names=XS, df=3):
    b, c = cp.Variable((len(taus), len(names))), cp.Variable((len(taus), df + 1))
    fitted = b @ data[names].to_numpy().T + c @ spline(data["z"], df).T
    residuals = [data["y"].to_numpy() - fitted[t] for t in range(len(taus))]
    loss = sum(
        cp.mean(cp.maximum(t * r, (t - 1) * r)) for t, r in zip(taus, residuals, strict=True)
    )
    problem = cp.Problem(cp.Minimize(loss + penalty(b)), constraints(b, c, fitted))
    return problem.solve(solver=cp.CLARABEL, canon_backend="SCIPY")


def lasso(b):
    return 0.03 * cp.sum(cp.abs(b))


def objective(fit):
    return fit.best["objective"].sum().item()


def test_noncrossing(backend):
    data, taus = make_data(60), [0.4, 0.5, 0.6]
    free = pq.fit(f"y ~ lin(x*) + s(z) | {LITERAL}", data, tau=taus, backend=backend)
    fit = free.update(noncrossing=True)
    expected = optimum(data, taus, lasso, lambda b, c, f: [f[1:] >= f[:-1]])
    assert objective(fit) == pytest.approx(expected, rel=1e-6)
    assert objective(fit) > objective(free) + 1e-5
    crossing = (free.predict().diff("tau") < -1e-7).any("tau").mean().item()
    assert f"cross in {crossing:.1%}" in repr(free)
    new = make_data(300, seed=1).assign(z=0.5)
    assert (free.predict(new).diff("tau") < 0).any()
    assert (fit.predict(new).diff("tau") >= 0).all()
    np.testing.assert_array_equal(free.predict(new, rearrange=True), np.sort(free.predict(new)))


def test_noncrossing_is_the_free_fit_where_that_does_not_cross(data, backend):
    free = pq.fit("y ~ lin(x*) | tau=[0.1,0.9], lam=0.1", data, backend=backend)
    assert (free.predict().diff("tau") > 0).all()
    np.testing.assert_allclose(free.update(noncrossing=True).coef(), free.coef(), atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_simplex_and_cvxpy_agree_on_tied_constrained_problems(seed):
    data = make_data(50, seed=seed).round({"y": 0, "z": 1, **dict.fromkeys(XS, 0)})
    formula = "y ~ lin(x*) + s(z, shape=convex) | tau=[0.3,0.4,0.5], noncrossing=true, weights=w"
    fast, slow = (
        pq.fit(formula, data, penalty="lasso", select="bic", nlam=4, max_size=12, backend=name).path
        for name in ("simplex", "cvxpy")
    )
    assert (fast["backend"] == "simplex").all()
    np.testing.assert_allclose(fast["lam"][0], slow["lam"][0], rtol=1e-6)
    fast, slow = (
        pq.fit(formula, data, penalty="lasso", lam=0.02, backend=name)
        for name in ("simplex", "cvxpy")
    )
    assert objective(fast) == pytest.approx(objective(slow), rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)],
)
def test_shapes_hold_everywhere(data, backend, shape, order, sign):
    fit = pq.fit(f"y ~ lin(x*) + s(z, df=5, shape={shape}) | {LITERAL}", data, backend=backend)
    with pytest.warns(pq.PlaqrWarning, match="linearly"):
        curve = fit.smooth("z", np.linspace(-1, 2, 3001))["effect"][0]
    assert (sign * np.diff(curve, order) >= -1e-10).all()
    knots = np.quantile(data["z"], np.linspace(0, 1, 4))
    grid = np.linspace(knots[:-1], knots[1:], 33)
    basis = BSpline(np.pad(knots, 3, mode="edge"), np.eye(6), 3)
    rows = basis(grid.ravel(), nu=order)
    if order == 1:  # each small piece of the quadratic slope has a middle control point
        halves = np.diff(grid, axis=0).ravel()[:, None] / 2
        rows = np.vstack([rows, basis(grid[:-1].ravel(), 1) + halves * basis(grid[:-1].ravel(), 2)])
    expected = optimum(data, [0.5], lasso, lambda b, c, f: [sign * rows @ c[0] >= 0], df=5)
    assert objective(fit) == pytest.approx(expected, rel=1e-6)


def test_a_slack_shape_changes_nothing(data):
    # Monotone, although this cubic's own B-spline coefficients are not.
    data["y"] = (2 * data["z"] - 1) ** 3 + 0.2 * data["z"] + 0.01 * data["u"]
    free, held = (pq.fit(f"y ~ s(z{extra})", data) for extra in ("", ", shape=increasing"))
    np.testing.assert_allclose(held.predict(), free.predict(), atol=1e-9)


def test_cones_with_working_sets():
    data, taus = make_data(50, 150), [0.3, 0.7]
    names, formula = list(data.filter(like="x")), "y ~ lin(x*) + s(z) | standardize=false, lam=0.15"
    grouped = pq.fit(formula, data, tau=taus, penalty="lasso", group="l2")
    expected = optimum(data, taus, lambda b: 0.15 * cp.sum(cp.norm(b, axis=0)), names=names)
    assert objective(grouped) == pytest.approx(expected, rel=1e-6)
    assert grouped.selected()[0.3] == grouped.selected()[0.7]
    assert 0 < len(grouped.selected()[0.3]) < 40

    def enet(b):
        return 0.15 * (0.7 * cp.sum(cp.abs(b)) + 0.15 * cp.sum_squares(b))

    net = pq.fit(formula, data, tau=taus, penalty="enet", l1_ratio=0.7)
    assert objective(net) == pytest.approx(optimum(data, taus, enet, names=names), rel=1e-6)


@pytest.mark.parametrize("options", ["penalty=enet", "group=l2", "penalty=lasso, group=l2"])
def test_cone_paths_start_at_their_lambda_max(data, options):
    fit = pq.fit(f"y ~ lin(x*) | tau=[0.3,0.6], select=bic, nlam=3, {options}", data)
    assert fit.path["n_selected"][:, 0].sum() == 0
    assert fit.update(lam=0.99 * fit.path["lam"][0].item()).best["n_selected"].sum() > 0


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda v: [v.coef("x0") <= 1], lambda b: [b[:, 0] <= 1]),
        (lambda v: [v.coef("x7", 0.3) >= 0.5], lambda b: [b[0, 7] >= 0.5]),
        (lambda v: v.coef("x1", 0.3) == v.coef("x1", 0.7), lambda b: [b[0, 1] == b[1, 1]]),
        (
            lambda v: [cp.norm(cp.hstack([v.coef("x0"), v.coef("x1")])) <= 2],
            lambda b: [cp.norm(b[:, :2], "fro") <= 2],
        ),
    ],
)
def test_user_constraints_in_the_data_s_units(data, ours, theirs):
    data = data.assign(x0=3 * data["x0"] / 2 + 10, x7=data["x7"] / 4)
    fit = pq.Model(f"y ~ lin(x*) + s(z) | tau=[0.3,0.7], {LITERAL}", data).fit(constraints=ours)
    expected = optimum(data, [0.3, 0.7], lasso, lambda b, c, f: theirs(b))
    assert objective(fit) == pytest.approx(expected, rel=1e-6)


def test_constraints_along_a_path(data):
    model = pq.Model("y ~ u + lin(x*) | tau=[0.2,0.7], nlam=8", data.assign(x3=data["x3"] + 5))
    slack = model.fit(constraints=lambda v: [v.coef("u") <= 100])
    np.testing.assert_allclose(slack.coef(), model.fit().coef(), atol=1e-9)
    forced = model.fit(constraints=lambda v: [v.coef("x3") >= 0.2, v.coef("Intercept") == -1])
    assert (forced.path["coef"].sel(feature="x3") >= 0.2 - 1e-9).all()
    np.testing.assert_allclose(forced.coef().sel(feature="Intercept"), -1, atol=1e-8)
    tied = model.fit(constraints=lambda v: [cp.diff(v.coef("x0")) == 0])
    assert np.ptp(tied.coef().sel(feature="x0").to_numpy()) < 1e-9


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda v: [v.coef("x0") <= 0, v.coef("x0") >= 1], "infeasible"),
        (lambda v: [v.coef("flat") >= 1], "infeasible"),
        (lambda v: [v.coef("x00") <= 0], "Did you mean 'x0'"),
        (lambda v: [v.coef("x0", 0.9) <= 0], "tau=0.9"),
        (lambda v: [cp.abs(v.coef("x0")) >= 1], "not convex"),
        (lambda v: [v.coef("x0") < 0], "<="),
        (lambda v: [True], "Expected CVXPY"),
        ("x0 <= 0", "must be a function"),
    ],
)
def test_bad_constraints(data, constraints, message):
    with pytest.raises(pq.PlaqrError, match=message):
        pq.Model("y ~ lin(x*, flat)", data.assign(flat=1.0)).fit(constraints=constraints)


def test_inference_is_refused_under_a_users_constraints(data):
    model = pq.Model("y ~ x0 + s(z) | tau=[0.3,0.6]", data)
    fit = model.fit(constraints=lambda v: v.coef("x0") >= 0)
    for call in (fit.infer, fit.test_equal_slopes, lambda: fit.smooth("z", level=0.9)):
        with pytest.raises(pq.PlaqrError, match="not valid under"):
            call()


def test_curves_by_a_factor_are_separate_fits(data):
    fit = pq.fit("y ~ s(z, by=g) | tau=0.4", data)
    np.testing.assert_allclose(fit.update("y ~ g + s(z, by=C(g))").predict(), fit.predict())
    apart = [
        pq.fit("y ~ s(z) | tau=0.4", part).best["loss"].item() * len(part)
        for _, part in data.groupby("g")
    ]
    assert fit.best["loss"].item() == pytest.approx(sum(apart) / len(data), rel=1e-9)
    assert abs(fit.smooth("z", data["z"])["effect"].sum("z")).max() < 1e-9


def test_a_varying_coefficient(data):
    data["y"] = data["u"] * (1 + data["z"] ** 2)
    curve = pq.fit("y ~ s(z, by=u)", data).smooth("z")
    np.testing.assert_allclose(curve["coefficient"][0], 1 + curve["z"] ** 2, atol=1e-9)


def test_automatic_df_has_the_least_bic():
    data = make_data(300).assign(y=lambda d: np.sin(12 * d["z"]) + 0.3 * d["u"])
    fits = {df: pq.fit(f"y ~ s(z, df={df})", data).best["loss"].item() for df in range(3, 16)}
    best = min(fits, key=lambda df: np.log(fits[df]) + df * np.log(300) / 600)
    fit = pq.fit("y ~ s(z, df=auto)", data)
    assert fit.path.sizes["basis"] == best > 3
    assert fit.best["loss"].item() == pytest.approx(fits[best])


@pytest.mark.slow
def test_structure_is_found():
    right = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.random((400, 20))
        y = (
            3 * x[:, 0]
            - 3 * x[:, 1]
            + 1.5 * np.sin(2 * np.pi * x[:, 2])
            + 10 * (x[:, 3] - 0.5) ** 2
        )
        data = pd.DataFrame(x).add_prefix("x").assign(y=y + rng.standard_t(3, 400))
        fit = pq.fit("y ~ auto(x*) | nlam=40", data)
        kinds = fit.structure().sel(tau=0.5).to_numpy().tolist()
        right += kinds == ["linear"] * 2 + ["nonlinear"] * 2 + ["absent"] * 16
    assert right >= 9
    curves = sum(fit.smooth(f"x{j}", x[:, j])["effect"][0].to_numpy() for j in range(20))
    predicted = fit.predict()[:, 0].to_numpy()
    np.testing.assert_allclose(curves, predicted - predicted.mean(), atol=1e-9)


def test_a_bound_without_a_value_is_named(data):
    model, bound = pq.Model("y ~ x0 + x1", data), cp.Parameter(name="bound")
    with pytest.raises(pq.PlaqrError, match="Parameter 'bound', which has no value"):
        model.fit(constraints=lambda v: [v.coef("x0") <= bound])
    with pytest.raises(pq.PlaqrError, match="holds NaN"):
        model.fit(constraints=lambda v: [v.coef("x0") <= np.nan])
    bound.value = 1.0
    fit = model.fit(constraints=lambda v: [v.coef("x0") <= bound])
    assert fit.coef().sel(feature="x0").item() == pytest.approx(1.0)
