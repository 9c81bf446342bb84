"""Held-out scores of censored responses, against the true times that the censoring hides."""

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from scipy import stats

import plaqr_formula as pq
from plaqr_formula.core.horizon import up_to_horizon
from plaqr_formula.sklearn import PlaqrRegressor

ENDS = {
    "random": lambda rng, x: rng.normal(0.7, 2, len(x)),
    "fixed": lambda rng, x: np.full(len(x), 0.8),
    "related": lambda rng, x: rng.normal(0.7, 1.5, len(x)) - x,
}


def study(seed, n=200, columns=3, end="random"):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    true, last = data["x0"] - data["x1"] + rng.normal(size=n), ENDS[end](rng, data["x0"])
    return data.assign(true=true, t=np.minimum(true, last), dead=true <= last, day=np.arange(n))


def true_scores(fit, new, horizon=np.inf):
    with quiet():  # some lie past the follow-up
        y, predicted = new[["true"]].to_numpy(), fit.predict(new).to_numpy()
    residual = np.minimum(y, horizon) - np.minimum(predicted, horizon)
    taus = fit.coef()["tau"].to_numpy()
    return (residual * (taus - (residual < 0))).mean(axis=0), (y < predicted).mean(axis=0)


def test_the_weights_give_kaplan_meiers_curve_up_to_the_horizon():
    data = study(0).round(1)
    t, censored = data["t"].to_numpy(), ~data["dead"].to_numpy()
    horizon, known = up_to_horizon(t, censored, np.ones(len(t)))
    cdf, points = stats.ecdf(stats.CensoredData.right_censored(t, censored)).cdf, t[t < horizon]
    np.testing.assert_allclose((t <= points[:, None]) @ known / len(t), cdf.evaluate(points))
    assert known.sum() == pytest.approx(len(t))
    assert known.max() <= 5


@pytest.mark.parametrize(("end", "error"), [("random", 0.03), ("fixed", 1e-9)])
def test_a_score_is_that_of_the_true_times(end, error):
    fit = pq.fit("Surv(t, dead) ~ x0 + x1 | tau=[0.2,0.5]", study(1, 203, end=end))
    found = fit.score(new := study(2, 10_000, end=end))
    loss, below = true_scores(fit, new, found.attrs["horizon"])
    np.testing.assert_allclose(found["loss"], loss, rtol=error)
    np.testing.assert_allclose(found["below"], below, atol=0.02)
    constant = pq.fit("Surv(t, dead) ~ 1 | tau=[0.2,0.5]", study(1, 203, end=end))
    np.testing.assert_allclose(found["baseline"], constant.score(new)["loss"])
    assert "assumes" in found.attrs["censoring"]


def test_censoring_that_depends_on_a_covariate_is_noticed():
    fit = pq.fit("Surv(t, dead) ~ x0 + x1 | tau=0.4", study(1, 600, end="related"))
    with pytest.warns(pq.PlaqrWarning, match="Censoring depends on the predictions"):
        found = fit.score(new := study(2, 10_000, end="related"))
    np.testing.assert_allclose(found["below"], true_scores(fit, new)[1], atol=0.02)
    with pytest.warns(pq.PlaqrWarning, match="Censoring depends on the predictions"):
        fit.partitions(5)


def test_left_censoring_is_scored_as_the_mirror_image():
    data, new, model = study(3), study(4), "x0 + lin(x1 + x2) | penalty=lasso, select=cv, nlam=10"
    right = pq.fit(f"Surv(t, dead) ~ {model}, tau=0.3", data)
    left = pq.fit(f"Surv(-t, dead, type=left) ~ {model}, tau=0.7", data)
    np.testing.assert_allclose(left.path["criterion"], right.path["criterion"])
    for ours, theirs in (
        (left.score(new), right.score(new)),
        (left.partitions(2), right.partitions(2)),
    ):
        np.testing.assert_allclose(ours["loss"], theirs["loss"])
        np.testing.assert_allclose(ours["baseline"], theirs["baseline"])
        np.testing.assert_allclose(ours["below"], 1 - theirs["below"].to_numpy())


def test_rows_that_end_before_their_quantiles_have_no_share_below():
    fit = pq.fit("Surv(t, dead) ~ x0", study(5))
    with pytest.warns(pq.PlaqrWarning) as caught:
        found = fit.score(study(6, 30).assign(t=-9.0, dead=False))
    assert np.isnan(found["below"]).all()
    assert "past the horizon" in str(caught[0].message)


@pytest.mark.slow
def test_splits_that_do_not_reach_a_tau_are_left_out_and_counted():
    data = study(7, end="fixed")
    tau = data["dead"].mean() - 0.001
    with quiet():
        fits = {k: pq.fit(f"Surv(t, dead) ~ {k}", data, tau=[0.3, tau]) for k in ("1", "x0")}
    with pytest.warns(pq.PlaqrWarning, match="too few events to fit|past the horizon"):
        comparison = pq.compare(fits, 12)
    found = comparison.partitions
    assert np.isnan(found["loss"]).any("split").to_numpy().tolist() == [[False, True]] * 2
    assert np.isfinite(found["loss_mean"] + found["difference_se"]).all()
    assert found["difference"][1, 0] < -2 * found["difference_se"][1, 0]
    assert "too few events" in " ".join(repr(comparison).split())


@pytest.mark.parametrize(
    ("options", "end"),
    [
        ("penalty=ridge", "fixed"),
        ("penalty=scad, time=day", "random"),
        ("penalty=enet, cluster=family", "random"),
    ],
)
def test_cross_validation_chooses_nearly_the_best_lambda(options, end):
    data, new = study(8, 200, 40, end).assign(family=np.arange(200) // 4), study(9, 3000, 40)
    with quiet():
        fit = pq.fit(
            f"Surv(t, dead) ~ lin(x*) | {options}, tau=0.4, select=cv, nlam=15", data, folds=4
        )
    lams = fit.path["lam"].to_numpy()[np.isfinite(fit.path["loss"].to_numpy()[0])]
    with quiet():
        residual = np.array([new["true"] - fit.predict(new, lam)[:, 0].to_numpy() for lam in lams])
    loss = true_scores(fit, new)[0]
    assert loss < 1.1 * (residual * (0.4 - (residual < 0))).mean(axis=1).min()
    assert fit.best["criterion"].item() == pytest.approx(loss, rel=0.3)


def test_what_cannot_allow_for_censoring_is_refused_unless_there_is_none():
    data = study(10)
    fit, plain = pq.fit("Surv(t, dead) ~ x0", data), pq.fit("t ~ x0", data)
    with pytest.raises(pq.PlaqrError, match="which rows are censored"):
        pq.compare({"censored": fit, "plain": plain})
    for call in (fit.lack_of_fit, fit.predict_interval):
        with pytest.raises(pq.PlaqrError, match="censoring hides"):
            call()
    records = data[["dead", "t"]].to_records(index=False)
    for formula, y in (("Surv(y, dead) ~ x0", data["t"]), ("x0", records)):
        with pytest.raises(pq.PlaqrError, match="no censored response"):
            PlaqrRegressor(formula).fit(data, y)
    seen = pq.fit("Surv(t, dead) ~ x0", data.assign(dead=True))
    assert seen.predict_interval(level=0.8).equals(plain.predict_interval(level=0.8))
    np.testing.assert_array_equal(seen.partitions(2)["loss"], plain.partitions(2)["loss"])
    with pytest.raises(pq.PlaqrError, match="censoring hides"):
        seen.predict_interval(level=0.8, calibration=study(11))


def weak_effects(seed, n):
    """Forty small effects, and one end of follow-up that hides about 40%."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("x")
    true = 0.27 * data.sum(axis=1) + rng.normal(size=n)
    return data.assign(true=true, t=np.minimum(true, 0.5), dead=true <= 0.5)


@pytest.mark.parametrize("penalty", ["ridge", pytest.param("blend", marks=pytest.mark.slow)])
def test_many_weak_effects_are_placed_though_no_pilot_finds_them(penalty):
    data, new = weak_effects(0, 300), weak_effects(1, 3000)
    options = {"tau": 0.4, "penalty": penalty, "select": "cv", "nlam": 12, "folds": 4}
    loss, below = true_scores(pq.fit("Surv(t, dead) ~ lin(x*)", data, **options), new)
    assert loss < 1.1 * true_scores(pq.fit("true ~ lin(x*)", data, **options), new)[0]
    assert below == pytest.approx(0.4, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", ", time=day"])
def test_a_blend_stops_where_the_follow_up_does_on_either_side(more):
    data, model = study(12, 300, end="fixed"), f"lin(x*) | penalty=blend, nlam=8, folds=3{more}"
    right = pq.fit(f"Surv(t, dead) ~ {model}, tau=[0.2,0.5]", data)
    left = pq.fit(f"Surv(-t, dead, type=left) ~ {model}, tau=[0.5,0.8]", data)
    with quiet():
        np.testing.assert_allclose(left.predict()[:, ::-1], -right.predict(), atol=0.02)
    np.testing.assert_allclose(true_scores(right, study(13, 3000))[1], [0.2, 0.5], atol=0.07)
    assert right._record.path.blend.levels[-1] == pytest.approx(data["dead"].mean(), abs=0.011)


@pytest.mark.slow
def test_a_level_whose_events_one_fold_holds_does_not_decide_the_lambda():
    data = study(14, 240, 10).assign(fold=np.arange(240) % 4, rare=np.arange(240) < 12)
    data.loc[data["rare"], "dead"] = data["fold"] == 0
    data.loc[data["rare"] & ~data["dead"], "t"] = 2.0
    model = "Surv(t, dead) ~ rare + lin(x*) | tau=0.2, penalty=lasso, select=cv, folds=fold"
    with quiet():
        fit = pq.fit(model, data)
    assert {"x0", "x1"} <= set(fit.selected()[0.2])
    assert 0.2 < fit.best["criterion"].item() < 0.6
