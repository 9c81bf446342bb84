"""The simulated study of related babies is as its description says."""

import numpy as np
import pytest

import plaqr_formula as pq


def test_siblings_share_half_their_alleles_and_neighbours_are_near_copies():
    data = pq.datasets.siblings(500, 1800, seed=1)
    g = data["snps"].to_numpy()[data["family"] % 2 == 0]
    z = (g - g.mean(axis=0)) / g.std(axis=0)
    assert np.mean(z[::5] * z[1::5]) == pytest.approx(0.5, abs=0.06)
    assert np.mean(z[:, ::6] * z[:, 5::6]) > 0.85  # a crossover may part them
    assert abs(np.mean(z[:, 5:-1:6] * z[:, 6::6])) < 0.03


def test_the_two_variants_have_the_stated_effects():
    data = pq.datasets.siblings(20_000, 120)
    formula = "bw ~ gest_age + C(family % 2) + s(age, df=4) + rs6 + rs50 | tau=[0.02,0.9]"
    found = pq.fit(formula, data).coef().sel(feature=["rs6", "rs50"])
    np.testing.assert_allclose(found, [[160, -450], [160, 0]], atol=25)
