"""Every way of storing a matrix acts as the dense one does."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from plaqr_formula.core import chunks, stores
from plaqr_formula.core.aliasing import dependent_among, dependent_columns
from plaqr_formula.core.dask_store import DaskStore
from plaqr_formula.core.stored_columns import StoredSource, standardized
from plaqr_formula.core.stores import LocalStore
from plaqr_formula.errors import PlaqrError
from plaqr_formula.parallel import Runner


def as_bytes(x):
    return np.where(np.isnan(x), -127, x).astype(np.int8)


STORES = {
    "float64": lambda x: LocalStore(x),
    "by columns": lambda x: LocalStore(np.asfortranarray(x)),
    "float32": lambda x: LocalStore(x.astype(np.float32)),
    "int8": lambda x: LocalStore(as_bytes(x), -127),
    "int8 by columns": lambda x: LocalStore(np.asfortranarray(as_bytes(x)), -127),
    "masked": lambda x: LocalStore(np.ma.masked_equal(as_bytes(x), -127)),
    "sparse": lambda x: LocalStore(sparse.csc_array(x), is_own=True),
    "dask": lambda x: DaskStore(da.from_array(as_bytes(x), (37, 23)), -127),
    "dask of sparse": lambda x: DaskStore(da.from_array(x, (50, 40)).map_blocks(sparse.csr_matrix)),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(stores, "_STRIPE", 32)
    monkeypatch.setattr(stores, "_CHUNK_CELLS", 1500)
    monkeypatch.setattr(chunks, "BLOCK_CELLS", 1000)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", STORES)
def test_a_store_acts_as_its_dense_copy(kind, seed):
    rng, n, p = np.random.default_rng(seed), 130, 70
    x = rng.binomial(2, rng.uniform(0.01, 0.9, p), (n, p)).astype(float)
    x[:, 3], x[:, 4], x[1:, 5] = 0, 2, 1
    x[rng.random((n, p)) < 0.03 * (seed > 0)] = np.nan
    if seed == 3 and kind in ("float64", "by columns", "sparse"):
        x[:, 7], x[:, 8], x[:, 9] = x[:, 7] + 1e9, x[:, 8] * 1e-9, x[:, 9] * 1e200
    rows = rng.permutation(n)[:100] if seed > 1 else np.arange(n)
    columns = rng.permutation(p)[:60] if seed == 2 else np.arange(p)
    store, runner, own = STORES[kind](x), Runner(2), x[np.ix_(rows, columns)]

    counts, has_gap = store.gaps(rows, columns, runner)
    np.testing.assert_array_equal(counts, np.isnan(own).sum(axis=0))
    np.testing.assert_array_equal(has_gap, np.isnan(own).any(axis=1))
    np.testing.assert_array_equal(
        fill := store.medians(rows, columns, runner), np.nanmedian(own, 0)
    )

    w, intercept = rng.dirichlet(np.full(len(rows), 5)), seed != 1
    if seed in (0, 2):  # calls are then counted
        w = np.full(len(rows), 1 / len(rows))
    ends = [np.ones((len(rows), 1))], [rng.normal(size=(len(rows), 2))]
    blocks = (
        StoredSource(store, rows, columns, fill, (), runner),
        np.where(np.isnan(own), fill, own),
    )
    found, dense = (standardized([*ends[0], b, *ends[1]], w, intercept=intercept) for b in blocks)
    duals, coef = rng.normal(size=(3, len(rows))), rng.normal(size=(2, dense.shape[1]))
    drifting = duals[0] + (
        rng.normal(size=(90, len(rows))) * (rng.random((90, len(rows))) < 0.01)
    ).cumsum(0)
    factors = rng.uniform(1, 2, 90)
    some = rng.permutation(dense.shape[1])[:30]

    def mapped(x):
        parts = x.map(lambda at, block: (at, duals[0] @ block), some, runner)
        at, values = map(np.concatenate, zip(*parts, strict=True))
        return values[np.argsort(at)]

    for work in (
        lambda x: x.moments.varies,
        lambda x: np.log(x.moments.scale),
        lambda x: x.take(),
        lambda x: x.take(some, some),
        lambda x: x.part(some).products(duals),
        lambda x: x.products(duals),
        lambda x: x.largest_products(duals, np.array([1, 0.5, 2])),
        lambda x: x.largest_products(drifting, factors),
        lambda x: x.combine(coef),
        lambda x: x.gram(w),
        lambda x: x.ending_with(20, duals.T, w, centred=intercept).take(),
        mapped,
    ):
        # The mean of a column that is shifted by 1e9 is itself rounded at 1e-7.
        np.testing.assert_allclose(work(found), work(dense), atol=1e-4 if seed == 3 else 1e-11)


@pytest.mark.parametrize(("low", "high", "gap"), [(-1, 3, -1), (0, 4, 3), (0, 3, 0), (-1, 2, None)])
def test_the_medians_of_bytes_in_other_codes(low, high, gap):
    x = np.random.default_rng(0).integers(low, high, (6, 200), dtype=np.int8)
    x[:, 0] = low
    expected = np.ma.median(np.ma.masked_equal(x, 99 if gap is None else gap), axis=0)
    found = LocalStore(x, gap).medians(np.arange(6), np.arange(200), Runner())
    np.testing.assert_array_equal(found, expected.filled(np.nan))


@pytest.mark.parametrize("cells", [(0, 1), (1, -127), (-127, 0), (-127, -126), (2, 3)])
def test_two_bytes_that_change_places_are_noticed(cells):
    x = np.zeros((40, 40), np.int8)
    x[[3, 30], 7] = cells
    store = LocalStore(x, -127)
    store.is_flawed(Runner())
    store.floats(np.array([7]))
    x[[30, 3], 7] = cells
    for read in (lambda: store.require_unchanged(Runner()), lambda: store.floats(np.array([7]))):
        with pytest.raises(PlaqrError, match="has changed since"):
            read()


def test_the_number_of_threads_does_not_change_a_sum():
    x = np.random.default_rng(0).normal(size=(200, 100)).astype(np.float32)
    every, w = (np.arange(200), np.arange(100)), np.full(200, 1 / 200)
    one, two = (
        standardized(
            [StoredSource(LocalStore(x), *every, np.zeros(100), (), Runner(jobs))],
            w,
            intercept=False,
        ).products(x.T[:3].astype(float))
        for jobs in (1, 2)
    )
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("intercept", [True, False])
def test_aliasing_among_many_levels_is_that_of_the_dense_matrix(intercept):
    rng, n = np.random.default_rng(0), 2600
    level = np.arange(n) % 520
    dummies = sparse.csc_array((np.ones(n), (np.arange(n), level)))
    source = StoredSource(
        LocalStore(dummies, is_own=True), np.arange(n), np.arange(520), np.zeros(520), (), Runner()
    )
    before = np.column_stack([np.ones(n), rng.normal(size=520)[level], rng.normal(size=n)])
    after = np.column_stack(
        [level[:, None] // 60 == np.arange(7), before[:, 2] * 2, rng.normal(size=n)]
    )
    w = rng.dirichlet(np.full(n, 5))
    x = standardized([before, source, after], w, intercept=intercept)
    expected = dependent_columns(x.take() * np.sqrt(w)[:, None])
    assert len(expected) == 10
    np.testing.assert_array_equal(dependent_among(x, np.arange(x.shape[1]), w), expected)
