import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet
from scipy import stats

import plaqr_formula as pq
from plaqr_formula.core.quantile_function import QuantileFunction


def test_the_logistic_law_is_exact():
    taus, law = np.linspace(0.1, 0.9, 9), stats.logistic(3, 2)
    found, y = QuantileFunction.through(taus, law.ppf(taus)[None, ::-1]), np.array([[-20, 1.0, 40]])
    np.testing.assert_allclose(found.cdf(y), law.cdf(y))
    np.testing.assert_allclose(found.quantile(law.cdf(y)), y)
    assert found.mean() == pytest.approx(3)
    for value in y[0]:
        z = (value - 3) / 2
        assert found.crps(np.array([value])) == pytest.approx(
            2 * (z - 2 * stats.logistic.logcdf(z) - 1)
        )


def test_the_mean_and_the_score_are_the_integrals_of_the_quantiles():
    rng, fine = np.random.default_rng(0), (np.arange(200_000) + 0.5) / 200_000
    values = rng.lognormal(size=(4, 30))
    values[1], values[2] = np.maximum(values[1], 1), 5.0  # a point mass, and nothing else
    found, y = (
        QuantileFunction.through(np.sort(rng.uniform(0.02, 0.98, 30)), values),
        np.array([0.7, 1, 4, 30]),
    )
    quantiles = found.quantile(np.tile(fine, (4, 1)))
    residual = y[:, None] - quantiles
    np.testing.assert_allclose(found.mean(), quantiles.mean(axis=1), rtol=1e-4)
    np.testing.assert_allclose(
        found.crps(y), 2 * (residual * (fine - (residual < 0))).mean(axis=1), rtol=1e-4
    )
    np.testing.assert_allclose(found.cdf(y[:, None])[:, 0], (residual >= 0).mean(axis=1), atol=1e-4)


@pytest.mark.parametrize("noise", [stats.norm(), stats.lognorm(0.8), stats.t(3)])
def test_held_out_centiles_are_uniform(noise):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(5000, 20)), rng.uniform(size=5000)
    scale = 0.2 + 2 * x[:, 1]  # under symmetric noise, the median does not show this
    y = 2 * x[:, 0] + np.sin(6 * z) + scale * noise.rvs(5000, random_state=rng)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, z=z)
    with quiet():
        found = pq.fit("y ~ lin(x*) + s(z) | nlam=20", data[:4000]).distribution(data[4000:])
    centiles = found.cdf(data["y"][4000:]).to_numpy()
    for rows in (slice(None), scale[4000:] < 0.7, scale[4000:] > 1.7):
        assert stats.kstest(centiles[rows], "uniform").pvalue > 0.01
    assert 0.008 < np.mean(np.abs(centiles - 0.5) > 0.49) < 0.035


@pytest.mark.parametrize(
    "model",
    [
        "lin(x*) + offset(2 * x0) | weights=w, tau=[0.2,0.6], noncrossing=true",
        "lin(x*) | penalty=lasso, folds=2",
        "lin(x*) | penalty=ridge, folds=2",
        "lin(x*, screen=4) + s(z, smooth=true) + re(g)",
        "0 + g + auto(x0, x1) + s(z, shape=concave)",
        "x0 + x1",
    ],
)
def test_every_kind_of_model_has_one(model):
    data, new = make_data(200), make_data(300, seed=1)
    new.loc[3, "x0"] = np.nan
    with quiet():
        found = pq.fit(
            f"y ~ {model}", data, **({"nlam": 10} if "lin" in model else {})
        ).distribution(new)
    quantiles = found.quantile([0.001, 0.1, 0.5, 0.9]).drop_sel(obs=3)
    assert (quantiles.diff("tau") >= 0).all()
    assert 0.7 < np.mean(np.abs(found.cdf(new["y"]) - 0.5) < 0.4) < 0.9
    assert found.crps(new["y"]).mean() < 0.8
    for result in (found.mean(), found.cdf(0), found.crps(0), found.sample(2)):
        assert result.dims[0] == "obs"
        assert result.sel(obs=3).isnull().all()


def test_arguments_and_labels(data):
    fit = pq.fit("y ~ x0", data)
    new = data[:3].set_axis(list("abc"))
    found = fit.distribution(new)
    assert "3 rows" in repr(found)
    xr.testing.assert_equal(found.cdf(new["y"][::-1]), found.cdf(new["y"].to_numpy()))
    assert (
        found.cdf([0, 1]).dims == found.cdf(xr.DataArray([0, 1, 2], dims="at")).dims == ("obs", "y")
    )
    np.testing.assert_allclose(found.cdf(found.quantile(0.3)), 0.3)
    np.testing.assert_array_equal(found.cdf([-np.inf, np.inf]), [[0, 1]] * 3)
    draws = found.sample(20_000, seed=1)
    assert draws.equals(found.sample(20_000, seed=1))
    np.testing.assert_allclose(draws.mean("draw"), found.mean(), atol=0.06)
    for call, value in (
        (found.quantile, 1),
        (found.cdf, "a"),
        (found.crps, [1, 2]),
        (found.sample, 0),
    ):
        with pytest.raises(pq.PlaqrError):
            call(value)
    with pytest.raises(pq.PlaqrError, match="needs fitted quantiles"):
        fit.update(loss="squared").distribution()


def test_a_point_mass_is_a_jump():
    rng = np.random.default_rng(0)
    with quiet():
        found = pq.fit("y ~ 1", {"y": np.maximum(rng.normal(size=2000), 0)}).distribution(
            {"k": [1]}
        )
    np.testing.assert_allclose(found.cdf([-0.01, 0])[0], [0, 0.5], atol=0.06)


def test_counts_stay_counts_and_their_chances_are_right():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=6000)
    y = rng.negative_binomial(2, 2 / (2 + 2 + 4 * x))
    with quiet():
        found = pq.fit("y ~ x", {"x": x[:3000], "y": y[:3000]}).distribution({"x": x[3000:]})
    for k in (-1, 0, 1, 2.7, 5):
        assert found.cdf(k).mean() == pytest.approx(np.mean(y[3000:] <= k), abs=0.025)
    draws = found.sample(200).to_numpy()
    assert draws.min() == 0
    assert (draws % 1 == 0).all()
    assert found.mean().mean() == pytest.approx(draws.mean(), rel=0.01)
    by_draws = np.abs(draws - y[3000:, None]).mean() - np.abs(np.diff(draws)).mean() / 2
    assert found.crps(y[3000:]).mean() == pytest.approx(by_draws, rel=0.01)


def test_a_value_on_the_wrong_scale_draws_a_warning(data):
    with pytest.warns(pq.PlaqrWarning, match="on that scale"):
        pq.fit("log(y + 3000) ~ x0", data).distribution().cdf(3000)


def test_z_scores_are_those_of_a_normal_response():
    rng = np.random.default_rng(0)
    x, z = rng.random(3000), rng.normal(size=3000)
    data = pd.DataFrame({"x": x, "y": x + (1 + x) * z})
    found = pq.fit("y ~ x", data).distribution().zscore(data["y"]).to_numpy()
    assert np.abs(found - z)[np.abs(z) < 2].mean() < 0.06


@pytest.mark.parametrize("kind", ["count", "floor", "heap"])
def test_tied_responses_get_the_z_score_of_their_mid_rank(kind):
    rng = np.random.default_rng(1)
    z = rng.normal(size=4000)
    y = {
        "count": rng.poisson(1.5, 4000),
        "floor": np.maximum(z, 0),
        "heap": z * (abs(z - 0.3) > 0.5),
    }
    data = pd.DataFrame({"y": y[kind]})
    with pytest.warns(pq.PlaqrWarning, match="point mass"):
        fit = pq.fit("y ~ 1", data)
    found = fit.distribution().zscore(data["y"]).to_numpy()
    by_rank = stats.norm.ppf((stats.rankdata(data["y"]) - 0.5) / 4000)
    np.testing.assert_allclose(found[data["y"] == 0], by_rank[data["y"] == 0], atol=0.1)
    assert abs(found.mean() - by_rank.mean()) < 0.05
