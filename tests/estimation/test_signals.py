"""Credible sets. The data are simulated, so the features that act are known."""

import numpy as np
import pytest
import xarray as xr
from conftest import quiet
from scipy import sparse, special

import plaqr_formula as pq
from plaqr_formula.estimation.evidence.calibration import Precision
from plaqr_formula.estimation.evidence.null_model import NullModel
from plaqr_formula.estimation.evidence.scan_setup import setup_of
from plaqr_formula.estimation.signals import shortlist
from plaqr_formula.estimation.signals.likelihood import Likelihood
from plaqr_formula.estimation.signals.pool import Pool
from plaqr_formula.estimation.signals.sampler import Draws, Sampler
from plaqr_formula.estimation.signals.sets import drift, probabilities


def linked(n, p, rng, link=0.95):
    """Columns that each follow their neighbour."""
    x = rng.normal(size=(n, p))
    for j in range(1, p):
        x[:, j] = link * x[:, j - 1] + np.sqrt(1 - link**2) * x[:, j]
    return x


def empty_fit(formula, data, **options):
    """The signals do not depend on the penalty, so one large lambda spares the path."""
    with quiet():
        return pq.fit(formula, data, lam=100, **options)


def likelihood_of(fit):
    candidates = setup_of(fit._record, "a test").candidates([0])
    null, w = NullModel(candidates), candidates.problem.w
    shared = candidates.dependence.correlation(null.whitened_scores)
    precision = Precision(null.test.calibration, w, shared)
    return Likelihood.near(candidates, precision, np.zeros((1, len(w))))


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
    lead = found["feature"][((found["signal"] == 1) & found["lead"])[0]].item()
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"1: {lead}")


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


@pytest.mark.slow
def test_the_sampler_agrees_with_quadrature():
    rng = np.random.default_rng(3)
    x = linked(100, 2, rng, 0.8)
    fit = empty_fit("y ~ 0 + lin(x)", {"x": x, "y": 0.25 * x[:, 0] + rng.normal(size=100)})
    likelihood = likelihood_of(fit)
    pool = Pool.of(likelihood, x, np.ones(2, int))
    sampler = Sampler(pool, 2, np.zeros(0, int), rng)
    sampler.warm_up(5)
    sampled = probabilities(sampler.run(800), 2)

    # The scale of the noise integrates to a power of the loss, and each prior is Cauchy.
    (weight,), (density,) = likelihood.weight, likelihood.density
    scale, grid = 5 / np.sqrt(weight * density), np.linspace(-2, 2, 161)
    prior, zero = (grid[1] - grid[0]) * scale / np.pi / (scale**2 + grid**2), grid == 0
    sizes = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1).reshape(-1, 2)
    loss = likelihood.loss((sizes @ pool.vectors)[None]).reshape(161, 161)
    chance = (loss / loss[80, 80]) ** -(1 + weight * loss[80, 80])
    # No effect, one and two are equally likely, and one is in either column.
    none, both = zero @ chance @ zero, prior @ chance @ prior
    first, second = prior @ chance @ zero / 2, zero @ chance @ prior / 2
    exact = np.array([first + both, second + both]) / (none + first + second + both)
    assert 0.1 < exact.min() < exact.max() < 0.95
    np.testing.assert_allclose(sampled, exact, atol=0.04)


@pytest.mark.parametrize("kind", ["cluster", "kinship"])
def test_dependent_rows_are_weighted_by_their_inverse_covariance(kind):
    rng, family = np.random.default_rng(0), np.arange(120) // 4
    same = (family[:, None] == family) * 1.0
    data = {"x": rng.normal(size=(120, 3)), "y": rng.normal(size=30)[family] + rng.normal(size=120)}
    options = {"cluster": family} if kind == "cluster" else {"kinship": same}
    likelihood = likelihood_of(empty_fit("y ~ lin(x)", data, **options))
    # Both are the same model: V = I + c (same family), for some positive c.
    inverse = np.linalg.inv(likelihood.precision(np.eye(120)))
    assert inverse[0, 1] > 0.1
    np.testing.assert_allclose(inverse, np.eye(120) + inverse[0, 1] * same, atol=1e-4)

    change, step = likelihood.lifted(rng.normal(size=(2, 120)) * [[0.3], [1e-6]])
    before, after = likelihood.loss(np.array([[change - step, change + step]]))[0]
    assert (before - after) / 2 == pytest.approx(likelihood.descent(change[None])[0] @ step, 1e-4)


def test_grouped_taus_share_their_signals_and_a_factor_is_one_candidate():
    rng = np.random.default_rng(1)
    x, g = linked(400, 8, rng, 0.5), rng.choice(list("abc"), 400)
    y = 1.5 * (g == "c") + np.exp(0.5 * x[:, 3]) * rng.normal(size=400)
    data = {"x": x, "g": g, "y": y, "w": rng.integers(1, 4, 400)}
    found = empty_fit("y ~ lin(x, g) | tau=[0.1, 0.9], group=true, weights=w", data).signals()
    assert sets_of(found, 0.1) == sets_of(found, 0.9)
    assert sorted(map(sorted, sets_of(found, 0.1))) == [[3], [8, 9]]
    spread, level = found.sel(feature="x[3]"), found.sel(feature="g[T.c]")
    assert spread["upper"][0] < 0 < spread["lower"][1]
    np.testing.assert_allclose(level["estimate"], 1.5, atol=0.5)


def test_a_curve_is_found_and_has_no_slope_to_quote():
    rng = np.random.default_rng(2)
    x = rng.uniform(-2, 2, (250, 5))
    data = {"x": x, "y": x[:, 0] ** 2 + x[:, 3] + rng.normal(size=250)}
    found = empty_fit("y ~ auto(x)", data).signals().isel(tau=0)
    assert (found["signal"] > 0).to_numpy().tolist() == [True, False, False, True, False]
    assert np.isnan(found["estimate"][0])
    assert found["estimate"][3] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", ["counts", "zeros"])
def test_tied_responses(kind):
    rng = np.random.default_rng(4)
    x = linked(400, 10, rng, 0.7)
    zeros = rng.exponential(size=400) * (rng.random(400) < special.expit(1.5 * x[:, 4] - 0.5))
    y = rng.poisson(np.exp(0.5 * x[:, 4])) if kind == "counts" else zeros
    found = empty_fit("y ~ lin(x)", {"x": x, "y": y}).signals()
    assert sets_of(found) == [{4}]
    assert np.isnan(found["estimate"][0, 4]) == (kind == "zeros")


def test_what_the_unpenalized_terms_span_has_no_probability(study):
    data = {**study, "months": 12 * study["age"]}
    found = empty_fit("y ~ age + lin(months)", data).signals()
    assert found["probability"].item() == found["signal"].item() == 0


def test_a_shortlist_holds_every_near_copy(held, monkeypatch):
    monkeypatch.setattr(shortlist, "CELLS", 0)
    monkeypatch.setattr(shortlist, "FEWEST", 10)
    rng = np.random.default_rng(5)
    x = rng.binomial(2, 0.08, (300, 400)).astype(float)
    copies = list(range(7, 400, 16))
    x[:, copies] = x[:, [7]]
    # The copies crowd the second effect off the first shortlist.
    y = 6 * x[:, 7] + 1.5 * x[:, 200] + rng.normal(size=300)
    found = empty_fit("y ~ lin(x)", {"x": sparse.csc_array(x), "y": y}).signals()
    assert sorted(sets_of(found), key=len) == [{200}, set(copies)]
    np.testing.assert_allclose(found["probability"][0, copies], 1 / len(copies), rtol=0.02)
    assert (found["probability"] == 0).sum() > 300


@pytest.mark.slow
def test_a_signal_among_hundreds_of_near_copies_has_a_set():
    rng = np.random.default_rng(6)
    shared, x = rng.normal(size=100), rng.normal(size=(100, 5000))
    x[:, :500] = shared[:, None] + 1e-3 * x[:, :500]
    found = empty_fit("y ~ lin(x)", {"x": x, "y": shared + rng.normal(size=100)}).signals()
    (members,) = sets_of(found)
    assert max(members) < 500
    assert len(members) > 400


def test_a_saved_fit_needs_its_data(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(pq.PlaqrError, match="data=True"):
        pq.load(tmp_path / "fit.nc").signals()


def test_one_ax_takes_one_tau(fit, found):
    both = xr.concat([found, found.assign_coords(tau=[0.9])], "tau")
    first, second = fit.plot.signals(both).figure.axes
    assert fit.plot.signals(both, tau=0.9, ax=second) is second
    with pytest.raises(pq.PlaqrError, match="Give tau"):
        fit.plot.signals(both, ax=first)


def simulated(kind, strength, seed):
    """Return the signals among linked columns, half of them constant in families, and the truth."""
    rng, n = np.random.default_rng(seed), 300
    family, acting = np.arange(n) // 5, [rng.integers(15), rng.integers(15, 30)]
    x = np.hstack([linked(n // 5, 15, rng)[family], linked(n, 15, rng)])
    noise = {
        "skewed": rng.exponential(size=n),
        "tied": rng.poisson(1.0, n),
        "clustered": rng.normal(size=n) + rng.normal(size=n)[family],
    }[kind]
    data = {"x": x, "y": x[:, acting].sum(axis=1) * strength + noise}
    cluster = family if kind == "clustered" else None
    return empty_fit("y ~ lin(x)", data, cluster=cluster, seed=seed).signals(), acting


@pytest.mark.slow
def test_sets_hold_the_acting_column():
    runs = [simulated(kind, 0.8, seed) for kind in ("skewed", "clustered") for seed in range(8)]
    holds = [bool(each & set(acting)) for found, acting in runs for each in sets_of(found)]
    assert len(holds) >= 26
    assert np.mean(holds) >= 0.9


@pytest.mark.slow
def test_pure_noise_has_no_set():
    kinds = "skewed", "tied", "clustered"
    runs = [simulated(kind, 0, seed)[0] for kind in kinds for seed in range(8)]
    assert sum(bool(sets_of(found)) for found in runs) <= 1


def test_a_run_whose_halves_disagree_is_warned_of(fit, monkeypatch):
    members = np.repeat([0, 1], 10)[:, None, None]
    draws = Draws(members, np.full(members.shape, 0.9), members, np.zeros(0))
    assert drift(draws, 3, []) == pytest.approx(0.9)
    assert drift(draws, 3, [np.array([0, 1])]) == pytest.approx(0)
    monkeypatch.setattr("plaqr_formula.estimation.signals.search.drift", lambda *_: 0.9)
    with pytest.warns(pq.PlaqrWarning, match="tau=0.5 have not settled"):
        fit.signals()
