"""Under a shape or non-crossing, bands are the free fit's, put in order."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import plaqr_formula as pq

TAUS = [0.4, 0.45, 0.5]
AGES = np.linspace(0.05, 0.95, 25)


def plateau(seed, n=300):
    """Simulate a curve that is flat for half its range, so that its shape binds."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.random(n), "g": rng.choice(["a", "b"], n), "x": rng.random(n)})
    return data.assign(y=truth(data["z"]) + rng.normal(0, 0.5, n))


def truth(z):
    return 16 * np.maximum(z - 0.5, 0) ** 3


@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_a_curves_band_is_the_free_one_sorted(shape, sign):
    data = plateau(0).assign(y=lambda d: sign * d["y"])
    free = pq.fit("y ~ s(z, df=7, by=g)", data, tau=TAUS).smooth("z", AGES, 0.9, method="ker")
    fit = pq.fit(f"y ~ s(z, df=7, by=g, shape={shape})", data, tau=TAUS)
    band = fit.smooth("z", AGES, 0.9, method="ker")
    assert (sign * free["lower"].diff("z") < -0.01).any()
    for end, widen in (("lower", np.minimum), ("upper", np.maximum)):
        expected = widen(sign * np.sort(sign * free[end].values), band["effect"])
        np.testing.assert_allclose(band[end], expected, atol=1e-9)
    np.testing.assert_array_equal(band["effect"], fit.smooth("z", AGES)["effect"])
    assert "free fit" in band.attrs["note"]
    assert "free fit" not in free.attrs["note"]


def test_quantiles_intervals_are_in_order_both_ways_whatever_the_rows_order():
    data = plateau(1)
    fit = pq.fit("y ~ s(z, df=7, by=g, shape=increasing)", data, tau=TAUS, noncrossing=True)
    grid = pd.DataFrame({"z": np.tile(AGES, 2), "g": np.repeat(["a", "b"], len(AGES))})
    free = pq.fit("y ~ s(z, df=7, by=g)", data, tau=TAUS).confidence(grid, method="ker")
    found = fit.confidence(grid, method="ker")
    assert (free["upper"].diff("tau") < 0).any()
    np.testing.assert_allclose(found["estimate"], fit.predict(grid))
    for end, widen in (("lower", np.minimum), ("upper", np.maximum)):
        in_order = np.sort(np.sort(free[end].values.reshape(2, -1, 3), axis=1), axis=2)
        np.testing.assert_allclose(found[end], widen(in_order.reshape(-1, 3), found["estimate"]))
    untidy = pd.concat([grid, grid[:5], pd.DataFrame({"z": [np.nan], "g": "a"}, [99])])
    untidy = untidy.sample(frac=1, random_state=0)
    again = fit.confidence(untidy.reset_index(drop=True), method="ker")["lower"].to_numpy()
    np.testing.assert_allclose(again, found["lower"].to_pandas().reindex(untidy.index))


def test_a_negative_multiplier_reverses_the_order():
    data = plateau(2).assign(x=lambda d: d["x"] * 2 - 1, y=lambda d: d["y"] * d["x"])
    fit = pq.fit("y ~ s(z, df=7, by=x, shape=increasing)", data)
    for x in (-0.8, 0.8):
        found = fit.confidence(pd.DataFrame({"z": AGES, "x": x}), method="ker")
        assert (np.diff(found["upper"] * x, axis=0) > -1e-9).all()


def test_coefficients_and_tests_are_the_free_fits():
    data = plateau(3)
    free = pq.fit("y ~ x + s(z, df=6)", data, tau=TAUS)
    fit = pq.fit("y ~ x + s(z, df=6, shape=concave)", data, tau=TAUS, noncrossing=True)
    for ask in (lambda f: f.infer("ker"), lambda f: f.test_terms("ker")):
        np.testing.assert_allclose(ask(fit)["p_value"], ask(free)["p_value"], atol=1e-9)
        assert "free fit" in ask(fit).attrs["note"]
    assert "free fit" in " ".join(str(fit.summary(method="ker")).split())


def test_a_false_shape_draws_a_warning():
    fit = pq.fit("y ~ s(z, shape=decreasing)", plateau(4))
    for band in (lambda: fit.confidence(method="ker"), lambda: fit.smooth("z", None, 0.5)):
        with pytest.warns(pq.PlaqrWarning, match="contradict"):
            band()


@pytest.mark.slow
def test_the_ordered_band_covers_as_well_as_the_free_one_where_the_shape_binds():
    grid, true = pd.DataFrame({"z": AGES}), truth(AGES)[:, None] + stats.norm.ppf(0.25, scale=0.5)

    def inside(shape, seed):
        fit = pq.fit(f"y ~ s(z, df=6{shape})", plateau(seed), tau=0.25)
        band = fit.confidence(grid, 0.9, draws=60)
        return ((band["lower"] <= true) & (true <= band["upper"])).to_numpy().ravel()

    free, ordered = (
        np.array([inside(s, k) for k in range(40)]) for s in ("", ", shape=increasing")
    )
    assert ordered.mean() > max(free.mean(), 0.88)
    assert ordered[free.all(axis=1)].all()
