"""The change in a whole population's quantile, against closed forms and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import plaqr_formula as pq
from plaqr_formula.core.row_mixture import Mixture

TAUS = [0.1, 0.5, 0.9]


def study(n=600, seed=0):
    """Given d, the response is normal. The treatment goes with x, and helps where x is high."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    d = (rng.random(n) < special.expit(x)).astype(int)
    y = x + d * (1 + x) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "d": d, "g": rng.choice(list("abc"), n)})


TRUE = 1 + (5**0.5 - 2**0.5) * stats.norm.ppf(TAUS)  # the conditional effect is 1 at every tau


def effect(formula, data, variable="d", draws=20, **arguments):
    fit = pq.fit(formula, data, tau=TAUS)
    return fit.contrast(variable, population=True, draws=draws, **arguments).squeeze()


@pytest.mark.parametrize("law", [stats.norm, stats.expon, stats.t(3)])
def test_a_coarse_grid_gives_the_quantiles_of_a_mixture(law):
    rng, levels = np.random.default_rng(0), special.expit(np.linspace(-4.6, 4.6, 19))
    centre, scale, w = rng.normal(size=50), rng.uniform(0.5, 1.5, 50), rng.random(50)
    mixture = Mixture(levels, centre[:, None] + np.outer(scale, law.ppf(levels)), w)
    for tau in TAUS:
        exact = optimize.brentq(
            lambda y, t=tau: w @ law.cdf((y - centre) / scale) / w.sum() - t, -9, 9
        )
        assert mixture.quantile(tau) == pytest.approx(exact, abs=0.01)


def test_it_finds_an_effect_that_the_conditional_one_lacks():
    found = effect("y ~ d * x", study(2500))
    assert (abs(found["estimate"] - TRUE) < 2.5 * found["se"]).all()
    assert (abs(found["estimate"] - 1) > 6 * found["se"])[[0, 2]].all()


@pytest.mark.slow
def test_bias_and_coverage():
    runs = [effect("y ~ d * x", study(300, seed)) for seed in range(36)]
    estimate, lower, upper = (
        np.array([r[k] for r in runs]) for k in ("estimate", "lower", "upper")
    )
    assert abs(((estimate - TRUE) / estimate.std(axis=0)).mean()) < 0.25
    assert ((lower <= TRUE) & (upper >= TRUE)).mean() >= 0.91


def test_two_samples_give_their_own_quantiles_and_the_usual_errors():
    fit = pq.fit("y ~ g", study(601), tau=[0.13, 0.51])
    found, usual = (fit.contrast("g", pairwise=True, population=p, draws=20) for p in (True, False))
    for name in ("estimate", "se"):
        np.testing.assert_allclose(found[name], usual[name], rtol=1e-6)


def test_a_draw_reweights_the_rows_too():
    """Almost without noise, only the sampling of x makes the effect uncertain."""
    data = study().eval("y = x * (1 + d) + y / 1000")
    found = effect("y ~ d * x", data, draws=40).sel(tau=0.5)
    assert found["estimate"] == pytest.approx(data["x"].median(), abs=0.01)
    assert found["se"] == pytest.approx((np.pi / 2 / 600) ** 0.5, rel=0.35)


def test_weights_offsets_and_units():
    data = study().assign(w=lambda f: 1 + 2 * (f["x"] > 0))
    repeated = data.loc[data.index.repeat(data["w"])]
    weighted = effect("y ~ d * x | weights=w", data)
    np.testing.assert_allclose(
        weighted["estimate"], effect("y ~ d * x", repeated)["estimate"], atol=0.02
    )
    moved = effect("y ~ d * x + offset(3 * x * d) | weights=w", data)
    np.testing.assert_allclose(moved["estimate"], weighted["estimate"], atol=1e-6)
    slope, far = (effect("y ~ d * x", f, "x") for f in (data, data.eval("y = 1e9 + 1e3 * y")))
    np.testing.assert_allclose(far["estimate"], 1e3 * slope["estimate"], rtol=1e-4)


def test_a_slope_and_groups_and_a_grid():
    data = study(700)
    slope = effect("y ~ d * x", data, "x", at={"d": [0, 1]})
    assert (abs(slope["estimate"] - np.array([1, 2])) < 3 * slope["se"]).all()
    fit = pq.fit("y ~ d * x", data, tau=TAUS)
    found, usual = (
        fit.contrast("d", at={"x": [-1, 1]}, population=p, draws=20) for p in (True, False)
    )
    np.testing.assert_allclose(
        found["estimate"], usual["estimate"], atol=1e-6
    )  # all rows are alike
    treated = fit.contrast("d", by="d", population=True, draws=20).squeeze().sel(tau=0.5)
    np.testing.assert_allclose(treated["estimate"], 1 + data.groupby("d")["x"].median(), atol=0.2)


def test_clusters_widen_the_interval():
    data = study(200)
    copies = data.loc[data.index.repeat(6)].reset_index(names="id")
    ratio = effect("y ~ d * x | cluster=id", copies)["se"] / effect("y ~ d * x", copies)["se"]
    assert ratio.mean() > 1.7


@pytest.mark.slow
def test_a_curve_and_candidates():
    data = study(800)
    curved = effect("y ~ d + s(x, by=C(d))", data)
    assert (abs(curved["estimate"] - TRUE) < 3 * curved["se"]).all()
    # The confounder is too weak in the response to be selected, but it predicts the treatment.
    rng = np.random.default_rng(0)
    w = rng.normal(size=(400, 60))
    d = w[:, 0] + 0.3 * rng.normal(size=400)
    data = {"w": w, "d": d, "y": d + 0.3 * w[:, 0] + rng.normal(size=400)}
    found, known = (effect(f"y ~ d + {z}", {**data, "u": w[:, 0]}) for z in ("lin(w)", "u"))
    assert found.attrs["method"] == "debiased"
    assert (abs(found["estimate"] - known["estimate"]) < 0.5 * known["se"]).all()


def test_a_pile_of_zeros():
    data = study(1000)
    data["y"] = np.maximum(data["y"] - data["x"] * (0.8 + data["d"]) + data["d"] - 0.5, 0)
    with pytest.warns(pq.PlaqrWarning) as caught:
        found = pq.fit("y ~ d + x", data, tau=[0.02, 0.4, 0.9]).contrast(
            "d", population=True, draws=20
        )
    said = " ".join(str(one.message) for one in caught)
    assert (
        "tau=0.02 the population's quantile lies in a point mass of the response under both" in said
    )
    assert (
        "tau=0.4 the population's quantile lies in a point mass of the response under one" in said
    )
    assert "may be biased at any tau" in said
    assert found["estimate"][0] == 0
    assert np.isnan(found["se"]).squeeze().to_numpy().tolist() == [True, False, False]


def test_what_the_data_cannot_tell():
    data = study()
    data.loc[:1, "g"] = "rare"
    with pytest.warns(pq.PlaqrWarning, match="no valid interval"):
        found = effect("y ~ g + x", data, "g")
    assert found["se"].isnull().all("tau").to_numpy().tolist() == [False, False, True]
    with pytest.warns(pq.PlaqrWarning, match="aliased"):
        found = effect("y ~ d * g", study().query("g != 'c' or d == 0"))
    assert found["estimate"].isnull().all()


def test_an_offset_alone_has_no_error():
    found = effect("y ~ x + offset(2 * d)", study(200))
    np.testing.assert_allclose(found["estimate"], 2)
    assert (found["se"] == 0).all()


def test_refusals():
    with pytest.raises(pq.PlaqrError, match="population=True"):
        pq.fit("y ~ d | loss=squared", study()).contrast("d", population=True)
    for method in ("nid", "ker", "split"):
        with pytest.raises(pq.PlaqrError, match=f"cannot use method='{method}'"):
            effect("y ~ d", study(), method=method)
