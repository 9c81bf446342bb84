"""The covariances and the tuning follow each row's own bounds, as when rows differ in tau."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from plaqr_formula.backends import Backend, fit_freely
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.core.problem import Problem
from plaqr_formula.estimation.curves.softened import fit_softened
from plaqr_formula.estimation.evidence.calibration import dependence_of
from plaqr_formula.inference.bootstrap import bootstrap
from plaqr_formula.inference.sandwich import sandwich
from plaqr_formula.parallel import Runner

TAUS, SIZE = np.array([0.15, 0.6]), 1500


@pytest.fixture(scope="module")
def problem():
    """Two groups of exactly normal responses, each with its own tau, under the label 0.5."""
    y = np.tile(stats.norm.ppf((np.arange(SIZE) + 0.3) / SIZE), 2)
    x, upper = np.repeat(np.eye(2), SIZE, axis=0), np.repeat(TAUS, SIZE)[None]
    plain = Problem(DenseColumns(x), y, np.full(len(y), 1 / len(y)), CheckLoss((0.5,)))
    return replace(plain, row_bounds=(upper - 1, upper))


@pytest.mark.parametrize("method", ["nid", "ker", "boot"])
def test_standard_errors_are_those_of_each_groups_sample_quantile(problem, method):
    if method == "boot":
        covariance = bootstrap(problem, Backend(), dependence_of(2 * SIZE, None, 0), 200, Runner())[
            0
        ]
    else:
        fit, no_mass = fit_freely(problem, Backend()), [np.empty(0, dtype=np.int64)]
        covariance = sandwich(
            problem, fit, no_mass, method, Backend(), dependence_of(2 * SIZE, None, 0)
        ).matrix
    expected = np.sqrt(TAUS * (1 - TAUS) / SIZE) / stats.norm.pdf(stats.norm.ppf(TAUS))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), expected, rtol=0.15)


def test_the_softened_fit_of_the_tuning_finds_each_groups_quantile(problem):
    found = fit_softened(problem, np.zeros(2), np.zeros(2), 2 / problem.n)
    np.testing.assert_allclose(found.coef, stats.norm.ppf(TAUS), atol=0.05)
