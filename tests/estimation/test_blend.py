"""The blend: its weights against closed forms, and its quantiles on new rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet
from scipy import sparse

import plaqr_formula as pq
from plaqr_formula.api.fit import unwrap
from plaqr_formula.cli import main
from plaqr_formula.errors import PlaqrError
from plaqr_formula.estimation.blend import members
from plaqr_formula.estimation.blend.stacking import Stack
from plaqr_formula.estimation.splits import Splitter
from plaqr_formula.sklearn import PlaqrRegressor

TAUS = [0.1, 0.5, 0.9]
QUICK = {"penalty": "blend", "nlam": 6, "folds": 3}


def wide(n, seed, kind="dense", p=150):
    """Simulated: correlated columns, of which all, or none, act under skewed noise."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) / 3 + rng.normal(size=(n, p))
    signal = x @ rng.normal(size=p) / np.sqrt(p) * (kind == "dense")
    return pd.DataFrame(x).add_prefix("x").assign(y=1.5 * signal + rng.exponential(size=n))


def stack_of(y, *predictions):
    return Stack.of(y, np.full(len(y), 1 / len(y)), np.column_stack(predictions), Splitter(len(y)))


@pytest.fixture(scope="module")
def blend():
    return pq.fit("y ~ lin(x*) + g + s(z)", make_data(), tau=TAUS, **QUICK)


def test_many_rows_overrule_the_prior():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 20_000))
    stack = stack_of(0.9 * a + 0.2 * b - 0.5 * c + rng.standard_t(2, len(a)), a, b, c)
    weights = stack.weights((0.25, 0.5, 0.75), np.full(3, 1 / 3), np.full(3, 0.3))
    assert weights[:2] == pytest.approx([0.9, 0.2], abs=0.03)
    assert weights[2] == 0  # it would be negative


def test_members_that_cannot_be_told_apart_keep_equal_weights():
    rng = np.random.default_rng(1)
    truth = 3 * rng.normal(size=100)
    stack = stack_of(truth + rng.normal(size=100), *(truth + 0.02 * rng.normal(size=(3, 100))))
    weights = stack.weights((0.5,), np.full(3, 1 / 3), np.full(3, 0.3))
    assert weights == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.parametrize("noise", [1.0, 1e-7])
def test_a_member_that_flies_off_gets_no_say(noise):
    rng = np.random.default_rng(2)
    good, wild = rng.normal(size=(2, 200))
    stack = stack_of(good + noise * rng.normal(size=200), good, 1e6 * wild)
    weights = stack.weights((0.5,), np.full(2, 0.5), np.full(2, 0.3))
    assert np.std(stack.predictions @ weights - good) < 0.25 * noise


def test_the_shift_has_tau_of_new_responses_below_it():
    stack = stack_of(np.arange(1.0, 20), np.zeros(19))  # a 20th is as likely in each of 20 gaps
    assert [stack.shift(np.ones(1), tau) for tau in TAUS] == pytest.approx([2, 10, 18])


def test_held_out_predictions_are_those_of_fits_without_the_fold(monkeypatch):
    data, seen = make_data(60, 4).assign(fold=np.arange(60) % 3), {}
    original = members.held_out_predictions

    def spy(problem, paths):
        seen.update(predictions=original(problem, paths) * problem.y_scale, paths=paths)
        return original(problem, paths)

    monkeypatch.setattr("plaqr_formula.estimation.blend.mixture.held_out_predictions", spy)
    options = {"standardize": False, "folds": "fold"}
    pq.fit("y ~ lin(x*)", data, penalty="blend", nlam=6, **options)
    path = seen["paths"][members.Member("lasso", 0.9)]
    train, test = data[data["fold"] != 1], data[data["fold"] == 1]
    with quiet():
        lam = path.lams[path.chosen[0]]
        alone = pq.fit("y ~ lin(x*)", train, tau=0.9, penalty="lasso", lam=lam, standardize=False)
    expected = alone.predict(test).to_numpy()[:, 0] - data["y"].median()
    at = list(seen["paths"]).index(members.Member("lasso", 0.9))
    assert seen["predictions"][test.index, at] == pytest.approx(expected, abs=1e-7)


def test_its_coefficients_are_its_predictions():
    data = make_data()
    fit = pq.fit("y ~ lin(x*) + offset(u)", data, tau=TAUS, weights="w", **QUICK)
    coef = fit.coef().to_pandas()
    by_hand = data.assign(Intercept=1.0)[coef.columns] @ coef.T + data[["u"]].to_numpy()
    assert fit.predict(data).to_numpy() == pytest.approx(np.sort(by_hand, axis=1))
    assert (fit.predict(data.assign(x0=-1e3)).diff("tau") >= 0).all()


def test_a_quantile_is_the_same_alone_in_other_units_and_in_the_distribution(blend):
    data = make_data()
    alone = blend.update(tau=0.9, data=data.assign(y=1e6 + 1e3 * data["y"], x0=data["x0"] / 1e4))
    predicted = blend.predict(data).to_numpy()
    rescaled = (alone.predict(data.assign(x0=data["x0"] / 1e4)).to_numpy() - 1e6) / 1e3
    assert rescaled[:, 0] == pytest.approx(predicted[:, 2], abs=1e-4)
    quantiles = blend.distribution(data).quantile(TAUS).to_numpy()
    assert np.median(np.abs(quantiles - predicted)) < 1e-9  # a few rows are sorted among levels
    assert quantiles == pytest.approx(predicted, abs=0.1)


def test_it_is_saved_whole(blend, tmp_path):
    new = make_data(30, seed=1).assign(z=lambda d: d["z"] * 3)
    blend.save(tmp_path / "blend.nc", data=True)
    loaded = pq.load(tmp_path / "blend.nc")
    with quiet():
        xr.testing.assert_equal(loaded.score(new), blend.score(new))
        xr.testing.assert_equal(loaded.distribution(new).mean(), blend.distribution(new).mean())
    assert str(loaded) == str(blend)
    assert all(name in str(loaded) for name in ("lasso at 0.1", "scad at 0.5", "ridge of the mean"))


@pytest.mark.parametrize("term", ["s(z)", "auto(z)", "s(z, by=g, df=3)", "s(z, u)"])
def test_a_far_row_is_predicted_as_one_just_past_the_edge(term):
    data = make_data(p=2)
    fit = pq.fit(f"y ~ lin(x*) + {term}", data, **QUICK)
    edge = data.loc[[data["z"].idxmax()]]
    rows = data[data["g"] == edge["g"].item()] if "by" in term else data
    points = rows["z"].max() + np.ptp(rows["z"]) * np.array([0, 0.1, 1e4])
    with pytest.warns(pq.PlaqrWarning, match="held level"):
        at_edge, near, far = fit.predict(pd.concat([edge] * 3).assign(z=points)).to_numpy()
    assert far == pytest.approx(near)
    assert near != pytest.approx(at_edge)


def test_it_keeps_a_shape_and_needs_no_penalized_term():
    fit = pq.fit("y ~ x0 + s(z, shape=decreasing)", make_data(), tau=[0.05, 0.5], **QUICK)
    assert (fit.smooth("z")["effect"].diff("z") <= 1e-7).all()
    assert "unpenalized of the mean" in str(fit)


def test_a_stored_matrix_gives_what_a_frame_does(held):
    data = wide(50, 3, p=60).clip(lower=0)
    x = data.drop(columns="y").to_numpy()
    plain = pq.fit("y ~ lin(x*)", data, **QUICK)
    stored = pq.fit("y ~ lin(x)", {"y": data["y"].to_numpy(), "x": sparse.csc_array(x)}, **QUICK)
    assert stored.coef().to_numpy() == pytest.approx(plain.coef().to_numpy(), abs=1e-4)


def test_a_member_without_room_is_left_out_aloud(monkeypatch):
    def refuse(*_):
        raise PlaqrError("No room.")

    monkeypatch.setattr("plaqr_formula.estimation.path.ridge.check_memory", refuse)
    with pytest.warns(pq.PlaqrWarning, match="does without its ridge .* No room"):
        fit = pq.fit("y ~ lin(x*)", wide(30, 0, p=40), **QUICK)
    assert not any("ridge" in name for name in unwrap(fit, "").path.blend.members)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.infer(), "Use penalty=scad"),
        (lambda fit: fit.coef(lam=0.1), "has no lambda"),
        (lambda fit: fit.update(lam=0.1), "cross-validates each"),
        (lambda fit: fit.update(select="score"), "cross-validates each"),
        (lambda fit: fit.update(loss="squared"), "fits quantiles"),
        (lambda fit: fit.update(". ~ . - 1"), "by its intercept"),
        (lambda fit: pq.Model(fit.formula, make_data()).to_cvxpy(0.1), "no one convex"),
        (lambda fit: pq.Model(fit.formula, make_data()).fit(constraints=list), "would break"),
    ],
)
def test_what_a_blend_cannot_do_is_refused(blend, call, words):
    with pytest.raises(PlaqrError, match=words):
        call(blend)


def test_the_command_and_the_estimator_blend(tmp_path, capsys):
    data = make_data(60, 3)
    data.to_csv(tmp_path / "data.csv", index=False)
    formula = "y ~ lin(x*) | penalty=blend, nlam=6, folds=3"
    main(["fit", formula, str(tmp_path / "data.csv")])
    assert "The blend's weights" in capsys.readouterr().out
    x = data.filter(regex="^x")
    model = PlaqrRegressor(penalty="blend", options={"nlam": 6, "folds": 3}).fit(x, data["y"])
    assert model.predict(x) == pytest.approx(x @ model.coef_ + model.intercept_)


def test_a_lasso_whose_tails_are_off_says_so_and_one_that_holds_does_not(tmp_path):
    with quiet():
        off = pq.fit("y ~ lin(x*)", wide(100, 0), tau=0.1, penalty="lasso", lam=0.01, folds=3)
    off.save(tmp_path / "off.nc")
    assert "penalty=blend places" in " ".join(str(pq.load(tmp_path / "off.nc")).split())
    data = make_data(300, 3)
    with quiet():
        for y in (data["y"], (data["y"] > 3) * 1.0):  # at a point mass, hardly any row is below
            fit = pq.fit("y ~ lin(x*)", data.assign(y=y), tau=TAUS, penalty="lasso", nlam=8)
            assert "blend" not in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "noise", "clustered"])
def test_its_band_holds_and_it_beats_the_lasso(kind):
    scores = []
    for seed in range(4):
        data, options = wide(2100, seed, "noise" if kind == "noise" else "dense"), {}
        if kind == "clustered":  # near copies, which would flatter any fold that split them
            jitter = np.random.default_rng(seed).normal(size=(100, data.shape[1])) / 10
            data.iloc[:100] = data.iloc[np.arange(100) // 2].to_numpy() + jitter
            options["cluster"] = np.arange(100) // 2
        with quiet():
            fit = pq.fit("y ~ lin(x*)", data[:100], tau=TAUS, penalty="blend", nlam=12, **options)
            scores.append([one.score(data[100:]) for one in (fit, fit.update(penalty="lasso"))])
    ours, lasso = (xr.concat(part, "seed").mean("seed") for part in zip(*scores, strict=True))
    error = np.sqrt(np.multiply(TAUS, TAUS[::-1]) / (4 * (50 if kind == "clustered" else 100)))
    assert (np.abs(ours["below"] - TAUS) < 4 * error).all()
    if kind == "noise":  # nothing can beat a constant
        assert (ours["loss"] / ours["baseline"]).mean() < 1.03
    else:
        assert (ours["loss"] / lasso["loss"]).mean() < 1


def test_a_quantile_in_a_point_mass_lies_on_it():
    data = make_data(200, 4).assign(y=lambda d: (d["y"] - 2).clip(lower=0) * (d["u"] > 0))
    with quiet():
        fit = pq.fit("y ~ lin(x*)", data, tau=0.1, **QUICK)
    assert fit.predict(data).to_numpy() == pytest.approx(0, abs=1e-12)


def test_a_few_dominant_weights_are_warned_of():
    with pytest.warns(pq.PlaqrWarning, match="worth about 4 independent"):
        pq.fit("y ~ lin(x*)", make_data(p=3), weights=np.r_[[300] * 3, [1] * 117], tau=0.1, **QUICK)


@pytest.mark.slow
def test_its_report_gives_its_members_and_names_no_signal(blend, tmp_path, unrendered):
    blend.report(tmp_path / "blend.html", partitions=2, draws=5)
    page = (tmp_path / "blend.html").read_text()
    assert "ridge of the mean" in page
    assert "credible" not in page
    assert "A signal is" not in page


def test_a_gross_outlier_counts_as_a_mild_one():
    data = make_data(80, 4)
    fits = []
    for value in (1e4, 1e12):
        with pytest.warns(pq.PlaqrWarning, match="extremely far out"):
            fits.append(pq.fit("y ~ lin(x*)", data.assign(y=[value, *data["y"][1:]]), **QUICK))
    assert fits[1].coef().to_numpy() == pytest.approx(fits[0].coef().to_numpy(), abs=1e-3)
    assert "ridge of the mean" in str(fits[1])
