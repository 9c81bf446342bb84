"""Errors beside a factor of many levels, whose columns stay sparse."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import plaqr_formula as pq
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.stored_columns import StoredColumns
from plaqr_formula.design import model_columns
from plaqr_formula.design.code import term_matrices
from plaqr_formula.inference.few_rows import FewRows
from plaqr_formula.inference.model_matrix import ModelMatrix


def panel(levels, size):
    rng, level = np.random.default_rng(0), np.arange(levels * size) // size
    x = rng.normal(size=len(level))
    y = x + rng.normal(size=levels)[level] + rng.normal(size=len(level))
    return pd.DataFrame({"x": x, "id": level, "y": y, "w": rng.uniform(1, 3, len(level))})


def dummies(sizes, intercept=True):
    level = np.repeat(np.arange(len(sizes)), sizes)
    raw = np.column_stack([np.eye(len(sizes))[level], np.cos(np.arange(len(level)))])
    raw[:, 0] = 1.0 if intercept else raw[:, 0]
    w = np.full(len(raw), 1 / len(raw))
    x = DenseColumns.standardized([raw], w, intercept=intercept)
    return x, level, np.linalg.lstsq(raw, x.take())[0]


@pytest.mark.parametrize("weak", [1.0, 1e-11, 0.0])
def test_the_inverse_is_numpys_however_little_weight_a_level_has(weak):
    x, level, _ = dummies([40] * 30)
    matrix, weights = ModelMatrix(x), np.where(level == 7, weak, 1.0 + level % 3)
    assert sparse.issparse(matrix.values)
    inverse, undetermined = matrix.inverse(weights, np.zeros(31), np.eye(31))
    root = np.linalg.pinv(x.take() * np.sqrt(weights)[:, None], 1e-8)
    np.testing.assert_allclose(inverse, root @ root.T, atol=1e-8 * np.abs(inverse).max())
    assert len(undetermined) == (weak == 0)
    assert np.abs(x.combine(undetermined)[:, level != 7]).max(initial=0) < 1e-9


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("first", [2, 40])
def test_the_rare_levels_are_found(first, intercept):
    sizes = np.array([first, 1, 4, 5, *[40] * 30])
    x, level, maps = dummies(sizes, intercept)
    few_rows = FewRows(x, maps)
    expected = (sizes <= 4) | (intercept and first <= 4)  # each is compared with the first
    assert few_rows.determined_by(np.arange(len(level)), 4).tolist() == [*expected, False]
    assert few_rows.determined_by(level, 3).tolist() == [True] * len(sizes) + [False]


@pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")
@pytest.mark.parametrize(
    ("options", "method", "cluster"),
    [("tau=0.3", "nid", None), ("tau=0.3", "ker", "id"), ("loss=squared", None, None)],
)
def test_sparse_columns_give_the_errors_of_dense_ones(options, method, cluster, monkeypatch):
    fit = pq.fit(f"y ~ C(id) + x | weights=w, {options}", panel(60, 9))
    expected = fit.infer(method, cluster=cluster)
    monkeypatch.setattr(term_matrices, "WIDE_CELLS", 0)
    monkeypatch.setattr(model_columns, "MANY_LEVELS", 50)
    found = fit.infer(method, cluster=cluster)
    np.testing.assert_allclose(found.to_array(), expected.to_array(), rtol=1e-6, atol=1e-9)
    assert found.attrs["note"] == expected.attrs["note"]


def test_a_slope_beside_many_levels_needs_no_draws_and_no_dense_block(monkeypatch):
    monkeypatch.setattr(term_matrices, "WIDE_CELLS", 0)
    fit, take = pq.fit("y ~ x + C(id)", panel(510, 11)), StoredColumns.take

    def few_cells(columns, *which):
        block = take(columns, *which)
        assert block.size < 100_000
        return block

    monkeypatch.setattr(StoredColumns, "take", few_cells)
    found = fit.infer(features="x")
    assert (found.attrs["method"], found["feature"].item()) == ("ker", "x")
    assert found["se"].item() == pytest.approx(np.sqrt(np.pi / 2 / 5100), rel=0.2)
    assert fit.infer("ker", cluster="id", features="x")["se"].notnull()  # no word of the levels
    drawn = np.eye(511), [np.empty((0, 511))]
    monkeypatch.setattr("plaqr_formula.inference.refit.bootstrap", lambda *_: drawn)
    assert fit.infer(features=["x", "C(id)[T.3]"]).attrs["method"] == "boot"


def test_naming_features_only_picks_them():
    fit = pq.fit("y ~ x + w + C(id) | tau=[0.3, 0.5]", panel(3, 60))
    named = fit.infer(features=["w", "C(id)"], draws=20)
    assert named["feature"].to_numpy().tolist() == ["w", "C(id)[T.1]", "C(id)[T.2]"]
    assert named.identical(fit.infer(draws=20).sel(feature=named["feature"]))


def test_a_rounded_response_in_small_levels_is_no_point_mass():
    rng, level = np.random.default_rng(0), np.arange(300) // 3
    y = rng.permuted(np.tile(np.arange(12.0), (100, 1)), axis=1)[:, :3].ravel()  # distinct by level
    assert not pq.fit("y ~ C(id)", pd.DataFrame({"id": level, "y": y})).warnings
    with pytest.warns(pq.PlaqrWarning, match="point mass"):
        pq.fit("y ~ C(id)", pd.DataFrame({"id": level, "y": y * (level > 20)}))


def test_naming_a_slope_spares_the_bootstrap_on_few_rows_too():
    rng, level = np.random.default_rng(0), np.arange(3640) // 7
    data = pd.DataFrame({"id": level, "x": rng.normal(size=3640)})
    fit = pq.fit("y ~ x + C(id)", data.assign(y=data["x"] + rng.normal(size=3640)))
    found = fit.infer(features="x")
    assert found.attrs["method"] == "ker"
    assert found["se"].item() == pytest.approx(1.2533 / np.sqrt(3120), rel=0.25)
    with pytest.raises(pq.PlaqrError, match=r"C\(id\)"):
        fit.infer(features="id")
