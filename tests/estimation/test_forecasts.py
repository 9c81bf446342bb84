"""Under time=, every split trains on the past and tests on what follows."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import plaqr_formula as pq
from plaqr_formula.diagnostics.split_errors import error_over_origins
from plaqr_formula.estimation.splits import Splitter


def series(n, seed=0):
    """Simulate a bending trend, a column that grows and three that do not, in shuffled rows."""
    rng, t = np.random.default_rng(seed), np.arange(n)
    x = rng.normal(size=(n, 4)) * np.c_[1 + 4 * t / n, np.ones((n, 3))]
    y = 20 * np.sin(3 * t / n) + x[:, 0] + x[:, 1] + rng.normal(size=n)
    data = pd.DataFrame(x, columns=["x0", "x1", "x2", "x3"]).assign(t=t, y=y, w=1 + t % 3)
    return data.sample(frac=1, random_state=0)


DATA = series(120)


def test_splits_of_an_unbalanced_panel_never_cut_a_time_or_look_ahead():
    rng = np.random.default_rng(0)
    times = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 9, 30)))
    splitter = Splitter(len(times), np.arange(len(times)) % 7, times)
    folds, repeated = splitter.folds(4, 0), splitter.repeated(100, 12, 0)
    for split in (*folds, *repeated, *splitter.given(2 - times // 10), *splitter.folds(50, 0)):
        first, last = times[split.test].min(), times[split.test].max()
        np.testing.assert_array_equal(split.train(len(times)), times < first)
        assert set(split.test) == set(np.flatnonzero((times >= first) & (times <= last)))
    for each in (folds, splitter.folds(50, 0)):
        tested = np.concatenate([split.test for split in each])
        assert len(set(tested)) == len(tested) == pytest.approx(len(times) / 2, abs=4)
    assert len({times[split.test].min() for split in repeated}) == len(repeated) < 30
    assert times[repeated[-1].test].max() == 29


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(t, df=6) + lin(x*)", {"penalty": "lasso", "weights": "w"}),
        ("s(t, smooth=true) + lin(x*)", {"penalty": "ridge"}),
        ("s(t, df=auto) + auto(x*)", {"penalty": "scad"}),
        ("t + lin(x*)", {"penalty": "enet", "loss": "squared"}),
    ],
)
def test_a_fold_is_the_forecast_that_a_user_would_make_from_its_past(terms, options):
    formula, losses = f"y ~ {terms} | time=t", []
    fit = pq.fit(formula, DATA, lam=[0.1], select="cv", folds=2, **options)
    for origin in (60, 90):
        past = pq.fit(formula, DATA[DATA.t < origin], lam=0.1, **options)
        test = DATA[DATA.t.between(origin, origin + 29)]
        with pytest.warns(pq.PlaqrWarning, match="extended") if "s(" in terms else np.errstate():
            error = test.y.to_numpy() - past.predict(test).to_numpy()[:, 0]
        loss = error**2 / 2 if "loss" in options else np.abs(error) / 2
        losses.append(np.average(loss, weights=test.w if "weights" in options else None))
    assert float(fit.path.criterion[0, 0]) == pytest.approx(np.mean(losses), rel=1e-4)


def test_given_folds_must_be_stretches_of_time():
    formula = "y ~ t + lin(x*) | time=t, penalty=lasso, lam=[0.1]"
    given = pq.fit(formula, DATA, folds=np.digitize(DATA.t, [60, 90]))
    assert given.path.criterion == pq.fit(formula, DATA, folds=2).path.criterion
    for labels in (DATA.t % 3, DATA.t // 60):
        with pytest.raises(pq.PlaqrError, match="three or more stretches of time"):
            pq.fit(formula, DATA, folds=labels)
    with pytest.raises(pq.PlaqrError, match="3 distinct times, there is no room"):
        pq.fit("y ~ x0", DATA, time=DATA.t // 40).partitions()


def test_partitions_and_compare_forecast_and_say_so():
    line, timed = pq.fit("y ~ x0", DATA), pq.fit("y ~ t + x0 | time=t", DATA)
    both = pq.compare({"line": line, "trend": timed}, n=3, test_size=20)
    found = both.partitions.sel(model="line")
    assert found.n_train.values.tolist() == [50, 75, 100]
    for split, origin in enumerate(found.n_train.values):
        past = line.update(data=DATA[DATA.t < origin])
        assert past.score(DATA[DATA.t.between(origin, origin + 19)]).loss == pytest.approx(
            found.loss[split].values
        )
    text = " ".join(repr(both).split())
    assert "3 splits in time" in text
    assert "random" not in text
    with pytest.raises(pq.PlaqrError, match="different times"):
        pq.compare({"a": timed, "b": timed.update(time=-DATA.t)})
    panel = timed.update(time=DATA.t // 12, cluster=DATA.t % 12).partitions(3)
    assert "go by time" in panel.note
    assert "clusters" not in panel.attrs


def test_a_level_that_appears_later_is_named():
    data = DATA.assign(g=np.where(DATA.t > 80, "late", "early"))
    fit = pq.fit("y ~ t + g + lin(x*) | time=t, penalty=lasso, lam=[0.1], folds=2", data)
    with pytest.warns(pq.PlaqrWarning, match=r"In 1 of 2 splits the past does not .*late"):
        assert np.isfinite(fit.partitions(2).loss).all()


@pytest.mark.parametrize(("number", "size"), [(100, 200), (20, 200), (100, 10), (5, 50)])
def test_the_error_over_origins_covers_the_mean_of_dependent_losses(number, size):
    losses = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(1000, 600)), 0)
    splits = Splitter(1000, times=np.arange(1000)).repeated(number, size, 0)
    means = np.array([losses[split.test].mean(axis=0) for split in splits])
    starts = np.array([len(split.past) for split in splits])
    error, df = error_over_origins(means, starts, starts + size, 0.0)
    assert np.sqrt(np.mean(error**2)) == pytest.approx(means.mean(axis=0).std(), rel=0.1)
    assert 0.93 < np.mean(np.abs(means.mean(axis=0)) < stats.t.ppf(0.975, df) * error) < 0.99


def test_a_prediction_interval_allows_for_the_drift_that_forecasts_meet():
    """The level is a random walk, which a curve follows in the past but cannot foresee."""
    inside = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"t": np.arange(220), "y": rng.normal(size=220).cumsum()})
        fit, new = pq.fit("y ~ s(t, df=6) | tau=[0.1, 0.9]", data[:200]), data[200:]
        with pytest.warns(pq.PlaqrWarning, match="extended"):
            bands = fit.predict_interval(new), fit.update(time="t").predict_interval(new)
        inside.append([new.y.between(b.lower.values, b.upper.values).mean() for b in bands])
    at_random, in_time = np.mean(inside, axis=0)
    assert at_random < 0.55
    assert in_time > 0.65


def test_a_blend_is_placed_by_its_forecasts():
    """The noise is three times as large in the later half, which alone is tested."""
    rng, t = np.random.default_rng(0), np.arange(600)
    x = rng.normal(size=600)
    data = {"t": t, "x": x, "y": x + rng.normal(size=600) * np.where(t < 300, 1, 3)}
    fit = pq.fit("y ~ x | time=t, penalty=blend, tau=[0.1, 0.9]", data)
    assert fit.predict({"x": [0.0]}).values[0] == pytest.approx([-3.84, 3.84], abs=0.6)


def test_workers_change_no_fold():
    formula = "y ~ s(t) + lin(x*) | time=t, penalty=lasso, lam=[0.1, 0.01], folds=3"
    alone, shared = (pq.fit(formula, DATA, n_jobs=jobs).path.criterion for jobs in (1, 2))
    np.testing.assert_allclose(shared, alone, rtol=1e-10)
