"""Credible sets. The data are simulated, so the features that act are known."""

import numpy as np
import pytest

import plaqr_formula as pq


def linked(n, p, rng, link=0.95):
    """Columns that each follow their neighbour."""
    x = rng.normal(size=(n, p))
    for j in range(1, p):
        x[:, j] = link * x[:, j - 1] + np.sqrt(1 - link**2) * x[:, j]
    return x


def sets_of(found, tau=0.5):
    signal = found["signal"].sel(tau=tau).to_numpy()
    return [set(np.flatnonzero(signal == k).tolist()) for k in range(1, signal.max() + 1)]


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    x, age = linked(300, 40, rng), rng.uniform(20, 60, 300)
    x[:, 31] = 3 - 2 * x[:, 30]
    y = 10 * (x[:, 5] - 0.6 * x[:, 30] + np.sin(age / 6) + rng.standard_t(3, 300))
    return {"x": x, "age": age, "y": y}


@pytest.fixture(scope="module")
def fit(study):
    return pq.fit("y ~ lin(x) + s(age, df=5)", study)


@pytest.fixture(scope="module")
def found(fit):
    return fit.signals()


def test_each_effect_has_a_set_and_the_strongest_comes_first(found):
    first, second = sets_of(found)
    assert 5 in first
    assert 30 in second
    assert found["probability"].dims == ("tau", "feature")
    for members in (first, second):
        assert found["probability"][0, list(members)].sum() >= 0.94


def test_copies_share_the_probability_and_the_set(found):
    chance, signal = found["probability"][0].to_numpy(), found["signal"][0].to_numpy()
    assert chance[30] == chance[31] > 0.1
    assert signal[30] == signal[31]


def test_only_a_lead_has_an_effect_and_it_is_in_the_data_s_units(study, found):
    assert (found["estimate"].notnull() == found["lead"]).all()
    assert found["lead"].sum() == 2
    leads = found.isel(tau=0, feature=found["lead"][0].to_numpy())
    a, b = study["x"][:, found["lead"][0]].T
    plain = pq.fit("y ~ a + b + s(age, df=5)", {**study, "a": a, "b": b}).infer("nid")
    estimate, se = (plain[name][0, 1:].to_numpy() for name in ("estimate", "se"))
    assert (abs(leads["estimate"] - estimate) < se).all()
    np.testing.assert_allclose(leads["upper"] - leads["lower"], 2 * 1.96 * se, rtol=0.3)


def test_the_penalty_plays_no_part(study, found):
    other = pq.fit("y ~ lin(x) + s(age, df=5) | penalty=lasso, select=score", study).signals()
    assert other.equals(found)


def test_the_plot_marks_each_set(fit, found):
    ax = fit.plot.signals(found)
    assert [text.get_text()[:2] for text in ax.get_legend().get_texts()] == ["1:", "2:"]
    assert ax.get_legend().get_texts()[0].get_text().startswith("1: x[5]")


@pytest.mark.parametrize(
    ("formula", "level", "words"),
    [
        ("y ~ age", 0.95, "lin"),
        ("y ~ lin(x) | loss=squared", 0.95, "Remove loss=squared"),
        ("y ~ age", 95, "level"),
    ],
)
def test_errors_name_the_cause(study, formula, level, words):
    with pytest.raises(pq.PlaqrError, match=words):
        pq.fit(formula, study).signals(level)
