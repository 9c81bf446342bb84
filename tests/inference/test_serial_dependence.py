"""Errors and tests among rows that depend on those near them in time."""

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from scipy import signal

import plaqr_formula as pq
from plaqr_formula.estimation.evidence.calibration import dependence_of
from plaqr_formula.estimation.evidence.calibration.block_length import length_for


def series(rng, rho, *shape):
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=0)


def frame(seed, rho=0.8, n=600):
    x, noise = series(np.random.default_rng(seed), rho, n, 2).T
    return pd.DataFrame({"y": x + noise, "x": x, "day": np.arange(n)})


def panel(periods, firms=20):
    rng = np.random.default_rng(0)
    day, firm = np.indices((periods, firms)).reshape(2, -1)
    x, noise = (rng.normal(size=len(day)) + rng.normal(size=periods)[day] for _ in range(2))
    return pd.DataFrame({"y": x + noise, "x": x, "day": day, "firm": firm})


def bartlett(times, block):
    return np.maximum(1 - np.abs(np.subtract.outer(times, times)) / block, 0)


def test_least_squares_has_the_covariance_of_newey_and_west():
    data = frame(0).sample(frac=1, random_state=0).assign(day=lambda d: d["day"] // 2)
    found = pq.fit("y ~ x | loss=squared, time=day", data).cov(method="sandwich")
    block, x = found.attrs["block"], np.column_stack([np.ones(600), data["x"]])
    moves = np.linalg.pinv(x)
    left_out = (data["y"] - x @ moves @ data["y"]) / (1 - np.diag(x @ moves))
    parts, blocks = moves * left_out.to_numpy(), 300 // block
    expected = parts @ bartlett(data["day"].to_numpy(), block) @ parts.T * blocks / (blocks - 1)
    np.testing.assert_allclose(found[0], expected, rtol=1e-8)
    assert f"blocks of {block} periods" in found.attrs["note"]


def test_the_weights_of_a_draw_are_exponential_with_the_kernel_as_their_correlation():
    times = np.array([3, 0, 1, 1, 2, 7, 4, 5, 6])
    weights = np.array([*map(dependence_of(9, None, 0, times, 4).weights, range(4000))])
    np.testing.assert_allclose(np.cov(weights.T), bartlett(times, 4), atol=0.12)
    assert np.mean(weights > 1) == pytest.approx(np.exp(-1), abs=0.02)


def test_a_panel_has_the_variance_of_clusters_and_time_less_what_both_count():
    data = panel(30)
    day, firm, parts = data["day"].to_numpy(), data["firm"].to_numpy(), data[["x"]].to_numpy()
    rows = dependence_of(600, firm, 0, day, 1)
    either = np.equal.outer(day, day) | np.equal.outer(firm, firm)
    np.testing.assert_allclose(rows.variances(parts), (parts.T @ either @ parts)[0])
    found = rows.covariance(lambda kind: kind.sums(parts).T @ kind.sums(parts))
    np.testing.assert_allclose(found, parts.T @ either @ parts)


def test_the_block_grows_with_the_dependence():
    rng = np.random.default_rng(0)
    none, some, much = (length_for(series(rng, rho, 2000, 1)) for rho in (0, 0.7, 0.9))
    assert none < 12
    assert much > some
    assert some == pytest.approx(1.3 * 2000**0.5, rel=0.25)


@pytest.mark.parametrize("method", ["boot", "ker", "nid"])
def test_the_error_of_a_slope_is_near_its_true_spread(method):
    # The signs of an AR(1) have the correlations 2 / pi * arcsin(rho ** lag).
    powers = 0.8 ** np.arange(1, 100)
    effect = 1 + 2 * (powers * 2 / np.pi * np.arcsin(powers)).sum()
    found = pq.fit("y ~ x | time=day", frame(1, n=3000)).infer(method=method)
    true = np.sqrt(effect * np.pi / 2 / 3000)
    assert found["se"].sel(feature="x").item() == pytest.approx(true, rel=0.25)


def test_the_order_of_the_rows_does_not_matter_and_the_block_is_saved(tmp_path):
    data = frame(2)
    fit = pq.fit("y ~ x | time=day", data)
    pq.fit("y ~ x | time=day", data.sample(frac=1, random_state=0)).save(
        tmp_path / "fit.nc", data=True
    )
    loaded = pq.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.infer(draws=50)["se"], fit.infer(draws=50)["se"], rtol=1e-6)
    assert f"blocks of {fit.check().attrs['block']} periods" in str(loaded.summary())


def test_a_random_walk_is_too_short_for_its_dependence():
    data = frame(3).assign(y=np.random.default_rng(0).normal(size=600).cumsum())
    fit = pq.fit("y ~ x | time=day", data)
    for result in (lambda: fit.infer(method="ker"), fit.check):
        with pytest.warns(pq.PlaqrWarning, match="too short for its dependence"):
            assert "too short" in result().attrs["note"]


def test_the_effect_of_one_short_spell_has_no_interval():
    data = frame(4).assign(strike=lambda d: d["day"].between(300, 320).astype(float))
    with pytest.warns(pq.PlaqrWarning, match="'strike' has no valid interval.*one time block"):
        found = pq.fit("y ~ x + strike | time=day", data).infer(method="ker")
    assert found["se"].isnull().values.tolist() == [[False, False, True]]


def test_a_panel_allows_for_shared_shocks_unless_it_has_too_few_periods():
    def errors(data, **options):
        return pq.fit("y ~ x", data, cluster="firm", **options).infer(method="ker")

    assert (errors(panel(40), time="day")["se"] > 1.5 * errors(panel(40))["se"]).all()
    short = errors(panel(6), time="day")
    np.testing.assert_allclose(short["se"], errors(panel(6))["se"])
    assert "only 6 periods, this allows for the clusters alone" in short.attrs["note"]


def test_the_many_columns_of_a_short_panel_do_not_lengthen_its_block():
    fit = pq.fit("y ~ x + C(day) | time=day, cluster=firm", panel(20))
    assert fit.infer(method="ker", features="x").attrs["block"] <= 2


def test_a_split_selects_on_the_past():
    data = frame(5, rho=0.3).assign(z=lambda d: series(np.random.default_rng(9), 0, len(d)))
    data["y"] += 3 * data["z"] * (data["day"] < 300)
    with pytest.warns(pq.PlaqrWarning, match="too short"):  # a break in a slope lasts
        found = pq.fit("y ~ lin(x, z) | time=day", data).infer(method="split")
    assert abs(found["estimate"].sel(feature="z").item()) < 0.3
    assert "first half of the periods" in found.attrs["note"]


def test_a_persistent_effect_is_found_and_persistent_noise_is_not():
    rng = np.random.default_rng(0)
    x = series(rng, 0.9, 600, 30)
    data = {"y": x[:, 0] + series(rng, 0.9, 600), "x": x, "day": np.arange(600)}
    fit, plain = (pq.fit("y ~ lin(x)", data, select="score", time=t) for t in ("day", None))
    scan = fit.scan()
    assert np.flatnonzero(scan["p_adjusted"] <= 0.05).tolist() == [0]
    assert np.flatnonzero(fit.signals()["signal"]).tolist() == [0]
    assert scan.attrs["block"] > 20
    assert (plain.scan()["p_adjusted"] <= 0.05).sum() > 1


def test_kinship_is_refused():
    with pytest.raises(pq.PlaqrError, match="both kinship and time"):
        pq.fit("y ~ lin(x) | time=day", frame(0), kinship=np.eye(600))


@pytest.mark.slow
def test_intervals_cover_and_scans_of_noise_find_little():
    covered, found = [], []
    for seed in range(30):
        ends = pq.fit("y ~ x | time=day", frame(seed)).infer(method="ker").sel(feature="x")
        covered.append(ends["lower"].item() <= 1 <= ends["upper"].item())
        values = series(np.random.default_rng(seed), 0.8, 400, 11)
        data = {"y": values[:, 0], "x": values[:, 1:], "day": np.arange(400)}
        found.append(pq.Model("y ~ lin(x) | time=day", data).scan()["p_adjusted"].min() <= 0.05)
    assert sum(covered) >= 26
    assert sum(found) <= 4


def test_check_looks_along_the_time_though_it_is_no_term():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"day": pd.date_range("2024", periods=400), "x": rng.normal(size=400)})
    data["y"] = data["x"] + rng.normal(size=400) + np.linspace(0, 1.5, 400)
    with quiet():
        found = pq.fit("y ~ x | time=day", data[::-1]).check().sel(variable="day", tau=0.5)
    assert found["level"][0] == "2024-01-01"
    assert found["share"][:3].mean() > 0.6 > 0.4 > found["share"][-3:].mean()
