"""Cross-validation ends once the held-out loss is well past its least."""

import numpy as np
import pytest
import xarray as xr
from conftest import quiet
from joblib import parallel_config

import plaqr_formula as pq
from plaqr_formula.estimation.path import grid
from plaqr_formula.estimation.path.crossval import HeldOutLoss

pytestmark = pytest.mark.filterwarnings("ignore:.*dense end")


def sparse_data(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 120))
    return {"x": x, "y": x[:, :3].sum(axis=1) + rng.standard_t(3, n)}


@pytest.mark.slow
def test_the_choice_is_that_of_the_full_walk(monkeypatch):
    def fits():
        return [
            pq.fit("y ~ lin(x) | select=cv, nlam=50", sparse_data(100, seed), penalty=penalty)
            for seed, penalty in enumerate(["lasso", "enet", "lasso", "scad"] * 4)
        ]

    early = fits()
    monkeypatch.setattr(HeldOutLoss, "end", lambda *_: None)
    pairs = list(zip(early, fits(), strict=True))
    assert sum(not own.coef().equals(full.coef()) for own, full in pairs) <= 1
    counts = np.array([[int(fit.path["criterion"].count()) for fit in pair] for pair in pairs])
    assert (counts[:, 0] < counts[:, 1]).mean() > 0.5
    # On few rows the grid is the same, and so is a convex path on the full data.
    xr.testing.assert_equal(pairs[0][0].path["coef"], pairs[0][1].path["coef"])


def test_many_rows_end_early_unless_the_user_sets_the_end():
    fit = pq.fit("y ~ lin(x) | penalty=lasso, nlam=40", sparse_data(520, 0))
    assert fit.path["n_selected"].max() < 100
    whole = fit.update(lam=fit.path["lam"].to_numpy())
    assert whole.path["criterion"].count() == 40
    xr.testing.assert_allclose(whole.coef(), fit.coef())
    assert fit.update(max_size=120).path["n_selected"].max() > 110


@pytest.mark.parametrize("how", ["threading", "loky"])
@pytest.mark.slow
def test_the_end_does_not_depend_on_the_workers(how):
    fit = pq.fit("y ~ lin(x) | select=cv, nlam=40, tau=[0.4,0.5]", sparse_data(100, 1))
    assert fit.path["criterion"].count() < fit.update(max_size=50).path["criterion"].count()
    with parallel_config(how):
        xr.testing.assert_allclose(fit.update(n_jobs=2).path["criterion"], fit.path["criterion"])


@pytest.mark.parametrize("options", [{}, {"select": "cv"}, {"penalty": "blend"}])
@pytest.mark.slow
def test_paths_in_processes_are_those_of_one_thread(options, monkeypatch):
    monkeypatch.setattr("plaqr_formula.parallel._LEAST_WORK", 0)
    with quiet():
        fit = pq.fit("y ~ lin(x) | nlam=12, tau=[0.4,0.5]", sparse_data(60, 1), **options)
        xr.testing.assert_equal(fit.update(n_jobs=2).path, fit.path)


def test_a_plateau_is_not_a_rise():
    lams, folds = np.geomspace(1, 0.01, 40), np.arange(5.0)[:, None, None]
    flat = HeldOutLoss(folds + np.where(np.arange(40) < 30, 1.0, 0.5), np.full(5, 0.2))
    assert flat.end([0], lams) is None
    assert HeldOutLoss(folds + np.abs(np.arange(40) - 10), flat.share).end([0], lams) == 17


@pytest.mark.parametrize("tau", [[0.5], [0.1, 0.5]])
def test_the_grid_is_that_of_the_whole_coarse_pass(monkeypatch, tau):
    model = pq.Model("y ~ lin(x) | select=cv, folds=2", sparse_data(60, 2), tau=tau)
    quick = model.fit()
    monkeypatch.setattr(grid, "_SURELY_PAST", np.inf)
    xr.testing.assert_allclose(quick.path["coef"], model.fit().path["coef"])


@pytest.mark.parametrize("seed", range(10))
def test_no_walk_is_sent_past_its_end(seed):
    rng, lams = np.random.default_rng(seed), np.geomspace(1, 0.1, 100)
    valley = np.abs(np.arange(100) - rng.integers(60))
    held = HeldOutLoss(valley + rng.normal(size=(5, 1, 100)), np.full(5, 0.2))
    end = held.end([0], lams)
    assert max(held.least_reach([0], lams, walked) for walked in range(end)) == end
