"""The adjustment without shuffles, against the shuffles, closed forms and noise."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

import plaqr_formula as pq
from plaqr_formula.estimation.evidence import gaussian_maximum
from plaqr_formula.estimation.evidence.inflation import Inflation


def quick_scan(data, options="", formula="y ~ lin(x)", **keywords):
    return pq.Model(f"{formula} | plan=quick{options}", data, **keywords).scan()


def test_one_more_row_makes_no_cliff_among_near_copies():
    rng = np.random.default_rng(0)
    common, noise = rng.normal(size=(2, 13_637))
    x, y = common[:, None] + 0.1 * rng.normal(size=(13_637, 200)), 0.045 * common + noise
    below, above = (pq.Model("y ~ lin(x)", {"x": x[:n], "y": y[:n]}).scan() for n in (-1, None))
    assert (below.attrs["adjustment"], above.attrs["adjustment"]) == ("max-T", "Gaussian max-T")
    assert 0.002 < below["p_adjusted"].min() < 0.02
    assert 200 * above["p_value"].min() > 0.2
    np.testing.assert_allclose(above["p_adjusted"], below["p_adjusted"], rtol=0.3, atol=0.003)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.95])
def test_equally_correlated_columns_match_the_integral(correlation):
    rng, shared, single = np.random.default_rng(1), correlation**0.5, (1 - correlation) ** 0.5
    x = shared * rng.normal(size=(3000, 1)) + single * rng.normal(size=(3000, 60))
    y = x[:, :20] @ np.linspace(-0.1, 0.1, 20) / single + rng.normal(size=3000)
    scan = quick_scan({"x": x, "y": y + 0.04 * x.mean(axis=1)}).isel(tau=0)
    p, adjusted = scan["p_value"].to_numpy(), scan["p_adjusted"].to_numpy()
    z, u = stats.norm.isf(p / 2)[:, None], np.linspace(-8, 8, 2001)
    inside = stats.norm.cdf((z - shared * u) / single) - stats.norm.cdf((-z - shared * u) / single)
    exact = integrate.trapezoid((1 - inside**60) * stats.norm.pdf(u), u)
    telling = (exact > 0.001) & (exact < 0.5)
    assert telling.sum() >= 3
    np.testing.assert_allclose(adjusted[telling], exact[telling], rtol=0.15)
    assert (p <= adjusted).all()
    assert (adjusted <= 60 * p).all()
    assert (np.diff(adjusted[np.argsort(p)]) >= 0).all()


def test_copies_of_groups_count_once_also_across_taus():
    rng = np.random.default_rng(2)
    x = np.tile(rng.normal(size=(1500, 3)), 10)
    data = {"x": x, "y": 0.08 * x[:, 0] + rng.normal(size=1500)}
    groups = {"set": {f"x[{j}]": j // 3 for j in range(30)}}
    keywords = {"formula": "y ~ lin(x, groups=set)", "groups": groups}
    scan = quick_scan(data, ", tau=[0.3,0.7], group=true", **keywords)
    np.testing.assert_allclose(scan["p_adjusted"], scan["p_value"].clip(0.0005), rtol=0.02)
    one = quick_scan({**data, "x": x[:, :3]}, ", tau=[0.3,0.7], group=true", **keywords)
    assert one["p_adjusted_joint"][0] > 0.0005
    np.testing.assert_allclose(scan["p_adjusted_joint"], one["p_adjusted_joint"][0], rtol=0.02)


@pytest.mark.parametrize("first", [0, 70, 2900])
def test_a_sample_of_many_candidates_does_not_overlook_the_independent_ones(first):
    rng = np.random.default_rng(3)
    x = np.tile(rng.normal(size=(300, 1)), 3000)
    x[:, first : first + 100] = rng.normal(size=(300, 100))
    y = x[:, first : first + 100] @ np.linspace(0, 1, 100) ** 20 + rng.normal(size=300)
    scan = quick_scan({"x": x, "y": y}).isel(tau=0)
    p, adjusted = scan["p_value"].to_numpy(), scan["p_adjusted"].to_numpy()
    assert (adjusted >= 0.97 * (1 - (1 - p) ** 101)).all()
    small = (p > 1e-5) & (p < 2e-3)
    assert small.any()
    assert (adjusted[small] < 500 * p[small]).all()


def test_the_adjustment_does_not_depend_on_the_storage_or_the_workers():
    rng = np.random.default_rng(4)
    x = np.repeat(rng.binomial(1, 0.02, (1500, 500)), 3, axis=1).astype(float)
    x[:, 7] = 0.0
    y = x[:, 0] + rng.normal(size=1500)
    dense = quick_scan({"x": x, "y": y})
    stored = quick_scan({"x": sparse.csc_array(x), "y": y}, ", n_jobs=2")
    np.testing.assert_allclose(stored["p_adjusted"], dense["p_adjusted"], rtol=1e-3)


def _noise(kind, rng, n=1200):
    """Return ten sets of twelve correlated columns, a response that ignores them, and options."""
    shared, single = np.repeat(rng.normal(size=(n, 10)), 12, axis=1), rng.normal(size=(n, 120))
    x, y = 0.97 * shared + 0.243 * single, rng.lognormal(size=n)
    if kind == "rare":
        return {"x": 1.0 * (x > np.repeat(np.linspace(1.5, 2.6, 10), 12)), "y": y}, ""
    if kind == "skewed":
        return {"x": np.exp(1.5 * x), "y": y}, ""
    if kind == "tied":
        return {"x": np.digitize(x, [0.5, 1.5]), "y": rng.poisson(2, n)}, ""
    family = np.arange(n) // 20
    x[:, :60] = x[family, :60] + 0.1 * single[:, :60]
    return {"x": x, "y": y + rng.normal(size=60)[family], "family": family}, ", cluster=family"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rare", "skewed", "tied", "clustered"])
def test_the_level_holds_on_noise(kind, monkeypatch):
    # The power lies in the data sets. Fewer draws add noise to an adjustment, but no bias.
    monkeypatch.setattr(gaussian_maximum, "DRAWS", 360)
    # The inflation has no part in the adjustment, and would take a quarter of the time.
    unmeasured = [Inflation()] * 3
    monkeypatch.setattr("plaqr_formula.estimation.evidence.scan.inflation", lambda *_: unmeasured)
    rng, false, by_bound = np.random.default_rng(5), [], []
    for _ in range(150):
        data, options = _noise(kind, rng)
        scan = quick_scan(data, f"{options}, tau=[0.1,0.5,0.9]")
        false.append(scan["p_adjusted"].min("feature") <= 0.05)
        by_bound.append(120 * scan["p_value"].min("feature") <= 0.05)
    assert np.mean(by_bound) < np.mean(false) < 0.075
