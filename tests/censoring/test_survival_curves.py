"""The distribution of a censored response, against Kaplan-Meier's curve and a known truth."""

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from scipy import stats

import plaqr_formula as pq


def study(n, end=1.0):
    """The response is x plus normal noise. Follow-up is shorter where x is high, and has an end."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "u1", "u2", "u3"])
    time = data["x"] + rng.normal(size=n)
    seen = np.minimum(rng.normal(1.5, 1.5, n) - 0.5 * data["x"], end)
    return data.assign(t=np.minimum(time, seen), dead=time <= seen)


def test_an_intercept_gives_the_kaplan_meier_curve_and_nothing_past_its_end():
    data, times = study(600), [-2, -1, 0, 0.8]
    curve = stats.ecdf(stats.CensoredData.right_censored(data["t"], ~data["dead"])).cdf
    found = pq.fit("Surv(t, dead) ~ 1 | tau=0.3", data).distribution(data[:1])
    np.testing.assert_allclose(found.cdf(times)[0], curve.evaluate(times), atol=0.012)
    reach = curve.probabilities[-1]
    assert found.quantile([reach - 0.03, reach + 0.01])[0].isnull().values.tolist() == [False, True]
    assert np.isnan([found.cdf(1.01), found.zscore(1.01)]).all()
    for call in (found.mean, found.sample, lambda: found.crps(0)):
        with pytest.raises(pq.PlaqrError, match="censoring hides one of its tails"):
            call()


@pytest.mark.parametrize(
    "model",
    [
        "x",
        pytest.param("lin(x, u*) | penalty=lasso, nlam=15", marks=pytest.mark.slow),
        pytest.param("lin(x, u*) | penalty=blend, nlam=10", marks=pytest.mark.slow),
    ],
)
def test_each_curve_is_the_true_one_as_far_as_it_is_known(model, tmp_path):
    fit = pq.fit(f"Surv(t, dead) ~ {model}", study(2000), tau=0.3)
    new = pd.DataFrame({"x": [-1.0, 0, 1], "u1": 0.0, "u2": 0.0, "u3": 0.0})
    times = np.array([-2, -1, 0, 0.9, 1.1])
    found, true = fit.distribution(new).cdf(times), stats.norm.cdf(times - new[["x"]].to_numpy())
    is_known = (true < found.attrs["fitted_to"]) & (times < 1)
    assert is_known.sum() >= 9
    np.testing.assert_allclose(found, np.where(is_known, true, np.nan), atol=0.04)
    assert fit.distribution(new).quantile(0.6).isnull().values.tolist() == [False, False, True]
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(pq.load(tmp_path / "fit.nc").distribution(new).cdf(times), found)


def test_under_a_detection_limit_it_is_the_mirror_image():
    data, levels = study(200), np.array([0.001, 0.2, 0.5, 0.7, 0.95])
    right = pq.fit("Surv(t, dead) ~ x | tau=0.3", data).distribution()
    left = pq.fit("Surv(-t, dead, type=left) ~ x | tau=0.7", data).distribution()
    np.testing.assert_allclose(left.quantile(1 - levels), -right.quantile(levels), atol=1e-6)
    np.testing.assert_allclose(left.cdf([0, -2]), 1 - right.cdf([0, 2]), atol=1e-6)


def test_the_levels_stop_where_one_group_has_no_more_events():
    data = study(400, end=3).assign(g=np.arange(400) % 2)
    data.loc[(data["g"] == 1) & (data["t"] > 0), ["t", "dead"]] = 0, False
    with quiet():
        found = pq.fit("Surv(t, dead) ~ g | tau=0.2", data).distribution().quantile([0.3, 0.7])
    assert found[:, 0].notnull().all()
    assert found[1::2, 1].isnull().all()


def test_without_censored_rows_it_is_whole():
    data = study(100).assign(dead=True, t=lambda d: d["x"] + d["u1"])
    means = [pq.fit(f"{y} ~ x", data).distribution().mean() for y in ("Surv(t, dead)", "t")]
    np.testing.assert_array_equal(*means)
