"""Large data are held and solved in other ways, and give the same answers.

The limits are lowered, so that small data take those ways.
"""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quiet
from scipy import optimize, sparse

import plaqr_formula as pq
from plaqr_formula import limits
from plaqr_formula.design.code import term_matrices
from plaqr_formula.estimation.path import lookahead
from plaqr_formula.tables import matrices


def lower_the_limits(monkeypatch):
    for name in ("LARGE_CELLS", "SPARSE_CELLS", "COPIED_BYTES"):
        monkeypatch.setattr(matrices, name, 0)
    monkeypatch.setattr(matrices, "WIDE", 50)
    monkeypatch.setattr(lookahead, "_WINDOW", (12, 12))
    minimize = lookahead.Lookahead.minimize

    def through_the_window(ahead, lam):
        ahead._direct = None  # it would hide a fault of the window, at a pass for each solve
        return minimize(ahead, lam)

    monkeypatch.setattr(lookahead.Lookahead, "minimize", through_the_window)


def genotypes(seed=0, n=150, p=120, gaps=0.0):
    rng = np.random.default_rng(seed)
    g = rng.binomial(2, rng.uniform(0.05, 0.5, p), (n, p)).astype(float)
    z = rng.uniform(size=n)
    y = g[:, [3, 40, 90]] @ [2, -2, 1.5] + np.sin(4 * z) + 0.5 * rng.standard_t(4, n)
    g[rng.random((n, p)) < gaps] = np.nan
    return {"y": y, "z": z, "w": rng.integers(0, 4, n), "id": np.arange(n) // 3, "g": g}


def as_bytes(g):
    return np.where(np.isnan(g), -127, g).astype(np.int8)


def mapped(g, folder):
    np.save(folder / "g.npy", as_bytes(g))
    return np.load(folder / "g.npy", mmap_mode="r")


KINDS = {
    "int8": lambda g, _: as_bytes(g),
    "float32": lambda g, _: g.astype(np.float32),
    "masked": lambda g, _: np.ma.masked_equal(as_bytes(g), -127),
    "frame": lambda g, _: pd.DataFrame(g),
    "sparse": lambda g, _: sparse.csr_matrix(g),
    "sparse frame": lambda g, _: pd.DataFrame(g).astype(pd.SparseDtype(float, 0)),
    "memory map": mapped,
    "dask": lambda g, _: da.from_array(g, (80, 70)),
    "fill value": lambda g, _: xr.DataArray(
        np.nan_to_num(g, nan=-1).astype(np.int8), attrs={"_FillValue": -1}
    ),
}


def assert_same(found, expected, tolerance=1e-9):
    assert found.selected() == expected.selected()
    assert found.warnings == expected.warnings
    np.testing.assert_allclose(found.path["lam"], expected.path["lam"], rtol=tolerance)
    np.testing.assert_allclose(found.path["objective"], expected.path["objective"], rtol=tolerance)
    assert float(found.path["gap"].max()) < max(tolerance, 1e-9)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_every_kind_of_matrix_gives_the_dense_fit(seed, kind, monkeypatch, tmp_path):
    na, gaps = [("median", 0.03), ("drop", 0.002), ("drop_columns", 0.001)][seed % 3]
    data, formula = genotypes(seed, gaps=gaps), f"y ~ lin(g) + s(z) | tau=0.3, nlam=20, na={na}"
    with quiet():
        expected = pq.fit(formula, data, weights="w")
        scan = expected.scan()
        lower_the_limits(monkeypatch)
        given = {**data, "g": KINDS[kind](data["g"], tmp_path)}
        found = pq.fit(formula, given, weights="w")
    assert found._record.training.table.stores
    assert_same(found, expected)
    xr.testing.assert_allclose(found.scan(), scan, atol=1e-3)
    found.save(tmp_path / "fit.nc", data=True)
    for same in (found, pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(found))):
        np.testing.assert_allclose(same.predict(), expected.predict(), atol=1e-9)
        with quiet():  # a row without weight may lie beyond the curve
            np.testing.assert_allclose(same.predict(given), expected.predict(), atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        "lin(g) | penalty=mcp, tau=[0.2,0.8]",
        "lin(g) | penalty=lasso, folds=3",
        "lin(g) | penalty=enet, select=qbic",
        "lin(g) | penalty=alasso",
        "lin(g) | penalty=ridge, folds=2",
        "lin(g) | loss=squared",
        "lin(g) | select=score, cluster=id",
        "lin(g) | tau=[0.3,0.6], group=l1",
        "lin(g) | tau=[0.3,0.6], group=l2, penalty=lasso, select=qbic",
        "lin(g) | tau=[0.4,0.5], noncrossing=true",
        "lin(g) | backend=cvxpy, penalty=lasso, select=qbic",
        "lin(g, groups=set) | penalty=sgl, select=qbic",
        "lin(g, screen=15) | tau=[0.3,0.6]",
        "lin(g) + s(z, shape=concave) | standardize=false",
        "lin(g) + s(z, smooth=true)",
        "lin(g) + auto(z)",
        "0 + lin(g, -`g[5]`) + `g[3]`:z",
    ],
)
def test_every_kind_of_model_gives_the_dense_fit(model, monkeypatch):
    data, options = genotypes(1), {"nlam": 10}
    if "groups" in model:
        options["groups"] = {"set": {f"g[{j}]": j % 40 for j in range(120)}}
    with quiet():
        expected = pq.fit(f"y ~ {model}", data, **options)
        lower_the_limits(monkeypatch)
        found = pq.fit(f"y ~ {model}", {**data, "g": as_bytes(data["g"])}, **options)
    assert_same(found, expected, 1e-6)


def test_a_users_constraints_hold_on_a_store(monkeypatch):
    data = genotypes()

    def fit():
        model = pq.Model("y ~ lin(g) | lam=0.05, penalty=lasso", data)
        return model.fit(constraints=lambda v: [v.coef("g[3]") <= 1, v.coef("Intercept") >= 2])

    expected = fit()
    lower_the_limits(monkeypatch)
    assert_same(fit(), expected, 1e-7)


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_change_to_a_matrix_that_was_not_copied_is_refused(as_frame, monkeypatch):
    lower_the_limits(monkeypatch)
    data = genotypes()
    g = data["g"]
    if as_frame:
        data = pd.DataFrame(g, columns=[f"g{j}" for j in range(120)], copy=False)
        data["y"] = genotypes()["y"]
    model = pq.Model("y ~ lin(g*) | nlam=10", data)
    fit = model.fit()
    before = fit.predict()
    g[7, 100] += 1e-13  # a column that is not selected
    xr.testing.assert_equal(fit.predict(), before)
    for call in (model.fit, model.scan, fit.scan, fit.update):
        with pytest.raises(pq.PlaqrError, match="has changed since"):
            call()
    g[[0, 1], 3] = g[0, 3] + 1, g[1, 3] - 1
    for call in (fit.predict, fit.residuals, fit.infer):
        with pytest.raises(pq.PlaqrError, match="has changed since"):
            call()


def test_a_stored_matrix_of_modest_size_is_still_copied(monkeypatch):
    lower_the_limits(monkeypatch)
    monkeypatch.setattr(matrices, "COPIED_BYTES", 10**6)
    data = genotypes()
    fit = pq.fit("y ~ lin(g) | nlam=10", data)
    before = fit.predict()
    data["g"][:] = 0
    xr.testing.assert_equal(fit.predict(), before)


def test_flaws_in_a_store_are_named(monkeypatch):
    lower_the_limits(monkeypatch)
    data = genotypes()
    data["g"][4, 17] = np.inf
    for g in (data["g"], sparse.csr_array(data["g"])):
        with pytest.raises(pq.PlaqrError, match=r"'g\[17\]' is infinite"):
            pq.fit("y ~ lin(g)", {**data, "g": g})
    data["y"][4] = np.nan
    with pytest.warns(pq.PlaqrWarning, match="dropped 1 of"):
        assert len(pq.fit("y ~ lin(g) | nlam=10", data).selected()[0.5]) == 3
    with pytest.raises(pq.PlaqrError, match="na=median"):
        pq.fit("y ~ lin(g)", genotypes(gaps=0.05))


def test_the_codes_of_missing_genotypes():
    data = genotypes(gaps=0.01)
    with pytest.warns(pq.PlaqrWarning, match="filled"):
        pq.Model("y ~ lin(g) | na=median", {**data, "g": as_bytes(data["g"])})
    with pytest.warns(pq.PlaqrWarning, match="-1 is taken as a number"):
        pq.Model("y ~ lin(g)", {**data, "g": np.nan_to_num(data["g"], nan=-1).astype(np.int8)})
    with pytest.warns(pq.PlaqrWarning, match="-127 is taken as a number"):
        pq.Model("y ~ lin(g)", {**data, "g": as_bytes(data["g"]) * 1.0})
    any_byte = np.random.default_rng(0).integers(-128, 128, (150, 20), dtype=np.int8)
    assert (any_byte == -127).any()
    pq.Model("y ~ lin(g) | na=raise", {**data, "g": any_byte})


def test_only_what_is_made_dense_counts_against_the_limit(monkeypatch):
    rng = np.random.default_rng(0)
    g = sparse.random(1500, 30_000, 0.004, "csc", random_state=rng)
    data = {"g": g, "y": g[:, :2] @ np.array([60, -60]) + 0.1 * rng.normal(size=1500)}
    monkeypatch.setattr(limits, "DESIGN_CELLS", 10_000_000)
    pq.fit("y ~ x1", pq.datasets.simulate(50, 30).data)  # compiles
    tracemalloc.start()
    with quiet():
        fit = pq.fit("y ~ lin(g) | nlam=5, max_size=10", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 30_000 * 8 / 3
    assert fit.predict().shape == (1500, 1)
    with quiet(), pytest.raises(pq.PlaqrError, match="the limit is 10,000,000 cells"):
        pq.Model("y ~ lin(g)", data).to_cvxpy(lam=0.1)


def panel(levels=520, size=4, seed=0):
    rng = np.random.default_rng(seed)
    level = np.repeat(np.arange(levels), size)
    x, effect = rng.normal(size=(2, len(level))), rng.normal(size=levels)[level]
    y = x[0] + effect + rng.standard_t(2, len(level))
    year = np.tile(np.arange(size), levels)
    return pd.DataFrame({"y": y, "x": x[0], "u": x[1], "id": level, "year": year, "fixed": effect})


@pytest.mark.parametrize(
    ("terms", "tau", "rounded"),
    [
        ("x + C(id)", 0.5, False),
        ("0 + x + C(id)", 0.9, False),
        ("x + C(id) + C(year) + fixed", 0.25, True),
        ("C(id)", 0.5, True),
    ],
)
@pytest.mark.parametrize("is_sparse", [True, False])
def test_many_levels_reach_the_optimum_of_linprog(terms, tau, rounded, is_sparse, monkeypatch):
    monkeypatch.setattr(term_matrices, "WIDE_CELLS", 0 if is_sparse else 10**9)
    data = panel()
    data["y"] = data["y"].round() if rounded else data["y"]
    with quiet():
        fit = pq.fit(f"y ~ {terms}", data, tau=tau)
    assert fit.best["backend"].item() == "sparse-interior-point"
    assert any("aliased" in note for note in fit.warnings) == ("fixed" in terms)
    blocks = [pd.get_dummies(data[name]) for name in ("id", "year") if name in terms]
    x = sparse.csr_array(np.column_stack([*blocks, data["x"] * ("x" in terms)]).astype(float).T)
    best = optimize.linprog(-data["y"], A_eq=x, b_eq=np.zeros(x.shape[0]), bounds=(tau - 1, tau))
    residual = fit.residuals().to_numpy()
    assert (residual * (tau - (residual < 0))).sum() == pytest.approx(-best.fun, rel=1e-9)


@pytest.mark.parametrize("terms", ["x + C(id)", "u + C(id):x", "lin(C(id), x, u) | nlam=8"])
def test_a_sparse_factor_is_the_dense_one(terms, monkeypatch):
    data = panel(60, 9)
    data.loc[5, "x"] = np.nan
    new = data.assign(id=data["id"].where(data.index != 30))
    with quiet():
        expected = pq.fit(f"y ~ {terms}", data, tau=0.3)
        predicted, inferred = expected.predict(new), expected.infer("ker")
        monkeypatch.setattr(term_matrices, "WIDE_CELLS", 0)
        found = pq.fit(f"y ~ {terms}", data, tau=0.3)
        assert_same(found, expected)
        xr.testing.assert_allclose(found.predict(new), predicted)
        xr.testing.assert_allclose(found.infer("ker"), inferred, atol=1e-6)
    if "lin" not in terms:
        with pytest.raises(pq.PlaqrError, match="has the level"):
            found.predict(data.assign(id=data["id"] + 1))


@pytest.mark.slow
def test_a_long_path_is_made_only_where_it_is_read(monkeypatch, tmp_path):
    fit = pq.fit("y ~ lin(g) + s(z) | tau=[0.3,0.6], nlam=30, penalty=alasso", genotypes())
    dense = fit.path
    for module in ("lazy_path", "storage.netcdf"):
        monkeypatch.setattr(f"plaqr_formula.results.{module}.DENSE_CELLS", 1000)
    monkeypatch.setattr("plaqr_formula.results.storage.codec._LONG_TEXT", 0)
    lazy = pickle.loads(pickle.dumps(fit)).path
    for key in ({"feature": ["g[40]", "g[3]"]}, {"tau": 0.6, "feature": "g[3]"}, {}):
        xr.testing.assert_identical(lazy.sel(key), dense.sel(key))
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as stored:
        assert 3 < stored.sizes["feature"] < 100
        xr.testing.assert_equal(stored["coef"], dense["coef"].sel(feature=stored["feature"]))
    xr.testing.assert_identical(pq.load(tmp_path / "fit.nc").path, dense)
    monkeypatch.setattr(limits, "PATH_CELLS", 1000)
    with pytest.raises(pq.PlaqrError, match="Select first"):
        pq.load(tmp_path / "fit.nc").path["coef"].to_numpy()


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.slow
def test_a_scan_without_shuffles_keeps_its_level_on_rare_columns(grouped, monkeypatch):
    monkeypatch.setattr("plaqr_formula.core.plan.SHUFFLED_CELLS", 0)
    rng, false, p = np.random.default_rng(0), [], []
    sets = {"groups": {"set": {f"g[{j}]": j // 3 for j in range(300)}}} if grouped else {}
    formula = f"y ~ lin(g{', groups=set' * grouped}) | tau=[0.05,0.5,0.95]"
    for _ in range(20):
        g = rng.binomial(2, rng.choice([0.002, 0.01, 0.3], 300), (1200, 300)).astype(np.int8)
        scan = pq.Model(formula, {"y": rng.lognormal(size=1200), "g": g}, **sets).scan()
        false.append((scan["p_adjusted"] < 0.05).any("feature"))
        p.append(scan["p_value"])
    assert scan.attrs["adjustment"] == "Gaussian max-T"
    assert np.mean(false) < 0.1
    assert 0.003 < np.mean(np.array(p) < 0.01) < 0.014


@pytest.mark.parametrize("options", ["penalty=scad", "penalty=lasso", "tau=[0.15,0.5], group=true"])
@pytest.mark.slow
def test_the_earlier_stops_on_large_data_choose_the_same_model(options, monkeypatch):
    data = genotypes(2, 600, 1500)
    expected = pq.fit(f"y ~ lin(g) | nlam=50, {options}", data)
    monkeypatch.setattr("plaqr_formula.core.plan.LONG_PATH", (0, 0))
    found = expected.update()
    assert found.selected() == expected.selected()
    np.testing.assert_allclose(found.best["loss"], expected.best["loss"], rtol=1e-9)
    assert found.path["n_selected"].max() <= expected.path["n_selected"].max()
