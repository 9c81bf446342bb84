"""The bootstrap's batches give what fitting each draw by itself does."""

import numpy as np
import pytest

from plaqr_formula.backends import Backend, fit_freely
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.design.scaling import standardize
from plaqr_formula.estimation.evidence.calibration import dependence_of
from plaqr_formula.inference.bootstrap import bootstrap
from plaqr_formula.parallel import Runner


@pytest.mark.parametrize("size", [1, 25])
def test_the_covariance_is_that_of_single_draws_on_any_workers(size):
    rng, n = np.random.default_rng(0), 1500
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    y, clusters = np.round(x[:, 1] + rng.standard_t(1.5, n), 1), rng.permutation(n) // size
    problem = standardize([x], y, rng.lognormal(size=n), CheckLoss((0.1, 0.5)), intercept=True)[0]
    coefs = []
    for draw in range(75):
        weights = np.random.default_rng([3, draw]).exponential(size=n // size)[clusters]
        coefs.append(fit_freely(problem.reweighted(problem.w * weights), Backend()).coef.ravel())
    rows = dependence_of(n, clusters, 3)
    one, two = (bootstrap(problem, Backend(), rows, 75, Runner(jobs))[0] for jobs in (1, 2))
    np.testing.assert_allclose(one, np.cov(np.transpose(coefs)), atol=1e-12)
    np.testing.assert_array_equal(one, two)
