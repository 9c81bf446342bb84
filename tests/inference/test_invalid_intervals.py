"""Where no interval is valid there is none, and a warning says why. The rest are kept."""

import numpy as np
import pandas as pd
import pytest
from conftest import quiet

import plaqr_formula as pq

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def errors(found):
    return found["se"].to_pandas()


def quietly(formula, data, **options):
    with quiet():
        return pq.fit(formula, data, **options)


@pytest.mark.parametrize("method", ["boot", "nid", "ker"])
@pytest.mark.parametrize("seed", range(4))
def test_zeros_in_one_group(method, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 200), "y": rng.normal(5, 1, 400)})
    data.loc[:79, "y"] = 0.0
    with pytest.warns(pq.PlaqrWarning, match="tau=0.25 lies in a point mass"):
        fit = pq.fit("y ~ g | tau=0.25", data)
    with pytest.warns(pq.PlaqrWarning) as caught:
        found = fit.infer(method).sel(tau=0.25)
    assert "'Intercept' has no valid interval" in str(caught[0].message)
    assert ("distort the densities" in str(caught[-1].message)) == (method != "boot")
    assert found["estimate"][0] == pytest.approx(0, abs=1e-9)
    assert found[["se", "lower", "upper", "p_value"]].isel(feature=0).to_array().isnull().all()
    # The difference has all the error of group b's quartile, and none of group a's.
    assert found["se"][1] == pytest.approx(np.sqrt(0.1875 / 200) / 0.3178, rel=0.45)
    assert "point mass" in found.attrs["note"]


def visits(n=600):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return {"x": x, "y": rng.poisson(np.exp(1.8 + 0.4 * x)) * (rng.random(n) > 0.25)}


@pytest.mark.parametrize("method", ["boot", "nid", "ker", "split"])
def test_one_tau_in_the_zeros_costs_that_tau_alone(method):
    with pytest.warns(pq.PlaqrWarning, match=r"^tau=0.1 lies in a point mass"):
        fit = pq.fit("y ~ x | tau=[0.1, 0.5, 0.9]", visits())
    with pytest.warns(pq.PlaqrWarning) as caught:
        found = fit.infer(method)
    assert "No coefficient has a valid interval at tau=0.1" in str(caught[0].message)
    assert errors(found).isna().all(axis=1).tolist() == [True, False, False]
    with quiet():
        np.testing.assert_allclose(found["se"][1:], fit.update(tau=[0.5, 0.9]).infer(method)["se"])
        with pytest.raises(pq.PlaqrError, match="point mass"):
            fit.update(tau=0.1).infer(method)


@pytest.mark.slow
def test_tests_tables_and_the_report_keep_the_other_taus(tmp_path, unrendered):
    fit = quietly("y ~ x | tau=[0.1, 0.5, 0.9]", visits())
    with quiet():
        tests, rest = fit.test_equal_slopes(), fit.update(tau=[0.5, 0.9]).test_equal_slopes()
        assert "0 [no interval]" in repr(fit.summary(intervals=True))
        fit.report(tmp_path / "r.html", partitions=0, draws=0)
    assert tests["statistic"].item() == pytest.approx(rest["statistic"].item())
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "[no interval]" in page
    assert "95% intervals by method=boot" in page


def test_a_tau_with_too_few_rows_beyond_it_costs_that_tau_alone(data):
    with pytest.warns(pq.PlaqrWarning, match="tau=0.01.*too few"):
        found = quietly("y ~ x0 | tau=[0.01, 0.5]", data).infer("ker")
    assert errors(found).isna().all(axis=1).tolist() == [True, False]


def test_rounding_is_not_a_point_mass():
    rng = np.random.default_rng(0)
    boy = 1.0 * (rng.random(20_000) < 0.5)
    grams = 28 * np.round((3300 + 100 * boy + 550 * rng.normal(size=20_000)) / 28)
    se = pq.fit("y ~ boy", {"y": grams, "boy": boy}).infer()["se"]
    np.testing.assert_allclose(
        se[0], 550 * np.sqrt(np.pi / 2 / 10_000 * np.array([1, 2])), rtol=0.3
    )


@pytest.mark.parametrize("size", [9, 10])
def test_a_cluster_s_own_intercept_has_no_interval(size):
    rng = np.random.default_rng(size)
    data = pd.DataFrame(rng.normal(size=(30 * size, 2)), columns=["x", "y"])
    fit = pq.fit("y ~ x + C(id)", data.assign(id=data.index // size))
    with pytest.warns(pq.PlaqrWarning, match="one cluster"):
        found = fit.infer("boot", cluster="id", draws=200)
    assert errors(found).dropna(axis=1).columns.tolist() == ["x"]
    assert errors(found)["x"].item() == pytest.approx(np.sqrt(np.pi / 2 / len(data)), rel=0.4)
    assert "one cluster" in found.attrs["note"]


@pytest.mark.parametrize(("treated", "has_interval"), [(1, False), (3, False), (10, True)])
def test_a_treatment_given_to_few_clusters(data, treated, has_interval):
    data = data.assign(id=data.index // 5, given=data.index // 5 < treated)
    with quiet():
        found = pq.fit("y ~ x0 + given", data).infer(cluster="id", draws=50)
    assert errors(found).notna().iloc[0].tolist() == [True, True, has_interval]


@pytest.mark.parametrize("method", ["boot", "nid", "ker"])
@pytest.mark.parametrize(("tau", "rows"), [(0.5, 1), (0.5, 2), (0.5, 3), (0.9, 12)])
def test_a_rare_level_has_no_interval(data, method, tau, rows):
    data.loc[: rows - 1, "g"] = "rare"
    fit = pq.fit("y ~ x0 + g", data, tau=tau)
    with pytest.warns(pq.PlaqrWarning) as caught:
        found = errors(fit.infer(method, draws=50 if method == "boot" else None))
    assert "'g[T.rare]' has no valid interval" in str(caught[0].message)
    assert found.columns[found.isna().any()].tolist() == ["g[T.rare]"]


@pytest.mark.parametrize(
    ("right", "kept"),
    [
        ("x0 + C(g, Treatment('rare'))", ["x0"]),
        ("x0 + x1:g", ["Intercept", "x0", "x1:g[a]", "x1:g[b]", "x1:g[c]"]),
        ("x0 + I(2.5 * (g == 'rare') + 7) - 1", None),
        ("x0 + I(g == 'rare') | loss=squared", ["Intercept", "x0"]),
    ],
)
def test_rare_levels_in_other_codings(data, right, kept):
    data.loc[:1, "g"] = "rare"
    with quiet():
        found = errors(pq.fit(f"y ~ {right}", data).infer(draws=50))
    assert found.dropna(axis=1).columns.tolist() == (kept or found.columns.tolist())


@pytest.mark.parametrize(("tau", "rows"), [(0.5, 5), (0.8, 12)])
@pytest.mark.slow
def test_the_smallest_levels_with_an_interval_keep_their_size(tau, rows):
    rejected = []
    for seed in range(150):
        y = np.random.default_rng(seed).normal(size=120)
        fit = pq.fit("y ~ rare", {"y": y, "rare": np.arange(120) < rows}, tau=tau)
        rejected.append(fit.infer(draws=50)["p_value"][0, 1] < 0.05)
    assert np.mean(rejected) < 0.1 + 2 * np.sqrt(0.09 / 150)


def nearly_crossing(lowest):
    """Simulated: the spread is linear in x, but for a few rows that lie where it reaches zero."""
    rng = np.random.default_rng(3)
    x = np.append(rng.uniform(1, 2, 6000), np.linspace(lowest, 0.6, 40))
    return {"x": x, "y": np.maximum(x, 1) * rng.normal(size=len(x))}


@pytest.mark.parametrize(("lowest", "said"), [(-0.6, "is extreme"), (-1.2, "not positive in")])
def test_the_default_leaves_nid_where_its_densities_are_unsound(lowest, said):
    fit = pq.fit("y ~ x | tau=0.1", nearly_crossing(lowest))
    default, boot = fit.infer(), fit.infer("boot", draws=100, seed=1)
    with pytest.warns(pq.PlaqrWarning, match=said):
        nid = fit.infer("nid")
    assert default.attrs["method"] == "boot"
    assert (nid["se"] < 0.7 * boot["se"]).all()
    np.testing.assert_allclose(default["se"], boot["se"], rtol=0.25)


def test_the_default_leaves_nid_for_a_small_level_among_many_rows():
    y = np.random.default_rng(0).normal(size=6000)
    fit = pq.fit("y ~ rare", {"y": y, "rare": np.arange(6000) < 25})
    with pytest.warns(pq.PlaqrWarning) as caught:
        fit.infer("nid")
    assert "'rare' rests on too few rows" in str(caught[-1].message)
    assert fit.infer()["se"][0, 1] == pytest.approx(np.sqrt(np.pi / 2 / 25), rel=0.4)


def test_a_band_that_rests_on_few_rows_says_so(data):
    fit = pq.fit("y ~ x0", data[:51])
    for level in (0.9, 0.95):
        with pytest.warns(pq.PlaqrWarning, match=f"too few for level={level}"):
            fit.predict_interval(level=level)
