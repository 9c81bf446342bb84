"""The option cluster= reaches every interval, test, fold, split, plot and report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet

import plaqr_formula as pq

ONCE = make_data(150, 6).assign(id=np.arange(150))
COPIES = pd.concat([ONCE] * 4, ignore_index=True)
FORMULA = "y ~ u + lin(x*) + s(z, df=3) | tau=[0.31, 0.71], nlam=8, select=qbic"


@pytest.fixture(scope="module")
def copied():
    return pq.fit("y ~ x0 + g + s(z, df=3) | tau=[0.31, 0.71], cluster=id", COPIES)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.infer(draws=40)["se"],
        lambda fit: fit.cov(draws=40),
        lambda fit: fit.test("x0 = 2", draws=40)["statistic"],
        lambda fit: fit.test_terms(draws=40)["statistic"],
        lambda fit: fit.test_equal_slopes(draws=40)["statistic"],
        lambda fit: fit.infer("debiased", features="x0", draws=40)["se"],
    ],
)
def test_copies_of_rows_add_no_information(copied, call):
    once = pq.fit("y ~ x0 + g + s(z, df=3) | tau=[0.31, 0.71]", ONCE)
    np.testing.assert_allclose(call(copied), call(once), rtol=1e-5)


@pytest.mark.slow
def test_bands_plots_summaries_and_the_report_use_the_clusters(copied, tmp_path, unrendered):
    naive = copied.update(cluster=None)

    def widths(fit):
        bands = fit.smooth("z", level=0.9), fit.confidence(ONCE[:20])
        drawn = fit.plot.coef("x0").collections[1].get_segments()[0]
        return [*((b["upper"] - b["lower"]).mean().item() for b in bands), np.ptp(drawn[:, 1])]

    assert (np.array(widths(copied)) > 1.5 * np.array(widths(naive))).all()
    assert "600 used, in 150 clusters" in repr(copied.summary(intervals=True))
    copied.report(tmp_path / "r.html", partitions=2, draws=0)
    assert "each of 150 clusters whole" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["nid", "ker", "sandwich"])
def test_a_sandwich_sums_by_cluster(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["x", "y"]).assign(id=np.arange(1500))
    loss = "squared" if method == "sandwich" else "quantile"
    fit = pq.fit("y ~ x | cluster=id", pd.concat([data] * 3), loss=loss)
    variance = 1 if method == "sandwich" else np.pi / 2
    np.testing.assert_allclose(fit.infer(method)["se"], np.sqrt(variance / 1500), rtol=0.2)


def test_folds_keep_clusters_whole():
    """If a copy of a held-out row were fitted, the densest model would look the best."""
    noise = pd.concat([make_data(50, 30).assign(id=np.arange(50))] * 4).assign(y=lambda d: d["u"])
    with quiet():
        fit = pq.fit("y ~ lin(x*) | penalty=lasso, nlam=15, cluster=id", noise)
        assert fit.best["n_selected"] < 8 < 20 < fit.update(cluster=None).best["n_selected"]
    with pytest.raises(pq.PlaqrError, match="split a cluster"):
        fit.update(folds=np.arange(200) % 3)
    with pytest.raises(pq.PlaqrError, match="50 clusters and 60 folds"):
        fit.update(folds=60)


def test_splits_keep_clusters_whole():
    noise = pd.concat([make_data(60, 25).assign(id=np.arange(60))] * 4).assign(y=lambda d: d["u"])
    fit = pq.fit("y ~ lin(x*) | penalty=none, cluster=id", noise)
    naive = fit.update(cluster=None)
    whole, leaky = (each.partitions(4) for each in (fit, naive))
    assert leaky["loss_mean"] < leaky["baseline_mean"]
    assert whole["loss_mean"] > 1.2 * whole["baseline_mean"]
    both = pq.compare({"naive": naive, "clustered": fit}, 4).partitions["loss"]
    np.testing.assert_allclose(both, [whole["loss"], whole["loss"]])
    with pytest.raises(pq.PlaqrError, match="different clusters"):
        pq.compare({"a": fit, "b": fit.update(cluster=noise["id"].to_numpy() // 2)})


def test_prediction_intervals_cover_new_clusters():
    shares = []
    for seed in range(30):
        rows = make_data(600, 20, seed).assign(id=np.arange(600), y=lambda d: d["u"])
        fit = pq.fit("y ~ lin(x*) | penalty=none, cluster=id", pd.concat([rows[:100]] * 3))
        band, y = fit.predict_interval(rows[100:], 0.8), rows["y"][100:].to_numpy()
        shares.append(((band["lower"] <= y) & (y <= band["upper"])).mean())
    assert abs(np.mean(shares) - 0.8) < 0.02 + 3 * np.std(shares) / np.sqrt(30)


def test_the_labels_are_no_candidate_and_survive_saving(tmp_path):
    for cluster in ("id", ONCE["id"].to_numpy() // 3):
        fit = pq.fit("y ~ lin(., -g) | nlam=5", ONCE.assign(id=ONCE["id"] // 3), cluster=cluster)
        assert ("id" in fit.coef()["feature"]) != isinstance(cluster, str)
        fit.save(tmp_path / "fit.nc", data=True)
        loaded = pq.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit)
        xr.testing.assert_identical(loaded.scan(), fit.scan())


@pytest.mark.parametrize(
    ("labels", "message"),
    [("nope", "not a column"), ([1, 2], "2 values"), (np.ones(150), "one label"),
     (np.full(150, np.nan), "No row is left")],
)  # fmt: skip
def test_bad_labels(labels, message):
    with pytest.raises(pq.PlaqrError, match=message):
        pq.Model(FORMULA, ONCE, cluster=labels)


def test_very_few_clusters_are_a_warning():
    with pytest.warns(pq.PlaqrWarning, match="only 3 clusters"):
        pq.fit("y ~ x0", ONCE, cluster=np.arange(150) % 3)


def test_labels_by_position_are_not_quietly_laid_on_other_rows():
    fit = pq.fit("y ~ x0", ONCE, cluster=np.arange(150) // 5)
    assert not fit.update(data=ONCE.assign(y=-ONCE["y"])).warnings
    with pytest.warns(pq.PlaqrWarning, match="'cluster' are matched to the new data by position"):
        fit.update(data=ONCE.sort_values("x1"))


def test_a_debiased_estimate_names_its_controls():
    data = ONCE.assign(x5=ONCE["x4"] + 0.3 * np.random.default_rng(0).normal(size=150))
    found = pq.fit("y ~ lin(x*) | nlam=8", data).infer("debiased", features="x5", draws=20)
    assert "x4" in found["controls"].item().split(", ")


@pytest.mark.slow
def test_a_joint_test_on_few_clusters_keeps_its_level():
    rng, label, rejected = np.random.default_rng(0), np.arange(600) // 20, []
    for _ in range(40):
        x = rng.normal(size=(600, 14))
        data = {"x": x, "id": label, "y": rng.normal(size=30)[label] + rng.normal(size=600)}
        fit = pq.fit("y ~ x | tau=[0.3,0.7], cluster=id", data)
        every = ", ".join(f"x[{j}] = 0" for j in range(14))
        found = fit.test_equal_slopes("ker")["joint_p_value"], fit.test(every, "ker")["p_value"][0]
        rejected.append([own < 0.05 for own in found])
    assert (np.mean(rejected, axis=0) <= 0.125).all()
