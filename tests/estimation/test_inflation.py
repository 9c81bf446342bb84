"""Genomic control, and the warning of related rows. All genotypes are simulated."""

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from scipy import sparse, stats

import plaqr_formula as pq

RELATED = (
    "relatedness or population structure.*kinship=true.*principal components.*cluster=.*mixed model"
)


def families(n=300, p=600, size=10):
    """Siblings share alleles, and part of the trait. No variant acts."""
    rng = np.random.default_rng(0)
    label, parents = np.arange(n) // size, rng.binomial(1, 0.3, (n // size, 4, p))
    g = sum(parents[label[:, None], rng.integers(k, k + 2, (n, p)), range(p)] for k in (0, 2))
    return {"g": g, "y": 2 * rng.normal(size=n)[label] + rng.normal(size=n), "family": label}


def scan_in_silence(formula, data):
    return pq.Model(formula, data).scan()  # in these tests, any warning is an error


def test_the_inflation_of_common_variants_is_the_classical_one():
    with pytest.warns(pq.PlaqrWarning, match=RELATED):
        scan = pq.Model("y ~ lin(g) | tau=[0.25,0.5]", families()).scan()
    classical = (scan["statistic"] ** 2).median("feature") / stats.chi2.median(1)
    assert scan["inflation"].dims == ("tau",)
    assert (classical > 2).all()
    np.testing.assert_allclose(scan["inflation"], classical, rtol=0.1)


@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("frequency", [0.002, 0.01, 0.3])
@pytest.mark.parametrize("response", ["lognormal", "poisson"])
def test_noise_is_not_inflated_however_rare_the_variants(tau, frequency, response):
    rng = np.random.default_rng(1)
    data = {"g": rng.binomial(2, frequency, (200, 2000)), "y": getattr(rng, response)(2, size=200)}
    data["g"][:, ::7] = 0
    with quiet():
        model = pq.Model("y ~ lin(g)", data, tau=tau)
    assert model.scan()["inflation"].item() == pytest.approx(1, abs=0.2)


def test_factors_count_by_their_degrees_of_freedom():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.choice(list("abcde"), (200, 150))).add_prefix("f")
    scan = pq.Model("y ~ lin(f*)", data.assign(y=rng.normal(size=200))).scan()
    assert (scan["df"] == 4).all()
    classical = scan["statistic"].median().item() / stats.chi2.median(4)
    assert scan["inflation"].item() == pytest.approx(classical, rel=0.05)


def test_there_is_no_inflation_without_a_candidate_to_test(data):
    assert pq.fit("y ~ lin(x0, x1)", data).scan()["inflation"].isnull().all()


@pytest.mark.parametrize("select", ["tqbic", "score"])
def test_a_fit_on_relatives_warns_and_so_does_its_scan(select):
    with pytest.warns(pq.PlaqrWarning, match=RELATED):
        fit = pq.fit("y ~ lin(g) | nlam=10", families(), select=select)
    assert "relatedness" in repr(fit)
    with pytest.warns(pq.PlaqrWarning, match=RELATED):
        fit.scan()


@pytest.mark.parametrize(
    "stored", [np.int8, sparse.csc_array, lambda g: 0.9 * g + 0.05], ids=["int8", "csc", "dosages"]
)
def test_genotypes_are_known_in_any_form(stored):
    data = families()
    with pytest.warns(pq.PlaqrWarning, match=RELATED):
        pq.Model("y ~ lin(g)", {**data, "g": stored(data["g"])}).scan()


def test_other_columns_get_the_figure_without_the_warning():
    data = families()
    assert scan_in_silence("y ~ lin(g)", {**data, "g": 3.0 * data["g"] + 5})["inflation"] > 2


def test_the_remedies_work():
    scan = scan_in_silence("y ~ lin(g) | cluster=family", families())
    assert 0.7 < scan["inflation"] < 1.25
    rng, population = np.random.default_rng(3), np.arange(300) % 2
    g = rng.binomial(2, rng.beta(4, 4, (2, 600))[population])
    pc = np.linalg.svd(g - g.mean(axis=0), full_matrices=False)[0][:, 0]
    data = {"g": g, "pc": pc, "y": 2 * population + rng.normal(size=300)}
    with pytest.warns(pq.PlaqrWarning, match=RELATED):
        pq.Model("y ~ lin(g)", data).scan()
    assert 0.7 < scan_in_silence("y ~ pc + lin(g)", data)["inflation"] < 1.3


@pytest.mark.parametrize(("blocks", "width"), [(8, 1), (4, 100), (300, 3)])
def test_true_effects_among_few_or_linked_variants_are_no_alarm(blocks, width):
    rng = np.random.default_rng(4)
    leading = rng.binomial(2, 0.3, (400, blocks))
    g = np.repeat(leading, width, axis=1)
    g = np.where(rng.random(g.shape) < 0.2, rng.binomial(2, 0.3, g.shape), g)
    data = {"g": g, "y": leading[:, :5].sum(axis=1) + rng.normal(size=400)}
    scan = scan_in_silence("y ~ lin(g)", data)
    assert (scan["p_adjusted"] <= 0.05).sum() >= 4
    assert (scan["inflation"] > 5) == (blocks < 10)
