"""The B-spline basis."""

import numpy as np

from plaqr_formula.design.splines import Basis


def test_tied_values_get_the_splines_that_each_gets_alone():
    z = np.random.default_rng(0).integers(-3, 45, 3000).astype(float)
    basis = Basis(np.array([0.0, 12.0, 30.0, 40.0]), 3)
    np.testing.assert_array_equal(basis(z), np.vstack([basis(part) for part in np.split(z, 3)]))
