"""Inputs that are known to break regression libraries."""

import pickle
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from conftest import make_data, quiet
from oracles import lasso_lp

import plaqr_formula as pq
from plaqr_formula.formula.span import backtick

MAIN = "y ~ lin(x*) + s(z) | nlam=12"
XS = [f"x{j}" for j in range(12)]


def loss(fit):
    return fit.best["loss"].item()


def one_warning(match, formula, data, **options):
    with pytest.warns(pq.PlaqrWarning, match=match) as caught:
        fit = pq.fit(formula, data, **options)
    assert [w.filename for w in caught if w.category is pq.PlaqrWarning] == [__file__]
    return fit


@pytest.mark.parametrize("tau", [0, 1, 50, np.nan, [], None, "median", True, [0.5, -1]])
def test_bad_tau(data, tau):
    with pytest.raises(pq.PlaqrError, match="tau must"):
        pq.fit("y ~ x0", data, tau=tau)


def test_repeated_and_extreme_tau(data):
    assert list(pq.fit("y ~ x0 | tau=[0.7,0.2,0.7]", data).selected()) == [0.2, 0.7]
    one_warning("fewer than 5", "y ~ x0 | tau=[0.01,0.99]", data)


@pytest.mark.parametrize(
    "options", ["a=2", "penalty=mcp, a=1", "lam=-1", "solver=nope", "n_jobs=0"]
)
def test_values_out_of_range(data, options):
    with pytest.raises(pq.PlaqrError, match="must be|not an installed"):
        pq.fit(f"y ~ lin(x*) | {options}", data)


NAMES = ["HLA-A", "7SK", "a.b", "age (years):ch1", "größe", "lambda", "s", "tau", "obs", 17, "a|b"]


@pytest.mark.parametrize("name", [*NAMES, "a`b", "C", "np", "x*", "it's", "effect", "feature"])
def test_odd_names(data, name):
    odd, text = data.rename(columns={"x0": name})[[name, "x1", "y"]], str(name)
    quoted, plain = backtick(text), data[["x0", "x1", "y"]]
    for right in ("lin(*)", f"lin({quoted}, x1)"):
        assert pq.fit(f"y ~ {right} | lam=0.1", odd).selected()[0.5] == [text, "x1"]
    for right in ("{} + x1", "np.exp({}):x1", "s({})"):
        fit, expected = (
            pq.fit(f"y ~ {right.format(quoted)}", odd),
            pq.fit(f"y ~ {right.format('x0')}", plain),
        )
        np.testing.assert_allclose(fit.predict(odd), expected.predict())
    np.testing.assert_allclose(fit.smooth(text)["effect"], expected.smooth("x0")["effect"])
    assert loss(pq.fit(f"{quoted} ~ x1", odd)) == pytest.approx(loss(pq.fit("x0 ~ x1", plain)))


def test_names_that_clash(data):
    twice = pd.concat([data, data[["u"]]], axis=1)
    assert loss(pq.fit("y ~ x0", twice)) == loss(pq.fit("y ~ x0", data))
    for formula in ("y ~ u", "y ~ lin(.)", "u ~ x0", "y ~ s(u)"):
        with pytest.raises(pq.PlaqrError, match="more than one column named 'u'"):
            pq.fit(formula, twice)
    with pytest.raises(pq.PlaqrError, match="named 'Intercept'"):
        pq.fit("y ~ lin(.)", data.assign(Intercept=data["u"]))


@pytest.mark.parametrize("right", ["lin(.)", "bad"])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda d: d["u"].astype(str), "stored as text"),
        (lambda d: d["u"].astype(object).mask(d.index == 3, "n/a"), "'n/a'"),
        (lambda d: "id" + d.index.astype(str), "looks like an id"),
        (lambda d: pd.date_range("2020-01-01", periods=len(d)), "datetime"),
        (lambda d: [[1]] * len(d), "lists"),
    ],
)
def test_doubtful_columns_never_become_dummies(data, right, column, message):
    with pytest.raises(pq.PlaqrError, match=f"'bad'.*{message}"):
        pq.fit(f"y ~ {right}", data.assign(bad=column))


@pytest.mark.parametrize("backing", ["numpy_nullable", "pyarrow", "object", "polars"])
def test_other_dtypes(data, backing):
    data = data.assign(flag=data["u"] > 0, x5=data["x5"].mask(data.index == 2))
    formula = "y ~ g + C(w) + flag:u + lin(x*, flag) + s(z) | lam=0.02"
    if backing == "polars":
        other = pl.DataFrame({k: v.tolist() for k, v in data.items()}).fill_nan(None)
    else:
        other = (
            data.astype(object)
            if backing == "object"
            else data.convert_dtypes(dtype_backend=backing)
        )
    fit, expected = (one_warning("dropped 1 of", formula, d) for d in (other, data))
    xr.testing.assert_allclose(fit.coef(), expected.coef())
    np.testing.assert_allclose(fit.predict(other), expected.predict(data))


def test_small_integers_do_not_overflow(data):
    data["k"] = (100 * data["z"]).astype("int8")
    assert loss(pq.fit("y ~ I(k**2)", data)) == loss(
        pq.fit("y ~ I(k**2)", data.astype({"k": float}))
    )


def test_blocks_in_datasets_and_dicts(data):
    expected = pq.fit("y ~ g + lin(x*) + s(z) | lam=0.1", data)
    ids = [f"s{i}" for i in range(len(data))]
    variables = {name: ("sample", data[name].to_numpy()) for name in "ygz"}
    variables["genes"] = ("gene", "sample"), data[XS].to_numpy().T
    dataset = xr.Dataset(variables, {"sample": ids, "gene": XS})
    fit = pq.fit("y ~ g + lin(genes) + s(z) | lam=0.1", dataset)
    xr.testing.assert_allclose(fit.coef(), expected.coef())
    shuffled = dataset.drop_vars("y").isel(gene=slice(None, None, -1))
    xr.testing.assert_allclose(fit.predict(shuffled), expected.predict().assign_coords(obs=ids))
    arrays = {"y": data["y"], "g": data["g"][::-1], "z": list(data["z"]), "m": data[XS].to_numpy()}
    fit = pq.fit("y ~ g + lin(m) + s(z) | lam=0.1", arrays)
    assert fit.selected()[0.5][:2] == ["m[0]", "m[1]"]
    np.testing.assert_allclose(fit.predict(arrays), expected.predict())
    with pytest.raises(pq.PlaqrError, match="number of rows"):
        pq.fit("y ~ lin(m)", {**arrays, "m": arrays["m"].T})


def test_one_row_mask_comes_before_knots_and_scales(data):
    holed = data.astype({"w": float})
    for row, name in enumerate(["y", "x3", "z", "w", "g"]):
        holed.loc[row, name] = np.nan
    formula = "y ~ g + scale(u) + lin(x*) + s(z, df=5) | weights=w, nlam=8"
    fit = one_warning("dropped 5 of 120", formula, holed)
    xr.testing.assert_allclose(fit.path, pq.fit(formula, data[5:]).path)
    xr.testing.assert_identical(fit.predict(), fit.predict(holed))
    assert fit.residuals()["obs"].to_numpy().tolist() == list(range(5, 120))
    with pytest.raises(pq.PlaqrError, match="na=raise"):
        pq.fit(formula, holed, na="raise")


def test_gaps_spread_over_many_columns(data):
    for j in range(1, 12):
        data.loc[9 * j : 9 * j + 8, f"x{j}"] = np.nan
    with pytest.raises(pq.PlaqrError, match="na=median.*na=drop_columns"):
        pq.fit(MAIN, data)
    fewer = one_warning("left out 11 columns", MAIN, data, na="drop_columns")
    assert fewer.coef()["feature"].to_numpy().tolist() == ["Intercept", "x0"]
    filled = one_warning("filled 99 cells", MAIN, data, na="median")
    expected = pq.fit(MAIN, data.fillna(data[XS].median()))
    np.testing.assert_allclose(filled.predict(data), expected.predict())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(
            (lambda d, c=c: d.assign(**{c: d[c].mask(d.index == 0, np.inf)}), f"'{c}' is infinite")
            for c in ("y", "x2", "z")
        ),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(y=np.nan), "No row is left"),
        (lambda d: d.assign(y=d["g"]), "'y' must be numeric"),
        (lambda d: d.assign(z=1.0), "constant"),
        (lambda d: d.to_numpy(), "must be a pandas"),
    ],
)
def test_unusable_data(data, change, message):
    with pytest.raises(pq.PlaqrError, match=message):
        pq.fit(MAIN, change(data))


def test_fewer_rows_than_unpenalized_columns(data):
    for formula in ("y ~ .", "y ~ lin(x*) | penalty=none"):
        with pytest.raises(pq.PlaqrError, match="unpenalized columns but only 8 rows"):
            pq.fit(formula, data[:8].drop(columns="g"))


def test_undefined_values_drop_rows_aloud(data):
    fit = one_warning("undefined in", "y ~ np.log(u)", data)
    assert loss(fit) == pytest.approx(loss(pq.fit("y ~ np.log(u)", data[data["u"] > 0])))


def test_constant_and_duplicated_penalized_columns(data, backend):
    options = {"penalty": "lasso", "lam": [0.1, 0.01, 0], "select": "bic", "backend": backend}
    path = pq.fit("y ~ lin(x*)", data.assign(xc=0.1, xd=data["x0"]), **options).path
    assert not path["coef"].sel(feature="xc").any()
    np.testing.assert_allclose(
        path["objective"], pq.fit("y ~ lin(x*)", data, **options).path["objective"]
    )


@pytest.mark.parametrize(
    ("right", "full_rank", "named"),
    [
        ("x0 + x1 + I(x0 - x1)", "x0 + x1", "x0 - x1"),
        ("z + s(z)", "s(z)", "'z'"),
        ("x0 + lin(x0, x1) | lam=0.1", "x0 + lin(x1) | lam=0.1", "'x0'"),
        ("x0 + I(0 * x1 + 3)", "x0", "x1"),
    ],
)
def test_aliased_terms(data, backend, right, full_rank, named):
    fit = one_warning(f"{named}.*aliased", f"y ~ {right}", data, backend=backend)
    assert loss(fit) == pytest.approx(loss(pq.fit(f"y ~ {full_rank}", data)), rel=1e-10)
    assert np.isfinite(fit.infer("ker")["se"]).all()


@pytest.mark.parametrize(
    "values", [lambda d: d["w"], lambda d: (d["z"] - 0.7).clip(0), lambda d: d["w"] % 2]
)
def test_splines_of_tied_variables(data, values):
    fit = one_warning("df lowered", "y ~ s(v, df=6)", data.assign(v=values))
    assert loss(fit) <= loss(pq.fit("y ~ v", data.assign(v=values))) + 1e-12


def test_curves_are_centred_and_extend_linearly(fit, data):
    np.testing.assert_allclose(fit.smooth("z", data["z"])["effect"].sum("z"), 0, atol=1e-10)
    new = data.iloc[[0] * 4].assign(z=data["z"].max() + np.array([-1e-7, 0, 1, 2]))
    with pytest.warns(pq.PlaqrWarning, match="extended linearly"):
        slopes = np.diff(fit.predict(new), axis=0) / np.diff(new["z"])[:, None]
    np.testing.assert_allclose(slopes[1:], slopes[[0, 0]], rtol=1e-5)


def test_degree_and_knots(data):
    x = np.c_[np.ones(120), data["z"], (data["z"].to_numpy()[:, None] - [0.3, 0.6]).clip(0)]
    fit = pq.fit("y ~ s(z, degree=1, knots=[0.6, 0.3])", data)
    assert loss(fit) == pytest.approx(lasso_lp(x, data["y"], 0.5, np.zeros(4))[0], rel=1e-10)
    with pytest.raises(pq.PlaqrError, match="strictly between"):
        pq.fit("y ~ s(z, knots=5)", data)


@pytest.mark.parametrize("right", ["g + lin(x*)", "lin(x*, C(g))", "lin(x*) + s(z, by=g)"])
def test_unseen_levels(data, backend, right):
    data.loc[0, "g"] = "rare"
    with quiet():
        fit = pq.fit(f"y ~ {right} | select=cv, lam=[0.02,0.01]", data, backend=backend)
        assert np.isfinite(fit.path["criterion"]).all()
        assert np.isfinite(fit.update(select="bic").partitions(4, 0.5)["loss"]).all()
    with pytest.raises(pq.PlaqrError, match="level 'new'"):
        fit.predict(data.assign(g="new"))


def test_new_data_in_other_shapes(fit, data):
    expected = fit.predict()
    unselected = set(XS).difference(*fit.selected().values())
    lean = data.drop(columns=["y", *unselected])
    for new in (data, data.iloc[:, ::-1], data.assign(x99="text"), lean, dict(lean)):
        xr.testing.assert_identical(fit.predict(new), expected)
    for one in (data[7:8], data.iloc[7], data.iloc[7].to_dict()):
        np.testing.assert_allclose(fit.predict(one), expected[7:8])
    assert fit.predict(data[:0]).shape == (0, 3)
    gaps = data.assign(x0=data["x0"].mask(data.index == 1), g=data["g"].mask(data.index == 2))
    assert np.flatnonzero(fit.predict(gaps).isnull().all("tau")).tolist() == [1, 2]
    with pytest.raises(pq.PlaqrError, match="lacks 'x0'"):
        fit.predict(data.drop(columns="x0"))
    with pytest.raises(pq.PlaqrError, match="'u' must be numeric"):
        fit.predict(data.assign(u="a"))


@pytest.mark.parametrize(
    "index", [np.arange(120)[::-1] // 2, pd.MultiIndex.from_product([range(60), ["a", "b"]])]
)
def test_row_labels_are_kept(data, index):
    data.loc[3, "x0"] = np.nan
    plain, labelled = (
        one_warning("dropped", "y ~ C(g) + x0 + s(z)", d) for d in (data, data.set_axis(index))
    )
    np.testing.assert_array_equal(labelled.residuals(), plain.residuals())
    assert labelled.predict()["obs"].to_numpy().tolist() == list(index)


@pytest.mark.parametrize("select", ["tqbic", "cv1se"])
@pytest.mark.parametrize(
    ("response", "chosen"),
    [
        (lambda d: 5.0, []),
        (lambda d: 1 + 2 * d["x0"], ["x0"]),
        (lambda d: (d["x0"] + 0.3 * d["u"]).round(), ["x0"]),
    ],
)
def test_ties_and_exact_fits(data, backend, select, response, chosen):
    data[XS] = data[XS].round().clip(-1, 1) + 1
    data = pd.concat([data[:50]] * 2).assign(y=response)
    with quiet():
        fit = pq.fit("y ~ lin(x*) | nlam=8", data, backend=backend, select=select)
    assert all("point mass" in warning for warning in fit.warnings)
    assert np.isfinite(fit.path["criterion"]).all()
    assert fit.selected()[0.5] == chosen


@pytest.mark.parametrize(
    "options", ["penalty=scad", "penalty=lasso", "penalty=alasso", "loss=squared"]
)
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_do_not_matter(data, options, scale, shift):
    base = pq.fit(f"{MAIN}, {options}", data)
    for name, power in (("y", [1, 1]), ("x0", [-1, 0]), ("z", [0, 0])):
        fit = pq.fit(f"{MAIN}, {options}", data.assign(**{name: data[name] * scale + shift}))
        assert fit.selected() == base.selected()
        expected = base.coef()[0, 1:3] * float(scale) ** np.array(power)
        np.testing.assert_allclose(fit.coef()[0, 1:3], expected, rtol=1e-4)


@pytest.mark.parametrize("options", ["penalty=scad", "penalty=lasso, select=cv1se"])
def test_one_wild_response(data, backend, options):
    top = data["y"] == data["y"].max()
    base = pq.fit(f"{MAIN}, {options}", data.assign(y=data["y"] + top), backend=backend)
    fit = one_warning(
        "far out", f"{MAIN}, {options}", data.assign(y=data["y"].mask(top, 1e12)), backend=backend
    )
    assert fit.selected() == base.selected()
    np.testing.assert_allclose(fit.path["coef"], base.path["coef"], atol=1e-7)


def test_weights(data, backend):
    data.loc[:9, "w"] = 0
    formula = "y ~ lin(x*) + s(z, df=5) | standardize=false, lam=0.05"
    fit = pq.fit(formula, data, weights="w", backend=backend)
    repeated = pq.fit(formula, data.loc[data.index.repeat(data["w"])], backend=backend)
    np.testing.assert_allclose(fit.predict(data[10:]), repeated.predict(data[10:]), atol=1e-8)
    assert fit.residuals().sizes["obs"] == 110
    for same in (data["w"].to_numpy() / 7, data["w"][::-1]):
        assert loss(pq.fit(formula, data, weights=same)) == pytest.approx(loss(fit))
    for bad, message in ((-data["w"], "not negative"), ([1, 2], "2 values"), ("ww", "mean 'w'")):
        with pytest.raises(pq.PlaqrError, match=message):
            pq.fit(formula, data, weights=bad)


def test_a_million_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1_000_000, 3)), columns=["x", "z", "y"])
    data["y"] += data["x"]
    pq.fit("y ~ x", data[:50])
    tracemalloc.start()
    fit = pq.fit("y ~ x + s(z, df=3)", data)
    found = fit.infer("ker")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found["estimate"].sel(feature="x").item() == pytest.approx(1, abs=0.005)
    assert peak < 600e6


def test_pickles(data, tmp_path):
    half = lambda values: values / 2  # noqa: E731, F841
    model = pq.Model("y ~ half(u) + C(g) + lin(x*) + s(z) | lam=0.1", data)
    fit = model.fit(constraints=lambda v: v.coef("x0") <= 1)
    joblib.dump(fit, tmp_path / "fit.joblib")
    for again in (pickle.loads(pickle.dumps(fit)), joblib.load(tmp_path / "fit.joblib")):
        xr.testing.assert_identical(again.predict(data), fit.predict())
        xr.testing.assert_allclose(again.update().coef(), fit.coef())


def test_the_caller_s_frame_and_the_fit_are_independent():
    data = make_data()
    data.loc[0, "x0"] = np.nan
    before = data.copy()
    fit = one_warning("filled", MAIN, data, na="median", weights="w")
    expected = fit.predict(data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "x0"] = 0.0
    xr.testing.assert_identical(fit.predict(), expected)
