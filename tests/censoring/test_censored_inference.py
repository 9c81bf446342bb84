"""Intervals and tests under censoring, against refits, closed forms and R."""

import numpy as np
import pytest
from test_censored_fits import study

import plaqr_formula as pq
from plaqr_formula.backends import Backend, fit_freely
from plaqr_formula.estimation.chances import redistributed
from plaqr_formula.estimation.evidence.calibration import dependence_of
from plaqr_formula.inference.bootstrap import drawn_coefficients
from plaqr_formula.parallel import Runner


@pytest.mark.parametrize("model", ["Surv(t, dead) ~ x0 + g + s(z)", "Surv(t, dead) ~ g"])
def test_the_estimates_are_the_fits(model):
    fit = pq.fit(model, study(0), tau=[0.2, 0.45], weights="w")
    found = fit.infer(draws=20)
    np.testing.assert_allclose(found["estimate"], fit.coef(), atol=1e-8)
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
