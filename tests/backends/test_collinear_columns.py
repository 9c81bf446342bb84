"""The simplex keeps a path whose columns are as nearly collinear as the channels of a spectrum."""

import numpy as np
import pytest
from oracles import lasso_lp

from plaqr_formula.backends import Backend, Solver
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.core.problem import Cost, Problem


def test_a_lasso_on_smooth_curves_is_certified_down_to_a_tiny_lambda():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 60)
    waves = np.cos(np.pi * np.outer(np.arange(12), grid)) / 3.0 ** np.arange(12)[:, None]
    x = rng.normal(size=(120, 12)) @ waves + 1e-5 * rng.normal(size=(120, 60))
    x, y = np.asfortranarray(np.c_[np.ones(120), x]), x[:, 5] + 0.3 * rng.normal(size=120)
    solver = Solver(
        Problem(DenseColumns(x), y, np.full(120, 1 / 120), CheckLoss((0.5,))), Backend()
    )
    for lam in np.geomspace(1e-3, 1e-7, 30):
        cost = Cost(np.append(0, np.full(60, lam))[None])
        found = solver.solve(cost)
        assert found.backend == ("simplex",)
    best, _ = lasso_lp(x, y, 0.5, cost.l1[0])
    assert found.loss[0] + cost.kinked_value(found.coef) == pytest.approx(best, rel=1e-6)
