from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet
from oracles import rho, spline

import plaqr_formula as pq

REFERENCE = Path(__file__).parents[1] / "reference"
FORMULA = "y ~ a + b + s(z, df=5)"


def assert_rate(shares, expected):
    """Compare the mean of one share for each independent sample, within 3 Monte Carlo errors."""
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    assert error < 0.03, "too few samples to judge"
    assert np.mean(shares) == pytest.approx(expected, abs=3 * error)


@pytest.mark.parametrize(
    "expected",
    [
        part
        for _, part in pd.read_csv(REFERENCE / "summary.csv").groupby(["tau", "method", "weighted"])
    ],
)
def test_standard_errors_equal_quantreg_s(expected):
    case = expected.iloc[0]
    weights = "w" if case["weighted"] else None
    fit = pq.fit(FORMULA, REFERENCE / "data.csv", tau=case["tau"], weights=weights)
    with quiet():
        found = fit.infer(case["method"]).sel(tau=case["tau"], feature=["a", "b"])
    assert fit.best["loss"].item() == pytest.approx(case["loss"], rel=1e-10)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-8)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-5)
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=1e-4, atol=1e-12)


def test_equal_slopes_equals_anova_rq():
    expected = pd.read_csv(REFERENCE / "anova.csv", index_col="test")
    found = pq.fit(FORMULA, REFERENCE / "data.csv", tau=[0.25, 0.5, 0.9]).test_equal_slopes()
    names = {"statistic": "Tn", "df": "ndf", "residual_df": "ddf", "p_value": "pvalue"}
    for ours, theirs in names.items():
        values = [found[f"joint_{ours}"], *found[ours].sel(feature=["a", "b"])]
        np.testing.assert_allclose(values, expected[theirs], rtol=1e-5)


@pytest.mark.slow
def test_bootstrap_has_the_asymptotic_size_and_respects_clusters():
    data = make_data(2000).assign(y=lambda d: d["x0"] + d["u"], unit=np.arange(2000))
    se = pq.fit("y ~ x0", data).infer()["se"]
    np.testing.assert_allclose(se, np.sqrt(np.pi / 2 / 2000), rtol=0.25)
    copies = pq.fit("y ~ x0", pd.concat([data] * 4))
    np.testing.assert_allclose(copies.infer(cluster="unit")["se"], se, rtol=1e-6)
    assert (copies.infer("boot", draws=100)["se"] < 0.75 * se).all()


def test_many_rows_default_to_the_sandwich():
    found = pq.fit("y ~ x0", make_data(6000).assign(y=lambda d: d["x0"] + d["u"])).infer()
    assert found.attrs["method"] == "nid"
    np.testing.assert_allclose(found["se"], np.sqrt(np.pi / 2 / 6000), rtol=0.15)


@pytest.mark.slow
def test_default_intervals_and_bands_cover():
    covered, inside = [], []
    for seed in range(60):
        simulation = pq.datasets.simulate(300, 24, seed=seed)
        data, beta = simulation.data, simulation.beta
        fit = pq.fit("y ~ x6 + x12 + x15 + x20 + s(z1, df=5) + s(z2)", data)
        found = fit.infer(draws=60).sel(tau=0.5, feature=list(beta.index))
        covered.append(((found["lower"] <= beta) & (beta <= found["upper"])).mean())
        with quiet():  # on 300 rows the neighbouring quantiles sometimes cross
            band = fit.smooth("z2", [0.2, 0.5, 0.8], 0.95, method="nid").sel(tau=0.5)
        truth = simulation.curve("z2", band["z2"]) - simulation.curve("z2", data["z2"]).mean()
        inside.append(((band["lower"] <= truth) & (truth <= band["upper"])).mean())
    assert_rate(covered, 0.95)
    assert_rate(inside, 0.95)
    assert 0.92 <= np.mean(covered) <= 0.99
    assert 0.85 <= np.mean(inside) <= 0.99


def test_a_penalized_fit_is_refitted_and_says_so(data):
    fit = pq.fit("y ~ lin(x*) + s(z) | penalty=lasso, lam=0.1", data)
    oracle = pq.fit(f"y ~ {' + '.join(fit.selected()[0.5])} + s(z)", data)
    found, expected = (each.infer("ker") for each in (fit, oracle))
    xr.testing.assert_allclose(found.drop_vars("p_adjusted"), expected.drop_vars("p_adjusted"))
    assert "oracle property" in fit.infer().attrs["note"]
    assert "oracle" in repr(fit.summary(intervals=True))


@pytest.mark.slow
def test_splitting_is_honest_on_noise():
    p_values = []
    for seed in range(25):
        data = make_data(160, 60, seed).assign(y=lambda d: d["u"])
        found = pq.fit("y ~ lin(x*) | lam=0.11", data).infer("split", draws=50)
        p_values += found["p_value"][0, 1:].to_numpy().tolist()
    assert len(p_values) > 40
    assert np.mean(np.array(p_values) < 0.05) < 0.12
    # Honest p-values are uniform, which neither small ones nor those of inflated errors would be.
    assert np.mean(p_values) == pytest.approx(0.5, abs=3 * np.sqrt(1 / 12 / len(p_values)))


def test_squared_loss_has_hc3_errors(data):
    x, y = np.c_[data[["x0", "x1"]], spline(data["z"])], data["y"].to_numpy()
    solve = np.linalg.pinv(x)
    scaled = (y - x @ solve @ y) / (1 - np.diag(x @ solve))
    found = pq.fit("y ~ x0 + x1 + s(z) | loss=squared", data).infer()
    np.testing.assert_allclose(found["se"][0, 1:], np.sqrt((solve**2 @ scaled**2)[:2]))


@pytest.mark.parametrize("method", ["nid", "ker", "boot"])
def test_no_density_is_a_message(data, method):
    with quiet():
        thin = pq.fit("y ~ x0 | tau=0.01", data)
    with pytest.raises(pq.PlaqrError, match="too few"):
        thin.infer(method)
    with pytest.warns(pq.PlaqrWarning, match="point mass"):
        tied = pq.fit("y ~ x0", data.assign(y=1.0 * (data["u"] > 2)))
    with pytest.raises(pq.PlaqrError, match="ties"):
        tied.infer(method)


def test_partitions_redo_the_whole_procedure(data):
    formula = "y ~ lin(x*, screen=3) | tau=[0.3,0.5], nlam=10, weights=w"
    found = pq.fit(formula, data).partitions(3, 30, seed=4)
    counts = pd.Series(0.0, found["feature"].to_numpy())
    for split in range(3):
        test = data.iloc[np.random.default_rng([4, split]).choice(120, 30, replace=False)]
        part = pq.fit(formula, data.drop(test.index))
        loss = np.average(rho(test["y"] - part.predict(test)[:, 0], 0.3), weights=test["w"])
        assert found["loss"][split, 0].item() == pytest.approx(loss)
        counts[part.selected()[0.3]] += 1 / 3
    np.testing.assert_allclose(found["frequency"][0], counts)
    np.testing.assert_allclose(found["loss_sd"], found["loss"].std("split", ddof=1))


def test_compare_uses_the_same_splits(fit, data):
    mean = fit.update(loss="squared")
    comparison = pq.compare({"scad": fit, "mean": mean}, n=3)
    own = comparison.partitions.sel(model="scad").dropna("tau", subset=["loss_mean"])
    np.testing.assert_array_equal(own["loss"], fit.partitions(3)["loss"])
    loss = comparison.partitions["loss"].sel(model="mean", tau="mean")
    assert (loss > 0).all()
    np.testing.assert_array_equal(loss, mean.partitions(3)["loss"].sel(tau="mean"))
    assert "held-out loss" in repr(comparison)
    with pytest.raises(pq.PlaqrError, match="differ in their response"):
        pq.compare({"a": fit, "b": pq.fit("u ~ x0", data)})


def test_lack_of_fit_tells_a_bad_model_from_a_good_one():
    data = make_data(400).assign(y=lambda d: 3 + d["x0"] + d["u"])
    good, bad = (pq.fit(formula, data).lack_of_fit(60) for formula in ("y ~ x0", "y ~ x0 - 1"))
    assert np.abs(good["simulated"] - good["observed"]).median() < 0.3
    assert np.abs(bad["simulated"] - bad["observed"]).median() > 2


def test_conformal_intervals_cover_even_when_the_fit_overfits():
    shares = []
    for seed in range(40):
        data = pq.datasets.simulate(650, 24, error="heteroscedastic", seed=seed).data
        fit, new = pq.fit("y ~ lin(x*) | penalty=none", data[:150]), data[150:]
        band = fit.predict_interval(new, level=0.8)
        shares.append(((band["lower"] <= new["y"]) & (new["y"] <= band["upper"])).mean())
    assert_rate(shares, 0.8)
    assert np.mean(shares) == pytest.approx(0.8, abs=0.03)


def test_conformal_margin_on_given_rows(data):
    fit, rows = pq.fit("y ~ x0 + x1 | tau=[0.1,0.9]", data), make_data(49, seed=1)
    low, high = fit.predict(rows).T.to_numpy()
    margin = np.sort(np.maximum(low - rows["y"], rows["y"] - high))[39]
    np.testing.assert_allclose(fit.predict_interval(rows, calibration=rows)["upper"], high + margin)
    with pytest.raises(pq.PlaqrError, match="at least 4 calibration rows"):
        fit.predict_interval(rows, calibration=rows[:3])
