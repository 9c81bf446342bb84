"""Average effects, against quantreg, predictions and closed forms, on simulated data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import plaqr_formula as pq
from plaqr_formula.inference.simultaneous import MaxT

REFERENCE = Path(__file__).parents[1] / "reference"
N = 300


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(1, 3, N), "z": rng.normal(size=N)})
    d = d.assign(g=rng.choice(list("abc"), N), h=rng.choice(list("uv"), N), t=rng.integers(0, 2, N))
    d = d.assign(k=rng.integers(1, 4, N), w=rng.uniform(1, 3, N))
    return d.assign(y=np.log(d.x) + d.z * (d.g == "b") + d.t + rng.normal(size=N))


@pytest.fixture(scope="module")
def crossed(data):
    return pq.fit("y ~ g * x", data)


def contrast(formula, data, *args, **named):
    return pq.fit(formula, data).contrast(*args, **{"method": "ker", **named})


@pytest.mark.parametrize(("method", "weighted"), [("nid", False), ("ker", True)])
@pytest.mark.filterwarnings("ignore:.*densit")
def test_estimates_and_errors_are_quantreg_s(method, weighted):
    d = pd.read_csv(REFERENCE / "data.csv")
    d["g"] = pd.cut(d.w, [0, 1, 1.5, 3], labels=["low", "mid", "top"])
    formula = "y ~ g * a + log(b) * g + a:z + poly(z, 3) + offset(0.5 * a)"
    fit = pq.fit(formula, d, tau=0.3, weights="w" if weighted else None)
    found = {
        "factor": fit.contrast("g", method=method).sel(contrast="mid - low"),
        "factor at": fit.contrast("g", ["low", "top"], at={"a": 1}, method=method),
        "line": fit.contrast("a", method=method),
        "line by": fit.contrast("a", by="g", method=method).sel(g="top"),
        "values": fit.contrast("b", [0.5, 2], method=method).sel(contrast="2 - 0.5"),
        "log": fit.contrast("b", method=method),
        "cubic": fit.contrast("z", method=method),
    }
    known = pd.read_csv(REFERENCE / "contrasts.csv").query("method == @method")
    known = known[known.weighted == weighted].set_index("case").loc[list(found)]
    for name in ("estimate", "se"):
        assert_allclose([part[name].item() for part in found.values()], known[name], rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "g + s(x, by=g, df=4)",
        "g * bs(x, df=4) + scale(x):z",
        "s(x, z, edf=8) + re(g, edf=1.5)",
        "g + s(z, by=x, df=4) + offset(x * z)",
        "g * center(x) | loss=squared",
        "g + auto(x, z) | penalty=none",
    ],
)
@pytest.mark.filterwarnings("ignore:Curves were")
@pytest.mark.slow
def test_a_contrast_is_the_mean_change_of_the_predictions(data, terms):
    fit = pq.fit(f"y ~ {terms}", data, weights="w")
    method = None if "squared" in terms else "ker"

    def change(name, before, after):
        low, high = (fit.predict(data.assign(**{name: value})) for value in (before, after))
        return np.average((high - low).to_numpy()[:, 0], weights=data.w)

    found = fit.contrast("g", method=method).estimate.sel(contrast="c - a")
    assert_allclose(found, change("g", "a", "c"), atol=1e-6)
    assert_allclose(fit.contrast("x", [1.5, 2], method=method).estimate, change("x", 1.5, 2), 1e-5)
    at = fit.contrast("x", at={"x": 2}, method=method).estimate
    assert_allclose(at, change("x", 2 - 1e-4, 2 + 1e-4) / 2e-4, 1e-4)


@pytest.mark.parametrize(
    ("term", "change", "slope"),
    [
        ("x", lambda x: 1e9 + x, lambda x: 1),
        ("log(x)", lambda x: 1e-9 * x, lambda x: 1 / x),
        ("log(x)", lambda x: x**20, lambda x: 1 / x),
        ("I(x**2)", lambda x: 1e9 * np.round(x), lambda x: 2 * x),
        ("pmax(x - 2, 0)", lambda x: x, lambda x: x > 2),
        ("I(x * 2 + 1)", lambda x: (x - 1) ** 30, lambda x: 2),
    ],
)
def test_slopes_are_exact_on_any_scale(data, term, change, slope):
    data = data.assign(x=change(data.x))
    fit = pq.fit(f"y ~ {term}", data)
    found, known = fit.contrast("x", method="ker"), fit.infer("ker").isel(feature=1)
    for name in ("estimate", "se"):
        assert_allclose(found[name].item(), known[name] * np.mean(slope(data.x)), rtol=1e-6)


def test_a_small_change_of_a_large_number_is_exact(data):
    fit = pq.fit("y ~ x", data.assign(x=1e12 + 10 * data.x))
    found = fit.contrast("x", [1e12 + 20, 1e12 + 21], method="ker")
    assert_allclose(found.estimate.item(), fit.coef().sel(feature="x"), rtol=1e-6)


@pytest.mark.parametrize(
    "term", ["I(x > 2)", "x + I(x > 2):z", "I(x * (x > 2))", "C(floor(x))", "sqrt(x)"]
)
def test_a_step_has_no_slope(data, term):
    data = data.assign(x=data.x.where(data.index > 0, 0) if "sqrt" in term else data.x)
    fit = pq.fit(f"y ~ {term}", data)
    with pytest.raises(pq.PlaqrError, match="no average slope.*values="):
        fit.contrast("x")
    assert np.isfinite(fit.contrast("x", [1.5, 2.5], method="ker").se).all()


@pytest.mark.parametrize(
    ("term", "name", "labels"),
    [
        ("g", "g", ["b - a", "c - a"]),
        ("C(g, Treatment('b'))", "g", ["a - b", "c - b"]),
        ("C(g, levels=['c', 'b', 'a'])", "g", ["b - c", "a - c"]),
        ("C(k)", "k", ["2 - 1", "3 - 1"]),
        ("t", "t", ["1 - 0"]),
        ("k", "k", ["slope"]),
        ("`is on`", "is on", ["True - False"]),
        ("ordered", "ordered", ["a - c", "b - c"]),
        ("C(day)", "day", ["2020-01-03 - 2020-01-02", "2020-01-04 - 2020-01-02"]),
    ],
)
def test_alone_a_variable_s_contrasts_are_its_coefficients(data, term, name, labels):
    data = data.assign(**{"is on": data.t > 0}, ordered=pd.Categorical(data.g, list("cab")))
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.k, "D")
    fit = pq.fit(f"y ~ {term} + z | tau=[0.3, 0.6]", data)
    found, known = fit.contrast(name, method="ker"), fit.infer("ker")
    assert found.contrast.values.tolist() == labels
    for variable in found:
        assert_allclose(found[variable], known[variable][:, 1:-1], rtol=1e-7)


def test_clusters_and_draws_reach_the_errors(data):
    fit = pq.fit("y ~ t + z", data, cluster=np.arange(N) // 5)
    assert_allclose(fit.contrast("t", draws=40).se[:, 0], fit.infer(draws=40).se[:, 1])


@pytest.mark.parametrize("groups", [3, 8])
def test_the_largest_of_equal_pairs_is_the_studentized_range(groups):
    first, second = np.triu_indices(groups, 1)
    family = MaxT(np.eye(groups)[first] - np.eye(groups)[second], 30, 0)
    known, t = stats.studentized_range(groups, 30), np.array([1, 2.5, 4, 6])
    assert_allclose(family.critical(0.95), known.ppf(0.95) / np.sqrt(2), rtol=2e-3)
    assert_allclose(family.p_value(t), known.sf(t * np.sqrt(2)), rtol=0.02)


def test_pairs_are_adjusted_and_their_intervals_agree_with_their_tests(data):
    fit = pq.fit("y ~ g * z", data)
    plain, pairs = (fit.contrast("g", pairwise=p, method="ker") for p in (False, True))
    assert pairs.contrast.values.tolist() == ["b - a", "c - a", "c - b"]
    assert (pairs.p_value > plain.p_value).all()
    edge = fit.contrast("g", pairwise=True, method="ker", level=1 - pairs.p_value[0, 0].item())
    assert min(abs(edge.lower[0, 0]), abs(edge.upper[0, 0])) < 1e-8


def test_a_grid_gives_a_band_and_a_test(data):
    found = contrast("y ~ g * z + t", data, "g", by="h", at={"z": np.linspace(-2, 2, 15), "t": 1})
    assert found.estimate.dims == ("tau", "contrast", "h", "z")
    assert found.p_anywhere.dims == ("tau", "contrast", "h")
    # Over most of a line, the band is nearly that of Working and Hotelling.
    critical = (found.band_upper - found.estimate) / found.se
    assert_allclose(critical, np.sqrt(2 * stats.f.ppf(0.95, 2, N - 7)), rtol=0.015)
    assert (found.p_anywhere.sel(contrast="b - a") < 1e-3).all()
    assert (found.p_anywhere.sel(contrast="c - a") > 0.05).all()


def test_by_the_variable_itself_is_the_effect_on_the_treated(data):
    fit = pq.fit("y ~ t * x", data)
    _, main, _, product = fit.coef()[0].to_numpy()
    found = fit.contrast("t", by="t", method="ker").estimate.squeeze()
    assert_allclose(found, main + product * data.groupby("t").x.mean())


def test_what_the_data_do_not_determine_is_nan(data):
    holed = data[(data.g != "c") | (data.h != "v")]
    with pytest.warns(pq.PlaqrWarning, match="aliased"):
        cells, twins = pq.fit("y ~ g * h", holed), pq.fit("y ~ z + x + I(2 * x)", data)
    with pytest.warns(pq.PlaqrWarning, match="do not determine the contrast 'c - a'"):
        assert cells.contrast("g", method="ker").estimate.isnull().values.tolist() == [
            [False, True]
        ]
    assert cells.contrast("g", at={"h": "u"}, method="ker").se.notnull().all()
    with pytest.warns(pq.PlaqrWarning, match="group 'v' of h has no rows"):
        assert contrast("y ~ g + h", holed, "g", by="h").estimate.isnull().sum() == 1
    assert_allclose(twins.contrast("x", method="ker").se, contrast("y ~ z + x", data, "x").se)
    with pytest.warns(pq.PlaqrWarning, match="aliased"):
        twins = pq.fit("y ~ z + x + twice", data.assign(twice=2 * data.x))
    for name in ("x", "twice"):
        with pytest.warns(pq.PlaqrWarning, match="do not determine"):
            assert twins.contrast(name, method="ker").estimate.isnull().all()


def test_extrapolation_is_warned_of(data):
    with pytest.warns(pq.PlaqrWarning, match="x = '9' lies outside"):
        contrast("y ~ g * x", data, "g", at={"x": [2, 9]})
    short = data[(data.g != "b") | (data.x < 2.4)]
    with pytest.warns(pq.PlaqrWarning, match="extrapolates.*at g=b"):
        contrast("y ~ g + s(x, by=g, df=3)", short, "g", at={"x": [2, 2.9]})


@pytest.mark.parametrize(
    ("variable", "named", "message"),
    [
        ("y", {}, "is the response"),
        ("h", {}, "not a variable of the model"),
        (["g"], {}, "name of a column"),
        ("g", {"values": ["a", "B"]}, "no level 'B'.*Did you mean 'b'"),
        ("g", {"values": "a"}, "two or more"),
        ("x", {"values": np.array([2.0])}, "two or more"),
        ("x", {"values": [2, 2]}, "repeats"),
        ("x", {"values": [2, np.nan]}, "none missing"),
        ("x", {"values": ["a", "b"]}, "finite numbers"),
        ("x", {"pairwise": True}, "is a number"),
        ("g", {"at": {"g": "a"}}, "is what changes"),
        ("g", {"at": {"h": "u"}}, "not a variable"),
        ("g", {"at": [1]}, "a dict"),
        ("g", {"by": "x"}, "forms no groups"),
        ("g", {"by": "nope"}, "not a column"),
        ("x", {"by": "g", "at": {"g": "a"}}, "both by and at"),
        ("x", {"level": 95}, "level must"),
    ],
)
def test_bad_arguments_are_refused(crossed, variable, named, message):
    with pytest.raises(pq.PlaqrError, match=message):
        crossed.contrast(variable, **named)


def test_a_term_that_reads_other_rows_is_refused(data):
    with pytest.warns(pq.PlaqrWarning, match="other rows"):
        fit = pq.fit("y ~ g + I(x - x.mean())", data)
    with pytest.raises(pq.PlaqrError, match="depends on other rows"):
        fit.contrast("x", [1.5, 2])
    assert fit.contrast("g", method="ker").se.notnull().all()


def test_gaps_odd_names_and_a_saved_fit(data, tmp_path):
    holed = data.assign(tau=data.h, x=data.x.where(data.index % 10 > 0)).set_index(data.index[::-1])
    with pytest.warns(pq.PlaqrWarning, match="Missing"):
        pq.fit("y ~ g * scale(x)", holed).save(tmp_path / "fit.nc", data=True)
    found = pq.load(tmp_path / "fit.nc").contrast("g", by="tau", method="ker")
    known = contrast("y ~ g * x", holed.dropna(), "g", by="h")
    assert found.estimate.dims == ("tau", "contrast", "tau_")
    assert_allclose(found.to_array(), known.to_array(), rtol=1e-6)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_beside_candidates_it_is_the_debiased_estimate(store):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200, 40))
    x[:, 1] += x[:, 2]
    dose = x[:, 3] + rng.normal(size=200)
    data = {"y": 2 * x[:, 0] + dose + rng.normal(size=200), "x": store(x), "dose": dose}
    fit = pq.fit("y ~ dose + lin(x)", data)
    unselected = fit.coef().feature[3].item()
    assert unselected not in fit.selected()[0.5]
    for name in ("dose", unselected):
        found, known = fit.contrast(name, draws=30), fit.infer("debiased", features=name, draws=30)
        assert found.method == "debiased"
        assert known.controls.item()
        assert_allclose([found.estimate, found.se], [known.estimate, known.se], rtol=1e-6)


def test_a_confounder_is_found_beside_shrunken_intercepts():
    rng = np.random.default_rng(2)
    school, x = np.arange(240) // 4, rng.normal(size=(60, 20)).repeat(4, axis=0)
    dose = x[:, 0] + 0.3 * rng.normal(size=60)[school]
    y = dose + rng.normal(size=60)[school] + rng.normal(size=240)
    data = {"y": y, "x": x, "dose": dose, "school": school, "known": x[:, 0]}
    found = contrast("y ~ dose + re(school) + lin(x) | lam=100", data, "dose")
    known = contrast("y ~ dose + known + re(school)", data, "dose")
    assert_allclose(found.se, known.se, rtol=0.2)  # without the confounder it is a third


@pytest.mark.parametrize("penalty", ["ridge", "blend"])
def test_a_dense_fit_is_refused(data, penalty):
    with pytest.raises(pq.PlaqrError, match=f"penalty={penalty}"):
        contrast(f"y ~ g + lin(x, z) | penalty={penalty}", data[:60], "g")


def test_one_hypothesis_has_an_estimate_and_an_interval(data):
    fit = pq.fit("y ~ g + z | tau=[0.3, 0.6]", data)
    found = fit.test("g[T.c] = g[T.b] + 1", "ker", level=0.9)
    known = fit.contrast("g", ["b", "c"], method="ker", level=0.9).squeeze()
    assert_allclose(found[["estimate", "lower"]].to_array() + 1, [known.estimate, known.lower])
    assert_allclose((found.estimate / found.se) ** 2, found.statistic)
    assert "estimate" not in fit.test("g[T.c] = 0, z = 0", "ker")


@pytest.mark.slow
def test_smoothing_does_not_bias_a_confounded_effect():
    misses = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        age = rng.uniform(-1, 1, 400)
        t = (rng.logistic(size=400) < 2 * np.sin(6 * age)).astype(int)
        data = {"y": 0.6 * np.sin(6 * age) + t + rng.normal(size=400), "t": t, "age": age}
        found = contrast("y ~ t + s(age, by=C(t), smooth=true)", data, "t")
        misses.append((found.estimate.item() - 1) / found.se.item())
    assert abs(np.mean(misses)) < 0.5  # with the curves as they were tuned, it is about 1
    assert np.mean(np.abs(misses) < 1.97) >= 0.9
