"""The simulated survival study has the effects that it says it has."""

import numpy as np

import plaqr_formula as pq


def test_the_study_is_simulated_and_its_effects_are_as_described():
    data = pq.datasets.survival(4000, 40)
    assert data.attrs["simulated"]
    assert 0.4 < 1 - data["dead"].mean() < 0.5
    fit = pq.fit("Surv(log(days), dead) ~ s(age) + stage + genes10 + genes40 | tau=0.3", data)
    np.testing.assert_allclose(fit.coef()[0, 1:], [-0.3, -0.7, 0.4, -0.35], atol=0.08)
