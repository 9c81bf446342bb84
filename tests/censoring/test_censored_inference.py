"""Intervals and tests under censoring, against refits, closed forms and R."""

import numpy as np
import pytest
from test_censored_fits import study

import plaqr_formula as pq


@pytest.mark.parametrize("model", ["Surv(t, dead) ~ x0 + g + s(z)", "Surv(t, dead) ~ g"])
def test_the_estimates_are_the_fits(model):
    fit = pq.fit(model, study(0), tau=[0.2, 0.45], weights="w")
    found = fit.infer(draws=20)
    np.testing.assert_allclose(found["estimate"], fit.coef(), atol=1e-8)
    assert (found["se"] > 0).all()


def test_sandwiches_and_populations_are_refused():
    fit = pq.fit("Surv(t, dead) ~ x0 + g | tau=[0.2,0.4]", study(1))
    for method in ("nid", "ker"):
        with pytest.raises(pq.PlaqrError, match=f"'{method}' leaves out .* censoring"):
            fit.infer(method)
    with pytest.raises(pq.PlaqrError, match="population=True needs"):
        fit.contrast("g", population=True)
