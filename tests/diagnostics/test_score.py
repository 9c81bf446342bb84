"""Scores on rows that a fit has not seen: a user's own, and those of random splits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet
from sklearn.metrics import mean_pinball_loss

import plaqr_formula as pq
from plaqr_formula.api.fit import unwrap
from plaqr_formula.diagnostics.partitions import draw_splits
from plaqr_formula.display.findings import on_shares
from plaqr_formula.estimation.splits import Splitter
from plaqr_formula.results.analyses import with_difference
from plaqr_formula.results.storage import netcdf

TAUS = [0.27, 0.73]  # n * tau is not whole, so the best constant is unique
OPTIONS = {"tau": TAUS, "penalty": "lasso", "lam": 0.05}
TRAIN, NEW = make_data(121), make_data(61, seed=1).assign(z=np.linspace(0.1, 0.9, 61))


def pinball(y, predicted, weights=None, taus=TAUS):
    columns = np.broadcast_to(predicted, (len(y), len(taus))).T
    return [
        mean_pinball_loss(y, column, alpha=tau, sample_weight=weights)
        for tau, column in zip(taus, columns, strict=True)
    ]


def quantiles(y):
    return np.quantile(y, TAUS, method="inverted_cdf")


@pytest.fixture(scope="module")
def lasso():
    return pq.fit("y ~ u + lin(x*) + s(z, df=4)", TRAIN, **OPTIONS)


@pytest.mark.parametrize("more", [{}, {"noncrossing": True}, {"weights": "w"}])
def test_a_score_is_the_pinball_loss_of_the_fit_and_of_its_unpenalized_terms(more):
    fit = pq.fit("y ~ u + lin(x*) + s(z, df=4)", TRAIN, **OPTIONS, **more)
    alone = pq.fit("y ~ u + s(z, df=4)", TRAIN, tau=TAUS, **more)
    found, w = fit.score(NEW), NEW["w"] if "weights" in more else None
    np.testing.assert_allclose(found["loss"], pinball(NEW["y"], fit.predict(NEW), w))
    np.testing.assert_allclose(found["baseline"], pinball(NEW["y"], alone.predict(NEW), w), 1e-6)
    under = NEW[["y"]].to_numpy() < fit.predict(NEW).to_numpy()
    np.testing.assert_allclose(found["below"], np.average(under, axis=0, weights=w))
    assert found["tau"].to_numpy().tolist() == TAUS
    assert found.attrs["rows"] == 61


@pytest.mark.parametrize("terms", ["x0 + x1", "0 + x0", "lin(x*)"])
def test_the_constant_is_on_the_scale_of_the_formula_and_keeps_the_offset(terms):
    train, new = (part.assign(v=np.exp(part["y"])) for part in (TRAIN, NEW))
    fit = pq.fit(f"log(v) ~ {terms} + offset(u)", train, tau=TAUS)
    found, constant = fit.score(new), quantiles(TRAIN["y"] - TRAIN["u"])
    np.testing.assert_allclose(found["loss"], pinball(NEW["y"], fit.predict(new)))
    np.testing.assert_allclose(found["baseline"], pinball(NEW["y"] - NEW["u"], constant))
    with pytest.raises(pq.PlaqrError, match="infinite in 1 row"):
        fit.score(new.assign(v=new["v"].mask(new.index == 3, 0)))
    with pytest.warns(pq.PlaqrWarning, match="1 without the response"):
        fit.score(new.assign(v=new["v"].mask(new.index == 3, -1)))


def test_a_mean_is_scored_as_a_median_is():
    fit = pq.fit("y ~ x0 | loss=squared", TRAIN)
    found = fit.score(NEW).sel(tau="mean")
    assert found["loss"] == pytest.approx(np.abs(NEW["y"] - fit.predict(NEW)[:, 0]).mean() / 2)
    assert found["baseline"] == pytest.approx(np.abs(NEW["y"] - TRAIN["y"].mean()).mean() / 2)
    assert found.attrs["loss"] == "half the absolute error"


def test_incomplete_rows_leave_both_losses_and_are_counted(lasso):
    holed = NEW.copy()
    holed.loc[[0, 1], "y"], holed.loc[[2], "x0"] = np.nan, np.nan  # the baseline reads no x0
    with pytest.warns(pq.PlaqrWarning, match="3 of 61 rows: 2 without the response, 1 without a v"):
        found = lasso.score(holed)
    xr.testing.assert_allclose(found, lasso.score(NEW[3:]))
    assert found.attrs["rows"] == 58
    assert "Left out 3" in found.attrs["note"]


@pytest.mark.parametrize(
    ("new", "weights", "message"),
    [
        (None, None, "use partitions"),
        (NEW.drop(columns="y"), None, "needs the response, and the data lacks 'y'"),
        (NEW.drop(columns="x0"), None, "lacks 'x0'"),
        (NEW.assign(y=np.nan), None, "No row is left to score: 61 without the response"),
        (NEW.assign(y="high"), None, "must be numeric"),
        (NEW[:0], None, "no rows|has none"),
        (NEW, np.zeros(61), "all weights are zero"),
        (NEW, np.ones(60), "60 values"),
        (NEW, -np.ones(61), "not negative"),
        (NEW, "ww", "not a column"),
    ],
)
def test_what_cannot_be_scored_is_refused(lasso, new, weights, message):
    with pytest.raises(pq.PlaqrError, match=message):
        lasso.score(new, weights=weights)


@pytest.mark.parametrize("weights", ["w", TRAIN["w"].to_numpy()])
def test_weights_that_new_rows_lack_are_asked_for(weights):
    fit, new = pq.fit("y ~ x0", TRAIN, tau=TAUS, weights=weights), NEW.drop(columns="w")
    with pytest.warns(pq.PlaqrWarning, match="count equally"):
        np.testing.assert_allclose(fit.score(new)["loss"], pinball(NEW["y"], fit.predict(NEW)))
    copies = NEW["w"].to_numpy() - 1  # some are zero
    repeated = fit.score(new.loc[new.index.repeat(copies)], weights=np.ones(copies.sum()))
    xr.testing.assert_allclose(fit.score(new, weights=copies), repeated)


def test_every_container_gives_the_same_score(lasso, tmp_path):
    NEW.to_csv(tmp_path / "new.csv", index=False)
    columns = {name: column.to_numpy() for name, column in NEW.items()}
    for new in (tmp_path / "new.csv", columns, NEW.to_xarray(), NEW[::-1]):
        xr.testing.assert_allclose(lasso.score(new), lasso.score(NEW))
    xr.testing.assert_allclose(lasso.score(NEW.iloc[5]), lasso.score(NEW[5:6]))


def test_a_matrix_is_scored_however_it_is_held(held):
    train, new = ({"x": d.filter(like="x").to_numpy(), **d[["y", "u"]]} for d in (TRAIN, NEW))
    expected = pq.fit("y ~ u + lin(x*)", TRAIN, **OPTIONS).score(NEW)
    xr.testing.assert_allclose(pq.fit("y ~ u + lin(x)", train, **OPTIONS).score(new), expected)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e9, 0.1), (0, 1e-9)])
def test_a_true_quantile_of_counts_has_tau_below_it_and_a_wrong_one_has_not(shift, unit):
    rng = np.random.default_rng(0)
    g = rng.integers(0, 2, 2000)
    data = pd.DataFrame({"g": g, "y": shift + unit * rng.poisson(0.4 + 2.6 * g)})
    with quiet():
        fit = pq.fit("y ~ g | tau=[0.1, 0.5]", data[:1000])
    found = fit.score(data[1000:])  # nor are these taken for training rows, though all match one
    np.testing.assert_allclose(found["below"], [0.1, 0.5])
    assert (found["tied"] > 0.3).all()
    moved = data[1000:].assign(y=data["y"][1000:] - 2 * unit)
    gap = (moved[["y"]].to_numpy() - fit.predict(moved).to_numpy()) / unit
    np.testing.assert_allclose(fit.score(moved)["below"], (gap < -0.5).mean(axis=0))


def test_training_rows_are_noticed(lasso, tmp_path):
    mixed = pd.concat([NEW, TRAIN[:10]], ignore_index=True)
    with pytest.warns(pq.PlaqrWarning, match="10 of the 71 rows seem to be training rows"):
        lasso.score(mixed)
    lasso.save(tmp_path / "fit.nc")
    with pytest.warns(pq.PlaqrWarning, match="121 of the 121 rows"):
        found = pq.load(tmp_path / "fit.nc").score(TRAIN[::-1])
    np.testing.assert_allclose(found["loss"], lasso.best["loss"])
    np.testing.assert_allclose(found["below"], TAUS)


@pytest.mark.parametrize("formula", ["y ~ u + lin(x*) | penalty=ridge, lam=0.1", "y ~ 0 + x0"])
def test_a_fit_saved_without_its_data_scores_as_before(formula, tmp_path):
    fit = pq.fit(formula, TRAIN, tau=TAUS)
    fit.save(tmp_path / "fit.nc")
    pq.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    xr.testing.assert_equal(pq.load(tmp_path / "again.nc").score(NEW), fit.score(NEW))


def test_a_file_without_a_baseline_takes_it_from_the_path_or_says_that_it_cannot(lasso, tmp_path):
    def as_before(fit):
        netcdf.save(replace(unwrap(fit, "fit"), baseline=None), tmp_path / "old.nc", False)
        return pq.load(tmp_path / "old.nc")

    whole_path = lasso.update(lam=None, select="bic", nlam=10)
    xr.testing.assert_allclose(as_before(whole_path).score(NEW), whole_path.score(NEW))
    with pytest.warns(pq.PlaqrWarning, match="baseline is NaN"):
        found = as_before(lasso).score(NEW)
    assert found["baseline"].isnull().all()
    xr.testing.assert_allclose(found["loss"], lasso.score(NEW)["loss"])


def test_a_split_is_scored_as_a_user_would_score_it():
    fit = pq.fit("y ~ u + lin(x*)", TRAIN, weights="w", **OPTIONS)
    splits = fit.partitions(2, seed=3)
    for split, test in enumerate(s.test for s in draw_splits(Splitter(121), 2, 0.2, 3)):
        found = fit.update(data=TRAIN.drop(index=test)).score(TRAIN.iloc[test])
        for ours, theirs in {"loss": "loss", "baseline": "unpenalized", "below": "below"}.items():
            np.testing.assert_allclose(found[ours], splits[theirs][split])
    xr.testing.assert_allclose(splits["below_mean"], splits["below"].mean("split"))


def test_a_comparison_pairs_each_model_with_the_first():
    first = pq.fit("y ~ x0 | tau=[0.3, 0.5]", TRAIN)
    fits = {
        "first": first,
        "more": first.update(". ~ . + x1", tau=[0.5, 0.7]),
        "mean": pq.fit("y ~ x0 | loss=squared", TRAIN),
        "weighted": first.update(weights="w"),
    }
    comparison = pq.compare(fits, n=4)
    found, text = comparison.partitions, repr(comparison)
    for model, tau in [("more", 0.5), ("mean", "mean")]:
        own = found.sel(model=model, tau=tau)
        paired = own["loss"].to_numpy() - found["loss"].sel(model="first", tau=0.5).to_numpy()
        assert own["difference"] == pytest.approx(paired.mean())
        assert own["difference_se"] == pytest.approx(paired.std(ddof=1) * (1 / 4 + 24 / 97) ** 0.5)
        for name in ("difference", "difference_se", "below_mean"):
            assert f"{own[name].item():.3g}" in text
    assert found["difference"].sel(model="first", tau=0.3) == 0
    assert found["difference"].sel(model="more", tau=0.7).isnull()
    assert found["difference"].sel(model="weighted").isnull().all()
    assert "'weighted' are weighted otherwise" in text


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 5])
def test_the_error_of_a_difference_matches_its_spread_over_data_sets(size):
    """Two lines of equal true loss, by least squares for speed, in clusters of ``size`` rows."""
    rng, clusters, found = np.random.default_rng(0), np.arange(150) // size, []
    for seed in range(200):
        x = (rng.normal(size=(150, 3))[clusters] + 0.5 * rng.normal(size=(150, 3))).T
        y, losses = x.sum(axis=0), np.empty((2, 20, 1))
        splitter = Splitter(150, clusters if size > 1 else None)
        tests = [split.test for split in draw_splits(splitter, 20, 0.2, seed)]
        for model, split in np.ndindex(2, 20):
            a, b = np.delete(x[model], tests[split]), np.delete(y, tests[split])
            losses[model, split] = np.abs(y - x[model] * (a @ b) / (a @ a))[tests[split]].mean()
        first, second = (
            xr.Dataset(
                {"loss": (("split", "tau"), loss)},
                {"tau": [0.5]},
                {"test_rows": 30, "train_rows": 120},
            )
            for loss in losses
        )
        paired = with_difference(second, first)
        found.append([paired["difference"].item(), paired["difference_se"].item()])
    difference, error = np.array(found).T
    assert 0.85 < error.mean() / difference.std() < 1.3
    assert np.mean(np.abs(difference) > 2.09 * error) < 0.09


def test_the_report_says_when_the_tails_do_not_hold():
    data = make_data(100, 40)
    overfitted = pq.fit("y ~ lin(x*) | tau=[0.1, 0.9], penalty=lasso, lam=0.001", data)
    (said,) = on_shares(unwrap(overfitted, "fit"), overfitted.partitions(5))
    assert "at tau = 0.1" in said.text
    assert "penalty=blend" in said.text
    sound = pq.fit("y ~ x0 + x1 | tau=[0.1, 0.9]", data)
    assert on_shares(unwrap(sound, "fit"), sound.partitions(5)) == []
