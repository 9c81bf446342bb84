"""Intervals and tests under censoring, against refits, closed forms and R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from test_censored_fits import study

import plaqr_formula as pq
from plaqr_formula.backends import Backend, fit_freely
from plaqr_formula.estimation.chances import redistributed
from plaqr_formula.estimation.evidence.calibration import dependence_of
from plaqr_formula.inference.bootstrap import drawn_coefficients
from plaqr_formula.inference.method import choose_method
from plaqr_formula.parallel import Runner
from plaqr_formula.results.effects import quick_method

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.parametrize("model", ["x0 + g + s(z)", "g", "x0 + s(x1, smooth=true)"])
def test_the_estimates_are_the_fits(model):
    fit = pq.fit(f"Surv(t, dead) ~ {model}", study(0), tau=[0.2, 0.45], weights="w")
    found = fit.infer(draws=20)
    np.testing.assert_allclose(
        found["estimate"], fit.coef().sel(feature=found["feature"]), atol=1e-8
    )
    assert (found["se"] > 0).all()


@pytest.mark.parametrize(
    ("model", "n"),
    [
        ("Surv(t, dead) ~ x0 + x1 | tau=[0.2,0.5]", 200),
        ("Surv(t, dead) ~ g | tau=0.4", 200),
        ("Surv(-t, dead, type=left) ~ x0 + x1 | tau=0.7", 3000),  # enough rows for a band
    ],
)
def test_each_draw_is_the_whole_fit_under_its_weights(model, n):
    problem = redistributed(pq.Model(model, study(2, n), weights="w")._design.problem)
    rows = dependence_of(n, np.arange(n) // 4, 0)
    found = drawn_coefficients(problem, Backend(), rows, 24, Runner())
    for draw in (0, 7, 21, 23):
        drawn = redistributed(problem.reweighted(problem.w * rows.weights(draw)))
        np.testing.assert_allclose(found[draw], fit_freely(drawn, Backend()).coef, atol=1e-8)


def test_sandwiches_and_populations_are_refused():
    fit = pq.fit("Surv(t, dead) ~ x0 + g | tau=[0.2,0.4]", study(1))
    for method in ("nid", "ker"):
        with pytest.raises(pq.PlaqrError, match=f"'{method}' leaves out .* censoring"):
            fit.infer(method)
    with pytest.raises(pq.PlaqrError, match="population=True needs"):
        fit.contrast("g", population=True)


def test_estimates_and_errors_are_near_those_of_crq():
    data, crq = (pd.read_csv(REFERENCE / f"{name}.csv") for name in ("censored_data", "censored"))
    found = pq.fit("Surv(t, dead) ~ x0 + x1 | tau=[0.2,0.5]", data).infer(draws=150)
    estimate, se = (found[name].to_numpy().ravel() for name in ("estimate", "se"))
    assert (np.abs(estimate - crq["estimate"]) < crq["se"] / 2).all()
    np.testing.assert_allclose(se, crq["se"], rtol=0.2)


def test_the_error_of_a_median_is_greenwoods():
    # Both times are standard exponential, so the median's variance is (4 - 1) / 2 over n.
    time, end = np.random.default_rng(1).exponential(size=(2, 5000))
    fit = pq.fit("Surv(t, dead) ~ 1", {"t": np.minimum(time, end), "dead": time < end})
    assert fit.infer(draws=200)["se"].item() == pytest.approx(np.sqrt(1.5 / 5000), rel=0.2)


def test_defaults_that_would_be_sandwiches_are_the_bootstrap():
    fit = pq.fit("Surv(t, dead) ~ g | tau=[0.2,0.4], plan=quick", study(3))
    assert (attrs := fit.test_equal_slopes().attrs)["method"] == "boot"
    assert "sandwich" not in attrs["plan"]
    assert choose_method(fit._record).name == quick_method(fit._record).name == "boot"


def test_without_censored_rows_inference_is_the_ordinary_one():
    data = study(4).assign(dead=True)
    censored, plain = (pq.fit(f"{y} ~ x0", data).infer("nid") for y in ("Surv(t, dead)", "t"))
    np.testing.assert_array_equal(censored["se"], plain["se"])


def ending_early(sign, events):
    """Of 100 rows with b = 1 so many are events, and the others share one limit."""
    y = np.r_[np.linspace(-2, 0, 100), np.linspace(0, 2, 100)]
    end = y[100 + events] - 0.001
    return {"t": sign * np.minimum(y, end), "seen": y < end, "b": np.arange(200) // 100}


@pytest.mark.parametrize(("sign", "kind"), [(1, "right"), (-1, "left")])
def test_draws_that_pass_the_last_event_do_not_shrink_the_error(sign, kind):
    def infer(events):
        return pq.fit(f"Surv(t, seen, type={kind}) ~ b", ending_early(sign, events)).infer(draws=99)

    whole = infer(80)["se"][0]  # the shared limit is no point mass, and draws no warning
    with pytest.warns(pq.PlaqrWarning, match="For 'b' at tau=0.5.* beyond the data in up to"):
        assert whole[1] < infer(56)["se"][0, 1] < 1.5 * whole[1]
    with pytest.warns(pq.PlaqrWarning, match="'b' has no valid interval.* too many draws"):
        se = infer(52)["se"][0]
    assert np.isnan(se[1])
    assert se[0].item() == pytest.approx(whole[0].item(), rel=0.2)


def test_few_events_count_however_many_the_rows():
    data = study(5).assign(rare=lambda d: (d.index < 25) * 1)
    data["dead"] &= (data["rare"] == 0) | (data["dead"].cumsum() <= 4)
    with pytest.warns(pq.PlaqrWarning, match="'rare' has no valid interval.* 4 events or fewer"):
        found = pq.fit("Surv(t, dead) ~ x0 + rare | tau=0.1", data).infer(draws=20)
    assert found["se"].notnull().to_numpy().tolist() == [[True, True, False]]
    with quiet():
        fit = pq.fit("Surv(t, seen) ~ 1 | tau=0.525", pd.DataFrame(ending_early(1, 54))[100:])
    with pytest.raises(pq.PlaqrError, match="of 54 events, only about 1.5 .* a lower quantile"):
        fit.infer(draws=20)


def test_a_candidate_without_events_has_no_estimate():
    data = study(6).assign(x2=lambda d: (~d["dead"] & (d.index < 20)) * 1.0)
    with quiet():
        fit = pq.fit("Surv(t, dead) ~ lin(x*) | tau=0.3, select=score", data)
    with pytest.raises(pq.PlaqrError, match="no estimate at tau=0.3 .* events hold 'x2'"):
        fit.test("x2 = 0", draws=20)


@pytest.mark.slow
def test_selected_models_and_dependent_rows_cover_the_slopes():
    data = study(7, 400, 20).assign(unit=np.arange(400) // 4, day=np.arange(400))
    fit = pq.fit("Surv(t, dead) ~ lin(x*) + g | tau=[0.2,0.4]", data)
    in_time = pq.fit("Surv(t, dead) ~ x0 + x1 | tau=0.3, time=day", data)
    results = [fit.infer(method, draws=40) for method in (None, "split", "debiased")]
    for found in [*results, fit.infer(cluster="unit", draws=40), in_time.infer(draws=40)]:
        found = found.sel(feature=["x0", "x1"])
        assert (np.abs(found["estimate"] - [1, -1]) < 3 * found["se"]).all()
        assert (found["se"] < 0.25).all()
    contrast, slope = fit.contrast("x0", draws=40), results[2].sel(feature="x0")
    np.testing.assert_allclose(contrast["estimate"][:, 0], slope["estimate"])


@pytest.mark.slow
def test_errors_match_the_spread_of_the_estimates():
    fits = [pq.fit("Surv(t, dead) ~ x0 + x1 | tau=0.3", study(seed)) for seed in range(70)]
    found = [fit.infer(draws=20) for fit in fits]
    z = np.array([(one["estimate"][0, 1:] - [1, -1]) / one["se"][0, 1:] for one in found])
    assert 0.8 < np.sqrt(np.mean(z**2)) < 1.3


def test_times_that_are_simulated_from_the_fits_own_seed_are_no_draws_weights():
    rng = np.random.default_rng(0)
    time, end = rng.exponential(size=1000), rng.uniform(0, 4, 1000)
    data = {"t": np.minimum(time, end), "dead": time <= end}
    found = pq.fit("Surv(t, dead) ~ 1", data).infer(draws=40)
    assert 0.02 < found["se"].item() < 0.05  # uncensored, it is 1 / sqrt(n)
