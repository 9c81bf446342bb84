"""Rank-score tests: the scan, select=score, and the default's check against noise."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet
from scipy import stats

import plaqr_formula as pq
from plaqr_formula.estimation.evidence.calibration.tails import saddlepoint

REFERENCE = Path(__file__).parents[1] / "reference"
pytestmark = pytest.mark.filterwarnings("ignore:.*(point mass|dense end)")


def at_most(events, rate):
    """Whether a rate holds, within 2.5 Monte Carlo errors."""
    return np.mean(events) <= rate + 2.5 * np.sqrt(rate * (1 - rate) / len(events))


def noise(response, kind, n, p, seed):
    rng = np.random.default_rng(seed)
    x = {
        "normal": lambda: rng.normal(size=(n, p)),
        "skewed": lambda: rng.lognormal(size=(n, p)),
        "rare": lambda: 1.0 * rng.binomial(2, rng.uniform(0.01, 0.1, p), (n, p)),
    }[kind]()
    y = 1.0 * rng.poisson(3, n) if response == "count" else rng.lognormal(size=n)
    return {"x": x, "y": y}


def test_the_statistic_is_that_of_r_s_duals():
    data = pd.read_csv(REFERENCE / "data.csv")
    data["g"] = pd.cut(data["w"], [0, 1, 1.5, 3], labels=["low", "mid", "top"])
    found = pq.Model("y ~ a + lin(b, w, g) + s(z, df=5) | tau=0.3", data).scan().isel(tau=0)
    b, w, g = pd.read_csv(REFERENCE / "ranks.csv")["chi_squared"]
    assert found["feature"].to_numpy().tolist() == ["b", "w", "g[T.mid]", "g[T.top]"]
    assert found["df"].to_numpy().tolist() == [1, 1, 2, 2]
    np.testing.assert_allclose(found["statistic"][:2] ** 2, [b, w], rtol=1e-7)
    np.testing.assert_allclose(found["statistic"][2:], g, rtol=1e-7)
    assert found["statistic"][0] > 0
    np.testing.assert_allclose(found["p_value"][1:3], stats.chi2.sf([w, g], [1, 2]), atol=0.03)


def test_a_selected_feature_is_tested_given_the_others(fit, data):
    found, selected = fit.scan().sel(tau=0.5), fit.selected()[0.5]
    for name in (selected[0], "x7"):
        others = " + ".join(sorted(set(selected) - {name}))
        alone = pq.Model(f"y ~ u + g + {others} + lin({name}) + s(z)", data).scan()
        assert found["statistic"].sel(feature=name) == pytest.approx(alone["statistic"].item())


def test_the_adjustments_follow_their_formulas():
    data = make_data(200, 40)
    found = pq.Model("y ~ lin(x*, screen=3) | tau=[0.3, 0.6]", data).scan()
    p = found["p_value"].to_numpy()
    assert found.sizes["feature"] == found.attrs["candidates"] == 40
    np.testing.assert_allclose(found["q_value"], stats.false_discovery_control(p, axis=1))
    usual = (p < 0.99).all(axis=0) & (p > 1e-8).all(axis=0)
    combined = stats.cauchy.sf(stats.cauchy.isf(p).mean(axis=0))
    np.testing.assert_allclose(found["p_combined"][usual], combined[usual], rtol=1e-6)
    np.testing.assert_allclose(
        found["q_combined"], stats.false_discovery_control(found["p_combined"])
    )
    # The columns are independent, so the adjustment is near Sidak's.
    np.testing.assert_allclose(found["p_adjusted"], 1 - (1 - p) ** 40, atol=0.08)


def test_copies_of_a_column_cost_nothing_in_the_adjustment():
    data = make_data(200, 2).assign(y=lambda d: 0.2 * d["x0"] + d["u"])
    copies = data.assign(**{f"x{j}": data["x0"] for j in range(30)})
    found = pq.Model("y ~ lin(x*)", copies).scan()
    assert 0.001 < found["p_value"].max() < 0.2
    np.testing.assert_allclose(found["p_adjusted"], found["p_value"], atol=0.02)


def test_pooling_the_weights_of_many_rows_keeps_the_tail(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [rng.normal(size=4000), rng.lognormal(0, 2, 4000), rng.binomial(2, 0.004, 4000)]
    )
    scores, z = np.where(np.arange(4000) < 400, 3, -1 / 3), np.full(3, 5.5)
    weights = (x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(4000)
    pooled = saddlepoint(z, weights, scores)
    monkeypatch.setattr("plaqr_formula.estimation.evidence.calibration.tails._MOST_APART", 4000)
    np.testing.assert_allclose(pooled, saddlepoint(z, weights, scores), rtol=0.02)


@pytest.mark.parametrize("n", [12, 400, 3000])
@pytest.mark.parametrize("tau", [0.03, 0.2, 0.5, None])
def test_interpolating_over_the_rows_keeps_eight_digits(n, tau, monkeypatch):
    rng = np.random.default_rng(n)
    calls = rng.binomial(2, np.geomspace(0.005, 0.5, 30), (n, 30))
    x = np.hstack([calls + 0.01 * rng.normal(size=(n, 30)), rng.lognormal(0, 1.5, (n, 10))])
    weights, z = (x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(n), rng.uniform(1.9, 9, 40)
    scores = rng.standard_t(3, n) if tau is None else tau - (np.arange(n) < tau * n)
    found = saddlepoint(z, weights, scores / scores.std())
    monkeypatch.setattr("plaqr_formula.estimation.evidence.calibration.tails._SMOOTH", 0)
    np.testing.assert_allclose(found, saddlepoint(z, weights, scores / scores.std()), rtol=1e-8)


def test_tied_weights_give_the_tail_of_nearly_tied_ones():
    rng = np.random.default_rng(0)
    x = (
        rng.binomial(2, np.geomspace(0.01, 0.5, 20), (400, 20))
        + 0.1 * (np.arange(400) < 99)[:, None]
    )
    weights, z = (x - x.mean(axis=0)) / x.std(axis=0) / 20, rng.uniform(1.9, 6, 20)
    scores, blur = np.where(np.arange(400) < 40, 3, -1 / 3), 1e-11 * rng.normal(size=x.shape)
    np.testing.assert_allclose(
        saddlepoint(z, weights, scores), saddlepoint(z, weights + blur, scores), rtol=1e-6
    )


def test_the_saddlepoint_tail_is_near_the_exact_one():
    """Twelve carriers meet scores of which a tenth are high, so the sum is a binomial count."""
    carrier, scores = 1.0 * (np.arange(5000) < 12), np.where(np.arange(5000) < 500, 0.9, -0.1)
    weights = ((carrier - carrier.mean()) / np.linalg.norm(carrier - carrier.mean()) / 0.3)[:, None]
    for high in (4, 6, 9):
        z = (high - 1.2) / np.sqrt(12 * 0.09)
        exact = stats.binom.sf(high - 1, 12, 0.1)
        assert exact <= saddlepoint(np.array([z]), weights, scores)[0] < 1.5 * exact
        assert 2 * stats.norm.sf(z) < exact / 3


def test_tied_responses_get_mid_ranks_in_any_row_order():
    data = pd.DataFrame(noise("count", "normal", 150, 1, 0)["x"], columns=["x"])
    data["y"] = noise("count", "normal", 150, 1, 0)["y"]
    y, x = data["y"].to_numpy(), data["x"].to_numpy() - data["x"].mean()
    scores = np.sign(y - np.median(y)) / 2
    scores[scores == 0] = -scores.sum() / (scores == 0).sum()
    expected = x @ scores / np.sqrt(np.mean(scores**2) * (x @ x))
    for rows in (data, data[::-1], data.sort_values("x")):
        assert pq.Model("y ~ lin(x)", rows).scan()["statistic"].item() == pytest.approx(expected)


def test_weights_enter_the_statistic():
    data = make_data(151, 2)
    w, y, x = (data[name].to_numpy() * 1.0 for name in ("w", "y", "x0"))
    order = np.argsort(y)
    middle = y[order][np.searchsorted(np.cumsum(w[order]), 0.37 * w.sum())]
    scores = np.where(y > middle, 0.37, -0.63) * (y != middle)
    scores[y == middle] = -(w @ scores) / w[y == middle]
    left = w * (x - np.average(x, weights=w))
    expected = left @ scores / np.sqrt(np.mean(scores**2) * (left @ left))
    found = pq.Model("y ~ lin(x0) | tau=0.37, weights=w", data).scan()
    assert found["statistic"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("response", "kind"), list(itertools.product(["lognormal", "count"], ["skewed", "rare"]))
)
@pytest.mark.slow
def test_a_scan_of_noise_keeps_its_level(response, kind):
    scans = [
        pq.Model("y ~ lin(x)", noise(response, kind, 100, 150, s), tau=0.9).scan()
        for s in range(80)
    ]
    assert at_most([(found["p_adjusted"] <= 0.05).any() for found in scans], 0.05)
    assert at_most([(found["q_value"] <= 0.05).any() for found in scans], 0.05)
    assert np.mean([(found["p_value"] <= 0.01).mean() for found in scans]) < 0.013


@pytest.mark.slow
def test_p_values_of_noise_are_uniform_for_columns_and_factors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 1000))).add_prefix("x")
    factors = pd.DataFrame(rng.choice(list("abcd"), (300, 300))).add_prefix("g")
    data = pd.concat([data, factors], axis=1).assign(y=rng.standard_t(3, 300))
    p = pq.Model("y ~ lin(.) | tau=0.75", data).scan()["p_value"][0]
    assert stats.kstest(p[:1000], "uniform").pvalue > 0.01
    assert stats.kstest(p[1000::3], "uniform").pvalue > 0.01


@pytest.mark.slow
def test_the_default_and_score_select_little_from_noise():
    fits = [
        pq.fit("y ~ lin(x)", noise("lognormal", "normal", 100, 60, s), tau=0.9, nlam=15)
        for s in range(50)
    ]
    assert at_most([bool(fit.selected()[0.9]) for fit in fits], 0.05)
    assert at_most([bool(fit.update(select="score").selected()[0.9]) for fit in fits], 0.05)
    assert np.mean([bool(fit.update(select="qbic").selected()[0.9]) for fit in fits]) > 0.5
    emptied = [
        fit for fit in fits if fit.path["criterion"].argmin("lam") > 0 and not fit.selected()[0.9]
    ]
    assert len(emptied) > 10
    assert "Nothing is selected at tau=0.9. The criterion's choice there cannot be told" in repr(
        emptied[0]
    )
    assert emptied[0].best["loss"] == emptied[0].path["loss"][0, 0]


def clustered(seed, effect):
    rng = np.random.default_rng(seed)
    label = np.repeat(np.arange(40), rng.integers(2, 9, 40))
    x = rng.lognormal(size=(40, 50))[label]
    x[:, 0] = rng.normal(size=len(label))
    y = effect * x[:, 0] + 2 * rng.normal(size=40)[label] + rng.normal(size=len(label))
    return {"x": x, "y": y, "id": label}


@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.slow
def test_clustered_rows_keep_the_level_and_some_power(tau):
    def passes(seed, **options):
        return (
            pq.Model("y ~ lin(x)", clustered(seed, 2), tau=tau, **options).scan()["p_adjusted"][0]
            <= 0.05
        )

    found = np.array([passes(seed, cluster="id") for seed in range(60)])
    assert at_most(found[:, 1:].any(axis=1), 0.05)
    assert found[:, 0].mean() > (0.9 if tau == 0.5 else 0.2)
    assert np.mean([passes(seed)[1:].any() for seed in range(20)]) > 0.4


@pytest.mark.slow
def test_the_default_allows_for_clusters():
    def chosen(seed, effect):
        return pq.fit("y ~ lin(x) | cluster=id, nlam=15", clustered(seed, effect)).selected()[0.5]

    assert at_most([bool(chosen(seed, 0)) for seed in range(40)], 0.05)
    found = [chosen(seed, 2) for seed in range(20)]
    assert all("x[0]" in names for names in found)
    assert np.mean([len(names) - 1 for names in found]) < 1


@pytest.mark.slow
def test_slopes_that_differ_between_clusters_are_no_discovery():
    rejected = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        label, x = np.arange(600) // 15, rng.normal(size=600)
        data = {"x": x, "y": 2 * rng.normal(size=40)[label] * x + rng.normal(size=600), "id": label}
        rejected.append(pq.Model("y ~ lin(x) | cluster=id", data).scan()["p_value"].item() < 0.05)
    assert at_most(rejected, 0.06)


@pytest.mark.slow
def test_least_squares_allows_for_unequal_spread():
    rejected = []
    for seed in range(80):
        x, error = np.random.default_rng(seed).normal(size=(2, 200))
        found = pq.Model("y ~ lin(x) | loss=squared", {"x": x, "y": x**2 * error}).scan()
        rejected.append(found["p_value"].item() < 0.05)
    assert at_most(rejected, 0.05)


def test_tqbic_never_charges_less_than_bic(data):
    default, bic = (pq.fit("y ~ lin(x0, x1, x2, x3, x4)", data, select=s) for s in (None, "bic"))
    np.testing.assert_allclose(default.path["criterion"], bic.path["criterion"])


@pytest.mark.parametrize(("error", "tau"), [("t3", 0.5), ("heteroscedastic", 0.9)])
@pytest.mark.slow
def test_score_recovers_the_paper_s_model(error, tau):
    exact = 0
    for seed in range(12):
        simulation = pq.datasets.simulate(300, 100, error=error, seed=seed)
        fit = pq.fit(
            "y ~ lin(x*) + s(z1) + s(z2) | select=score, nlam=20", simulation.data, tau=tau
        )
        truth = simulation.coef(tau)
        exact += fit.selected()[tau] == list(truth.index[truth != 0])
        passed = fit.scan()["p_adjusted"][0] <= 0.05
        assert fit.selected()[tau] == passed["feature"][passed].to_numpy().tolist()
    assert exact >= 10


def test_score_is_a_mask_on_the_path(data):
    fit = pq.fit("y ~ lin(x*, g) + s(z) | select=score, alpha=0.01", data)
    assert fit.selected() == {0.5: ["x0", "x1", "g[T.b]", "g[T.c]"]}
    assert not fit.path["coef"].sel(feature=[f"x{j}" for j in range(2, 12)]).any()
    free = pq.fit("y ~ x0 + x1 + g + s(z)", data)
    assert fit.best["loss"].item() == pytest.approx(free.best["loss"].item(), rel=1e-9)
    assert "score tests at alpha=0.01" in repr(fit)
    assert len(fit.update(max_size=1).selected()[0.5]) == 1
    assert "x0" in fit.update(alpha=1e-6).selected()[0.5]


def test_score_pools_the_taus_under_group():
    data = pq.datasets.birthweight(400, 60)
    fit = pq.fit(
        "bw ~ lin(genes*) + s(age) | tau=[0.1,0.3,0.5], select=score, group=true, nlam=20", data
    )
    true = ["genes10", "genes25", "genes40", "genes60"]
    assert all(names == true for names in fit.selected().values())
    passed = fit.scan()["p_adjusted_joint"] <= 0.05
    assert passed["feature"][passed].to_numpy().tolist() == true


def test_the_spread_s_weights_survive_saving(tmp_path):
    data = pq.datasets.simulate(300, 30, error="heteroscedastic").data
    fit = pq.fit("y ~ lin(x*) + s(z1, df=auto) | tau=0.8, select=score, nlam=10", data)
    fit.save(tmp_path / "fit.nc", data=True)
    xr.testing.assert_identical(pq.load(tmp_path / "fit.nc").scan(), fit.scan())
    assert not np.allclose(fit.scan()["statistic"], fit.update(select="tqbic").scan()["statistic"])


@pytest.mark.slow
def test_weighting_by_the_spread_finds_an_effect_on_the_spread_more_often():
    found = []
    for seed in range(15):
        data = pq.datasets.simulate(300, 200, error="heteroscedastic", seed=seed).data
        formula = "y ~ lin(x*) + s(z1) + s(z2) | tau=0.7, nlam=10"
        weighted, plain = pq.fit(formula, data, select="score"), pq.fit(formula, data)
        found.append([fit.scan()["statistic"][0, 0].item() for fit in (weighted, plain)])
    assert np.mean(found, axis=0) @ [1, -1] > 0.3


def test_the_summary_marks_what_does_not_pass(data, tmp_path):
    fit = pq.fit("y ~ lin(x*) + s(z) | penalty=lasso, lam=0.03", data)
    adjusted = fit.infer("ker")["p_adjusted"][0].to_series()[fit.selected()[0.5]]
    line = " ".join(repr(fit).split("Selected, but may be noise (adjusted p > 0.05): ")[1].split())
    assert set(line.removesuffix(" at tau=0.5.").split(", ")) == set(
        adjusted.index[adjusted > 0.05]
    )
    assert list(adjusted.index[adjusted <= 0.05]) == ["x0", "x1"]
    scanned = fit.scan()["p_adjusted"][0].to_series()[adjusted.index]
    unadjusted = fit.infer("ker")["p_value"][0].to_series()[adjusted.index]
    np.testing.assert_allclose(adjusted, np.maximum(scanned, unadjusted))
    fit.save(tmp_path / "fit.nc")
    assert repr(pq.load(tmp_path / "fit.nc")) == repr(fit)
    assert "noise" not in repr(pq.fit("y ~ lin(x0, x1) + s(z)", data))


def test_an_auto_column_is_found_by_its_curve_alone():
    data = make_data(300, 5).assign(y=lambda d: d["x0"] ** 2 + 0.5 * d["u"])
    assert pq.Model("y ~ lin(x*)", data).scan()["p_adjusted"].min() > 0.05
    fit = pq.fit("y ~ auto(x*) | select=score, nlam=10", data)
    assert (fit.scan()["p_adjusted"][0] < 0.01).to_numpy().tolist() == [True] + [False] * 4
    assert fit.structure()[0].to_numpy().tolist() == ["nonlinear"] + ["absent"] * 4


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(x3=1.0, x4=d["x5"]),
        lambda d: d.assign(y=5.0),
        lambda d: d.assign(y=d["y"] * 1e-9 + 1, x0=d["x0"] * 1e9),
        lambda d: d.assign(y=d["y"].mask(d.index == 0, 1e12)),
        lambda d: d[:6],
    ],
)
@pytest.mark.parametrize("right", ["lin(x*)", "0 + lin(x*)", "lin(x*) + s(z, df=3)"])
def test_awkward_data_give_p_values(data, change, right):
    with quiet():
        fit = pq.fit(f"y ~ {right} | select=score, nlam=5, tau=[0.3, 0.5]", change(data))
        found, checked = fit.scan(), fit.check()
    for p in (found["p_value"], found["p_adjusted"], found["q_combined"], checked["p_value"]):
        assert ((p >= 0) & (p <= 1)).all()


def test_refusals(data):
    for rest in ("alpha=0.1", "select=score, folds=3"):
        with pytest.raises(pq.PlaqrError, match="cannot take effect"):
            pq.Model(f"y ~ lin(x*) | {rest}", data)
    with pytest.raises(pq.PlaqrError, match="candidates in lin"):
        pq.Model("y ~ x0", data).scan()


@pytest.mark.filterwarnings("ignore:With only 4 clusters")
@pytest.mark.parametrize("clusters", [4, 15])
@pytest.mark.slow
def test_a_few_clusters_with_dependence_inside_them_keep_the_level(clusters):
    def any_passes(seed):
        rng, person = np.random.default_rng(seed), np.repeat(np.arange(60), 5)
        y = 2 * rng.normal(size=60)[person] + rng.normal(size=300)
        data = {"x": rng.normal(size=(60, 40))[person], "y": y, "id": person % clusters}
        return bool((pq.Model("y ~ lin(x) | cluster=id", data).scan()["p_adjusted"] <= 0.05).any())

    assert at_most([any_passes(seed) for seed in range(30)], 0.05)


def test_a_feature_that_passes_but_is_left_out_is_named(data):
    whole = pq.fit("y ~ lin(x*) | select=score, nlam=10", data)
    assert len(whole.selected()[0.5]) > 1
    assert not whole.warnings
    for limit in ({"lam": 50.0}, {"max_size": 1}):
        with pytest.warns(pq.PlaqrWarning, match="pass the adjusted test but are not selected"):
            fit = whole.update(**limit)
        passes = (fit.scan()["p_adjusted"][0] <= 0.05).to_series()
        assert any(repr(name) in fit.warnings[-1] for name in passes.index[passes])


@pytest.mark.parametrize("seed", [2, 18])
def test_rounding_at_a_tied_vertex_is_not_a_selection(seed):
    rng = np.random.default_rng([seed, 1000, 100])
    data = {"x": rng.lognormal(size=(1000, 100)), "y": 1.0 * rng.poisson(3, 1000)}
    assert pq.fit("y ~ lin(x) | tau=0.9", data).selected() == {0.9: []}
