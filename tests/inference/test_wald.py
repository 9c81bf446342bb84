"""cov, test, test_terms, confidence and debiased estimates; R's numbers are from make.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet

import plaqr_formula as pq
from plaqr_formula.inference import debiased

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "data.csv")
DATA["g"] = pd.cut(DATA["w"], [0, 1, 1.5, 3], labels=["low", "mid", "top"])
WALD = pd.read_csv(REFERENCE / "wald.csv", index_col="test")


@pytest.fixture(scope="module")
def full():
    return pq.fit("y ~ a + b + g + s(z, df=5) | tau=0.3", DATA)


def assert_is_r_s(found, name):
    values = [found[key].item() for key in ("df", "residual_df", "statistic", "p_value")]
    np.testing.assert_allclose(values, WALD.loc[name], rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("method", ["nid", "ker"])
def test_the_covariance_is_summary_rq_s(full, method):
    expected = pd.read_csv(REFERENCE / "covariance.csv", index_col="method").loc[method]
    with quiet():
        found, se = full.cov(method), full.infer(method)["se"]
    assert found.dims == ("tau", "feature", "feature_")
    np.testing.assert_allclose(found[0, 1:, 1:], expected, rtol=1e-4)
    np.testing.assert_allclose(np.diag(found[0]), se[0] ** 2)


@pytest.mark.parametrize(
    ("hypothesis", "name"),
    [
        ("a", "a"),
        ("a = 0, b = 0", "both"),
        ("a = b = 0", "both"),
        ("a = b", "equal"),
        ("2 * (`a` + 1) - 2 == b / 0.5", "equal"),
        ("g[T.mid] = 0, g[T.top] - g[T.mid]", "g"),
    ],
)
def test_a_hypothesis_is_anova_rq_s(full, hypothesis, name):
    with quiet():
        assert_is_r_s(full.test(hypothesis, "nid"), name)


def test_whole_terms_are_anova_rq_s(full):
    with quiet():
        found = full.test_terms("nid")
    assert found["term"].to_numpy().tolist() == ["a", "b", "g", "s(z)"]
    for name in ("a", "g", "s(z)"):
        assert_is_r_s(found.sel(term=name), name)


def test_intervals_of_quantiles_are_predict_rq_s(full):
    with quiet():
        found = full.confidence(DATA[:5], 0.9, method="nid").isel(tau=0)
    expected = pd.read_csv(REFERENCE / "confidence.csv")
    np.testing.assert_allclose(found.to_array().T, expected, rtol=1e-5)


def test_a_value_other_than_zero(full):
    estimate, se = (full.infer("ker")[name].sel(feature="a").item() for name in ("estimate", "se"))
    assert full.test("a = 1", "ker")["statistic"].item() == pytest.approx(
        ((estimate - 1) / se) ** 2
    )


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("aa = 0", "Did you mean 'a'"),
        ("g = 0", "test_terms"),
        ("g[T.no] = 0", r"'g\[T.no\]'"),
        ("a * b = 0", "linear equations"),
        ("a > 0", "linear equations"),
        ("a / 0 = 1", "linear equations"),
        ("a = 0,", "linear equations"),
        ("a = b, b = a", "repeats"),
        ("a = 0, 1 = 1", "names no feature"),
        ("", "names no feature"),
        (["a"], "a string"),
    ],
)
def test_a_bad_hypothesis(full, hypothesis, message):
    with pytest.raises(pq.PlaqrError, match=message):
        full.test(hypothesis)


def test_odd_names_in_a_hypothesis(data):
    odd = data.rename(columns={"x0": "HLA-A, (b)", "x1": "17", "x2": "HLA"})
    found = pq.fit("y ~ `HLA-A, (b)` + `17` + HLA", odd).test("HLA-A, (b) = 17 * `17`, HLA", "ker")
    xr.testing.assert_equal(found, pq.fit("y ~ x0 + x1 + x2", data).test("x0 = 17 * x1, x2", "ker"))


def test_a_penalized_fit_tests_its_selected_model(fit, data):
    terms = fit.test_terms("ker")
    assert terms["term"].to_numpy().tolist()[:2] == ["u", "g"]
    assert "x9" not in terms["term"]
    for tau, names in fit.selected().items():
        tested = terms["p_value"].sel(tau=tau).dropna("term")["term"].to_numpy().tolist()
        assert tested == ["u", "g", *names, "s(z)"]
    wider = pq.fit(f"y ~ u + g + x9 + {' + '.join(fit.selected()[0.5])} + s(z)", data)
    xr.testing.assert_allclose(fit.test("x9", "ker").sel(tau=[0.5]), wider.test("x9", "ker"))


def test_confidence_keeps_offsets_gaps_and_labels(data):
    data = data.set_axis([f"r{i}" for i in range(120)])
    fit = pq.fit("y ~ x0 + g + offset(u) | tau=[0.3, 0.6]", data)
    new = data[:3].assign(x0=[0, np.nan, 1])
    found = fit.confidence(new, draws=50)
    np.testing.assert_allclose(found["estimate"], fit.predict(new), atol=1e-9)
    assert found["obs"].to_numpy().tolist() == ["r0", "r1", "r2"]
    assert (found["lower"] < found["upper"]).all("tau").to_numpy().tolist() == [True, False, True]


def test_debiased_estimates_exist_at_every_tau():
    data = pq.datasets.birthweight(400, 60)
    fit = pq.fit("bw ~ gest_age + lin(genes*) + s(age) | tau=[0.1, 0.5], nlam=30", data)
    found = fit.infer("debiased", draws=60)
    assert "genes25" not in fit.selected()[0.5]
    assert set(found["feature"].to_numpy()) == set().union(*fit.selected().values())
    assert found.to_array().notnull().all()
    own = found.sel(feature="genes25")
    assert own["upper"][0] < 0 < own["upper"][1]
    assert own["lower"][1] < 0
    named = fit.infer("debiased", features=["genes3", "gest_age", "Intercept"], draws=60)
    assert named["feature"].to_numpy().tolist() == ["genes3", "gest_age", "Intercept"]
    assert (named["p_adjusted"].sel(feature="genes3") > 0.5).all()
    for call in (lambda: fit.infer(features="genes3"), lambda: fit.cov("debiased")):
        with pytest.raises(pq.PlaqrError, match="debiased"):
            call()


@pytest.mark.slow
def test_debiased_intervals_cover_where_the_naive_refit_does_not():
    """x1 confounds x0, but its own effect is too small to be selected beside it."""
    debiased, naive = [], []
    for seed in range(60):
        data = make_data(300, 20, seed)
        data["x0"] = 2 * data["x1"] + 0.7 * data["x0"]
        data["y"] = data["x0"] + 0.4 * data["x1"] + data["u"]
        fit = pq.fit("y ~ x0 + lin(x*) | nlam=10", data)
        for found, covered in (
            (fit.infer("debiased", features="x0", draws=60), debiased),
            (fit.infer(draws=60), naive),
        ):
            own = found.sel(feature="x0", tau=0.5)
            covered.append(own["lower"] <= 1 <= own["upper"])
    assert np.mean(debiased) >= 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / 60)
    assert np.mean(naive) < 0.6


def test_a_twin_has_no_debiased_estimate_and_a_factor_comes_whole(data):
    fit = pq.fit("y ~ lin(x*, g) | nlam=10", data.assign(x12=data["x5"]))
    with pytest.warns(pq.PlaqrWarning, match="'x5' is aliased"):
        found = fit.infer("debiased", features=["x5", "g"], draws=40)
    assert found["se"][0].notnull().to_series().to_dict() == {
        "x5": False,
        "g[T.b]": True,
        "g[T.c]": True,
    }


@pytest.mark.parametrize("seed", range(5))
def test_a_column_s_predictors_are_those_of_forward_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 12)) + rng.normal(size=(200, 3)) @ rng.normal(size=(3, 12))
    problem = pq.Model("y ~ lin(x)", {"x": x, "y": x[:, 0]})._design.problem
    x, search = problem.x.take(), debiased._Regressions(problem, np.arange(3), np.arange(13) > 0)
    for target in (1, 2):
        given, chosen = [0, 3 - target], search.predictors(np.arange(3) == target, 0.0).tolist()
        assert chosen
        for column in chosen:
            others = sorted(set(range(3, 13)) - set(given))
            left = [np.linalg.lstsq(x[:, [*given, j]], x[:, target])[1].item() for j in others]
            assert column == others[np.argmin(left)]
            given.append(column)
