"""Scans, screening, curves, checks and signals under censoring, against simulated truths."""

import numpy as np
import pytest
from conftest import quiet

import plaqr_formula as pq


def censored(y, end, **columns):
    return {"t": np.minimum(y, end), "dead": y <= end, **columns}


def study(seed, n=300, p=30):
    """The first two columns act, and the third shortens the follow-up."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    y = x[:, 0] - x[:, 1] + rng.normal(size=n)
    end = rng.normal(0.8, 1, n) - 1.5 * x[:, 2]
    return censored(y, end, x=x, z=rng.random(n), id=np.arange(n) // 6, w=rng.integers(1, 4, n))


def log_rank(data, tau):
    """Return each column's sum, over the events up to a quantile, with weights of 1 / S."""
    order = np.argsort(data["t"])
    x, survival, total = data["x"][order], 1.0, 0.0
    for at in np.flatnonzero(data["dead"][order]):
        if (survival := survival * (1 - 1 / (len(x) - at))) < 1 - tau:
            break
        total += (x[at:].mean(axis=0) - x[at]) / survival
    return total


def test_the_statistic_is_a_weighted_log_rank_test():
    data = study(0, 1000)
    found = pq.Model("Surv(t, dead) ~ lin(x) | tau=0.4", data).scan().isel(tau=0)
    expected = log_rank(data, 0.4) / data["x"].std(axis=0)
    assert np.corrcoef(found["statistic"], expected)[0, 1] > 0.999
    assert found["estimate"].isnull().all()
    assert "are NaN" in found.attrs["note"]


@pytest.mark.parametrize("more", ["", "+ s(z)", "+ re(id)", "| cluster=id", "| weights=w"])
def test_what_only_the_censoring_depends_on_is_not_found(more):
    fit = pq.fit(f"Surv(t, dead) ~ lin(x) {more}", study(1), select="score", tau=0.4)
    assert fit.selected() == {0.4: ["x[0]", "x[1]"]}
    assert np.flatnonzero(fit.scan()["p_adjusted"][0] < 0.05).tolist() == [0, 1]


def test_a_selected_feature_is_tested_as_if_it_had_never_been_in_the_model():
    data = study(2)
    fit = pq.fit("Surv(t, dead) ~ lin(x)", data)
    rest = {**data, "first": data["x"][:, 0], "x": data["x"][:, 1:]}
    outside = pq.Model("Surv(t, dead) ~ first + lin(x)", rest).scan()["statistic"][0, 0]
    assert fit.scan()["statistic"][0, 1].item() == pytest.approx(outside.item(), rel=0.04)


def test_left_censoring_mirrors_the_tests():
    data = study(3)
    right = pq.fit("Surv(t, dead) ~ lin(x, screen=10) | tau=0.3", data)
    left = pq.fit("Surv(-t, dead, type=left) ~ lin(x, screen=10) | tau=0.7", data)
    np.testing.assert_allclose(left.scan()["statistic"], -right.scan()["statistic"], atol=1e-6)
    np.testing.assert_allclose(left.check()["p_value"][0, 0], right.check()["p_value"][0, 0], 0.1)


def test_rows_that_are_followed_longer_do_not_inflate_their_columns():
    rng, statistics = np.random.default_rng(4), []
    for _ in range(4):
        is_long = np.arange(1000) < 150
        x = rng.normal(size=(1000, 300)) * is_long[:, None]
        data = censored(rng.normal(size=1000), np.where(is_long, 9, -1.0), x=x)
        statistics.append(pq.Model("Surv(t, dead) ~ lin(x)", data).scan()["statistic"])
    assert 0.9 < np.std(statistics) < 1.1  # by the pooled variance it would be 1.8


def test_screening_keeps_effects_and_not_what_the_censoring_depends_on():
    data = study(5, p=200)
    data["x"][:, 3:23] = np.random.default_rng(5).random((300, 20)) < 0.02
    is_lost = data["x"][:, 3:23].any(axis=1)  # a marginal fit of these has no minimum
    data |= {"t": np.where(is_lost, -6, data["t"]), "dead": data["dead"] & ~is_lost}
    fit = pq.fit("Surv(t, dead) ~ lin(x, screen=10) | tau=0.4", data)
    best = np.argsort(-fit.screening()["utility"].values[0])[:10]
    assert set(best[:2]) == {0, 1}
    assert not np.isin(best, np.arange(2, 23)).any()


def test_a_default_spline_grows_for_a_curve_and_not_for_the_censoring():
    rng = np.random.default_rng(6)
    z, noise = rng.random(600), rng.normal(size=600)
    wave, grid = np.sin(16 * z), np.linspace(0.05, 0.95, 50)
    flat = pq.fit("Surv(t, dead) ~ s(z) | tau=0.4", censored(noise, 1 + 1.5 * wave, z=z))
    assert np.abs(flat.predict({"z": grid})).max() < 0.6
    data = censored(wave + noise / 2, rng.normal(0.6, 1, 600), z=z)
    found = pq.fit("Surv(t, dead) ~ s(z)", data).predict({"z": grid})
    assert np.std(np.ravel(found) - np.sin(16 * grid)) < 0.15


def test_check_counts_censored_rows_by_their_chances_and_sees_a_missing_square():
    rng = np.random.default_rng(7)
    x, noise, end = rng.normal(size=(3, 2000))
    right = pq.fit("Surv(t, dead) ~ x | tau=0.4", censored(x + noise, end + 0.5, x=x)).check()
    assert right["p_value"].min() > 0.01
    assert np.nanmax(np.abs(right["share"] - 0.4)) < 0.1
    wrong = pq.fit("Surv(t, dead) ~ x | tau=0.4", censored(noise - x**2 / 2, end, x=x)).check()
    assert wrong["p_value"].min() < 1e-6


def test_signals_find_the_effects_under_a_detection_limit():
    data = study(8, 400)
    y = data["x"][:, 0] - data["x"][:, 1] + np.random.default_rng(0).normal(size=400)
    data |= {"t": np.maximum(y, -0.3), "dead": y > -0.3}
    found = pq.fit("Surv(t, dead, type=left) ~ lin(x) | tau=0.6", data).signals().isel(tau=0)
    assert np.flatnonzero(found["signal"]).tolist() == [0, 1]
    assert ((found["lower"][:2] < [1, -1]) & (found["upper"][:2] > [1, -1])).all()
    assert (found["upper"] - found["lower"]).max() < 0.8


@pytest.mark.parametrize("smooth", ["true", "tv"])
def test_tuning_follows_a_curve_whose_peaks_are_nearly_all_censored(smooth):
    rng, grid = np.random.default_rng(0), np.linspace(0.05, 0.95, 50)
    z, (noise, end) = rng.random(400), rng.normal(size=(2, 400))
    data = censored(3 * np.sin(10 * z) + 0.7 * noise, end + 0.4, z=z)
    with quiet():  # the peaks may lie past the follow-up
        found = pq.fit(f"Surv(t, dead) ~ s(z, smooth={smooth})", data, tau=0.4).predict({"z": grid})
    assert np.std(np.ravel(found) - 3 * np.sin(10 * grid)) < 0.6  # a line would leave 2.1


def test_a_constrained_fit_is_checked_as_it_is():
    rng = np.random.default_rng(9)
    z, (noise, end) = rng.random(500), rng.normal(size=(2, 500))
    data, formula = censored(2 * z + noise, end + 1.5, z=z), "Surv(t, dead) ~ s(z, df=4, shape={})"
    assert pq.fit(formula.format("increasing"), data, tau=0.4).check()["p_value"].min() > 0.01
    assert pq.fit(formula.format("decreasing"), data, tau=0.4).check()["p_value"].min() < 1e-4
