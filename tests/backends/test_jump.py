"""The simplex's jump to a near vertex saves pivots, and never changes the optimum."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import CASES, awkward_problem, lasso_lp

from plaqr_formula.backends import Backend, Solver
from plaqr_formula.backends.engine import Vertex
from plaqr_formula.backends.simplex import driver, jump
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.core.problem import Cost, Problem


def posed(x, y, tau=0.5, w=None):
    w = np.ones(len(y)) if w is None else w
    x = np.asfortranarray(np.c_[np.ones(len(y)), x])
    return Problem(DenseColumns(x), y / max(y.std(), 1), w / w.sum(), CheckLoss((tau,)))


def lasso(problem, lam):
    return Cost(np.append(0, np.full(problem.x.shape[1] - 1, lam))[None])


def engine_at_optimum(solver, lam):
    """Check a solve against linprog, and return the name of its engine."""
    problem, cost = solver.problem, lasso(solver.problem, lam)
    found = solver.solve(cost)
    best, _ = lasso_lp(problem.x.take(), problem.y, problem.loss.taus[0], cost.l1[0], problem.w)
    assert found.loss[0] + cost.kinked_value(found.coef) == pytest.approx(best, rel=1e-9, abs=1e-12)
    return found.backend[0]


@pytest.fixture
def landings(monkeypatch):
    """Collect the rows of the vertex at which each jump lands."""
    found, original = [], jump.jump

    def watched(*arguments):
        state = original(*arguments)
        found.append(state and state.rows[: state.size[0]].copy())
        return state

    monkeypatch.setattr(jump, "jump", watched)
    return found


@pytest.fixture
def forced(monkeypatch):
    """Jump after the first pivot of any problem, and twice more if 32 pivots do not finish."""
    monkeypatch.setattr(jump, "price", lambda *sizes: 32)
    monkeypatch.setattr(jump, "_pivots", lambda *counts: 33)


def test_forced_jumps_on_awkward_problems_match_linprog(forced, landings):
    engines, cases = [], CASES // 3
    for seed in range(cases):
        x, y, w, tau, _ = awkward_problem(seed)
        solver = Solver(posed(x, y, tau, w), Backend())
        engines += [engine_at_optimum(solver, lam) for lam in (0.05, 0.004, 0.0)]
    assert engines.count("simplex") >= 0.99 * len(engines)
    assert sum(rows is not None for rows in landings) > cases


def test_a_useless_jump_costs_only_time(forced, monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(jump, "approach", lambda x, start: rng.normal(size=len(start.dual)))
    x = np.tile(rng.integers(0, 2, (40, 15)), (3, 2)).astype(float)  # repeated rows and columns
    solver = Solver(posed(x, rng.integers(0, 3, 120).astype(float), 0.3), Backend())
    for lam in (0.02, 0.002, 0.0):
        assert engine_at_optimum(solver, lam) == "simplex"


def test_pivots_go_on_from_before_a_jump_that_gets_stuck(forced, monkeypatch):
    def singular(lp, costs, state, dual):
        return driver.state_at(len(lp.y), len(lp.columns), np.array([0, 1]), np.array([3, 3]))

    monkeypatch.setattr(jump, "jump", singular)
    rng = np.random.default_rng(1)
    assert (
        engine_at_optimum(
            Solver(posed(rng.normal(size=(60, 8)), rng.normal(size=60)), Backend()), 0.01
        )
        == "simplex"
    )


def test_a_large_singular_start_is_mended():
    rng = np.random.default_rng(2)
    problem = posed(rng.normal(size=(150, 69)), rng.normal(size=150))
    start = Vertex(np.arange(70), np.arange(70) // 2, np.zeros(70))
    assert engine_at_optimum(Solver(problem, Backend(), start), 0.0) == "simplex"


@pytest.mark.parametrize("kind", ["plain", "tail", "weights", "bounds", "collinear", "lasso"])
def test_a_dense_model_lands_near_its_optimum(kind, landings):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(1500, 300 if kind == "lasso" else 150))
    if kind == "collinear":  # too nearly so for single precision
        x = x[:, :1] + 1e-3 * x
    y = x @ rng.normal(size=x.shape[1]) + rng.standard_t(2, len(x))
    w = rng.poisson(2, len(x)) * 1.0 if kind == "weights" else None
    problem = posed(x, y, 0.05 if kind == "tail" else 0.5, w)
    if kind == "bounds":
        taus = rng.uniform(0.2, 0.8, (1, len(x)))
        problem = replace(problem, row_bounds=(taus - 1, taus))
    solver = Solver(problem, Backend())
    found = solver.solve(lasso(problem, 0.003 if kind == "lasso" else 0.0))
    assert found.backend == ("simplex",)
    assert np.isin(solver.vertex.rows, landings[-1]).mean() > 0.8


def test_a_sparse_model_does_not_jump(landings):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(300, 600))
    solver = Solver(posed(x, x[:, :4].sum(axis=1) + rng.normal(size=300)), Backend())
    sizes = [
        np.count_nonzero(solver.solve(lasso(solver.problem, lam)).coef)
        for lam in np.geomspace(0.2, 0.04, 20)
    ]
    assert sizes[-1] > 30
    assert not landings
