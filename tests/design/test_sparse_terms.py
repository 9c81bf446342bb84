"""A wide factor's terms have the columns and the names that formulaic gives a narrow one's."""

import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq
from plaqr_formula.design.code import term_matrices

TERMS = [
    "x + C(id)",
    "0 + name + g",
    "x * name + one",
    "g:C(id) + x:g:name",
    "name:x:g + 2:z",
    "C(id, contr.sum) + C(name, contr.treatment('n3')):z",
    "poly(x, 2):C(id) + bs(z, df=4, include_intercept=True)",
    "log(z):name + I(x > 0)",
]


@pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")
@pytest.mark.parametrize("terms", TERMS)
def test_sparse_terms_are_the_dense_ones(terms, monkeypatch):
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({"x": rng.normal(size=n), "y": rng.normal(size=n), "one": "a"})
    data["z"], data["g"] = rng.uniform(-0.1, 2, n), rng.choice(list("abc"), n)
    data["id"], data["name"] = np.arange(n) % 7, [f"n{k}" for k in rng.integers(0, 6, n)]

    def built():
        model = pq.Model(f"y ~ {terms}", data)
        design = model._design
        blueprint, columns = design.blueprint, np.arange(design.problem.x.shape[1])
        again = blueprint.matrix(design.table, np.arange(n), columns, model._recipe.code)
        return design.problem.x, blueprint.linear, again

    dense, coded, again = built()
    monkeypatch.setattr(term_matrices, "WIDE_LEVELS", 5)
    monkeypatch.setattr(term_matrices, "WIDE_CELLS", 0)
    sparse, sparsely_coded, sparsely_again = built()
    assert not sparse.is_dense
    assert (sparsely_coded.codings, sparsely_coded.levels) == (coded.codings, coded.levels)
    np.testing.assert_allclose(sparse.take(), dense.take(), atol=1e-12)
    np.testing.assert_allclose(sparsely_again, again, atol=1e-12)
