"""Tests of candidates among related rows. All the data is simulated."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from conftest import quiet
from scipy import optimize, sparse

import plaqr_formula as pq
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.kinship import NO_CHROMOSOME, Kinship
from plaqr_formula.estimation.evidence import null_model
from plaqr_formula.estimation.evidence.calibration import Decomposed
from plaqr_formula.tables import matrices


def sibships(n=360, p=800, size=8, chromosomes=4, seed=0):
    """Return the genotypes of sibships from two populations, and each row's family."""
    rng, family = np.random.default_rng(seed), np.arange(n) // size
    common = rng.uniform(0.1, 0.9, p)
    frequency = rng.beta(19 * common, 19 * (1 - common), (2, 1, p))[np.arange(n // size) % 2]
    parents = (rng.random((n // size, 4, p)) < frequency).astype(np.int8)
    g = sum(parents[family[:, None], rng.integers(k, k + 2, (n, p)), range(p)] for k in (0, 2))
    chromosome = 1 + np.arange(p) * chromosomes // p
    coords = {"snp": [f"rs{j}" for j in range(p)], "chromosome": ("snp", chromosome)}
    return xr.DataArray(g, coords, ("obs", "snp")), family


def standardized(g):
    return (np.asarray(g) - np.mean(np.asarray(g), axis=0)) / np.std(np.asarray(g), axis=0)


def polygenic(g, rng, errors="normal"):
    """Return a trait that owes half its variance to the odd chromosomes."""
    odd = standardized(g)[:, g["chromosome"].to_numpy() % 2 == 1]
    genetic, noise = odd @ rng.normal(size=odd.shape[1]), rng.normal(size=len(g))
    noise = np.exp(0.8 * noise) if errors == "skewed" else noise
    y = genetic / genetic.std() + noise / noise.std()
    return np.round(y) if errors == "tied" else y


G, FAMILY = sibships()
Z, IS_EVEN = standardized(G), G["chromosome"].to_numpy() % 2 == 0
K = Z @ Z.T / Z.shape[1]
AGE = np.random.default_rng(1).normal(size=len(G))
Y = polygenic(G, np.random.default_rng(2)) + AGE + 0.9 * G[:, 300].to_numpy()


def scan(formula="y ~ age + lin(g)", y=Y, g=G, **options):
    data = {"y": y, "g": g, "age": AGE, "family": FAMILY}
    return pq.Model(formula, data, **{"kinship": True, **options}).scan()


def projection(kinship, h, base):
    inverse = np.linalg.inv(h * kinship + (1 - h) * np.eye(len(base)))
    return inverse - inverse @ base @ np.linalg.solve(base.T @ inverse @ base, base.T @ inverse)


def test_the_statistic_is_generalized_least_squares_on_the_rank_scores(monkeypatch):
    monkeypatch.setattr(null_model, "polygenic_offset", lambda *_: None)
    n, tau, base = len(Y), 0.3, np.column_stack([np.ones(len(Y)), AGE])
    d = optimize.linprog(-Y, A_eq=base.T, b_eq=[0, 0], bounds=(tau - 1, tau)).x

    def deviance(h):
        v = h * K + (1 - h) * np.eye(n)
        logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(base.T @ np.linalg.solve(v, base))[1]
        return (n - 2) * np.log(d @ projection(K, h, base) @ d) + logs

    h = optimize.minimize_scalar(deviance, bounds=(0, 0.95), method="bounded").x
    found = scan(tau=tau)
    assert found["heritability"].item() == pytest.approx(h, abs=1e-3)
    for chromosome in range(1, 5):
        on = G["chromosome"].to_numpy() == chromosome
        p, x = projection(Z[:, ~on] @ Z[:, ~on].T / (~on).sum(), h, base), Z[:, on]
        expected = d @ p @ x / np.sqrt(np.diag(x.T @ p @ x) * (d @ p @ d) / n)
        np.testing.assert_allclose(found["statistic"][0, on], expected, atol=2e-3)


def test_a_row_is_predicted_from_the_others_alone():
    kinship = Kinship(K, np.arange(0), np.array([NO_CHROMOSOME]))
    related = Decomposed(kinship, DenseColumns(Z[:, :1]))
    values = Y - Y.mean()
    h, predicted = related.predicted(values, np.ones((len(Y), 1)))
    v = h * K + (1 - h) * np.eye(len(Y))
    for row in (0, 100, 200):
        rest = np.delete(np.arange(len(Y)), row)
        expected = v[row, rest] @ np.linalg.solve(v[np.ix_(rest, rest)], values[rest])
        assert predicted[row] == pytest.approx(expected, abs=1e-4)


def test_the_offset_gains_power_in_a_short_tail(monkeypatch):
    def mean_square():
        found = []
        for seed, planted in enumerate(range(200, 400, 25)):
            y = polygenic(G, np.random.default_rng(seed), "skewed") + 0.4 * Z[:, planted]
            data = {"y": y, "g": G[:, planted - 4 : planted + 1].drop_vars("chromosome")}
            found.append(pq.Model("y ~ lin(g)", data, tau=0.1, kinship=K).scan()["statistic"][0, 4])
        return np.mean(np.square(found))

    with_offset = mean_square()
    monkeypatch.setattr(null_model, "polygenic_offset", lambda *_: None)
    assert with_offset > 1.2 * mean_square()


@pytest.mark.parametrize("options", [{}, {"kinship": K}, {"tau": [0.25, 0.5], "group": True}])
@pytest.mark.slow
def test_iteration_agrees_with_the_eigenvectors(options, monkeypatch):
    exact, iterated = scan(**options), scan(plan="quick", **options)
    assert xr.corr(exact["statistic"], iterated["statistic"]) > 0.98
    # The offsets differ a little, which changes some rows' scores. Without them those are the same.
    monkeypatch.setattr(null_model, "polygenic_offset", lambda *_: None)
    exact, iterated = scan(**options), scan(plan="quick", **options)
    assert "kinship" in iterated.attrs["plan"]
    np.testing.assert_allclose(iterated["heritability"], exact["heritability"], atol=0.06)
    ratio = (iterated["statistic"] / exact["statistic"]).to_numpy()[abs(exact["statistic"]) > 1.5]
    assert 0.93 < np.median(ratio) < 1.01
    assert ratio.max() < 1.08


@pytest.mark.parametrize("plan", ["auto", "quick"])
@pytest.mark.slow
def test_neither_the_container_nor_the_scale_of_a_matrix_matters(plan, monkeypatch):
    expected, by_matrix = scan(plan=plan)["statistic"], scan(kinship=K, plan=plan)["statistic"]
    found = scan(kinship=sparse.csr_array(K * 7), plan=plan)["statistic"]
    np.testing.assert_allclose(found, by_matrix, atol=1e-3)
    monkeypatch.setattr(matrices, "LARGE_CELLS", 50)
    for values in (G.to_numpy(), da.from_array(G.to_numpy(), (200, 300))):
        found = scan(g=G.copy(data=values), plan=plan)["statistic"]
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_unrelated_rows_get_the_plain_test():
    with quiet():
        plain = scan(kinship=None)
    found = scan(kinship=np.eye(len(Y)))
    for name in ("statistic", "p_value", "estimate", "se"):
        np.testing.assert_allclose(found[name], plain[name], atol=1e-4)


@pytest.mark.slow
def test_many_rows_need_no_square_matrix():
    g, _ = sibships(n=6000, p=300, size=6, chromosomes=2)
    model = pq.Model(
        "y ~ lin(g)", {"y": polygenic(g, np.random.default_rng(0)), "g": g}, kinship=True
    )
    tracemalloc.start()
    found, peak = model.scan(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 6000**2
    assert (found["p_adjusted"][0, 150:] > 0.05).all()


@pytest.mark.parametrize("select", ["score", None])
def test_selection_names_the_variant_and_not_the_families(select):
    rng = np.random.default_rng(3)
    y = rng.normal(size=len(Y))[FAMILY] + 0.7 * rng.normal(size=len(Y)) + 1.2 * G[:, 300].to_numpy()
    with quiet():
        plain = pq.fit("y ~ lin(g)", {"y": y, "g": G}, select=select)
    fit = pq.fit("y ~ lin(g)", {"y": y, "g": G}, select=select, kinship=True)
    assert fit.selected()[0.5] == ["rs300"]
    assert len(plain.selected()[0.5]) > 1
    top = fit.scan().sel(tau=0.5, feature="rs300")
    assert abs(top["estimate"] - 1.2) < 2 * top["se"] < 0.6


def test_the_criterion_is_checked_against_the_noise_of_relatives():
    rng = np.random.default_rng(4)
    data = {"y": rng.normal(size=len(Y))[FAMILY] + 0.5 * rng.normal(size=len(Y)), "g": G}
    pedigree = (np.eye(len(Y)) + np.equal.outer(FAMILY, FAMILY)) / 2
    formula = "y ~ lin(g) | select=tqbic, nlam=20"
    with quiet():
        assert pq.fit(formula, data).selected()[0.5]
        assert not pq.fit(formula, data, kinship=pedigree).selected()[0.5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "errors", "options"),
    [
        ("y ~ lin(g)", "skewed", {"plan": "quick"}),
        ("y ~ s(age, df=4) + lin(g)", "tied", {}),
        ("y ~ lin(g)", "skewed", {"cluster": "family", "weights": 1 + np.arange(len(Y)) % 3}),
    ],
)
def test_variants_that_do_not_act_keep_their_level(formula, errors, options):
    squares, passes, plain = [], [], []
    for seed in range(5):
        y = polygenic(G, np.random.default_rng(seed), errors)
        with quiet():
            found = scan(formula, y, tau=[0.1, 0.5, 0.9], seed=seed, **options)
        squares.append(found["statistic"][:, IS_EVEN] ** 2)
        passes.append((found["p_adjusted"][:, IS_EVEN] <= 0.05).any("feature"))
        plain.append((Z[:, IS_EVEN].T @ np.sign(y - np.median(y))) ** 2 / len(y))
    assert 0.85 < np.mean(squares) < 1.07
    assert np.sum(passes) <= 2  # of 15
    assert np.mean(plain) > 1.4


def test_a_matrix_of_the_wrong_people_draws_a_warning():
    y, order = np.random.default_rng(5).normal(size=len(Y))[FAMILY], np.argsort(AGE)
    with pytest.warns(pq.PlaqrWarning, match="in spite of the kinship.*right ids"):
        scan(y=y + AGE / 2, kinship=K[np.ix_(order, order)])
