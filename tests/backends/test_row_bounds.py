"""Every engine reads each row's own bounds, as when each row has its own tau."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse

import plaqr_formula as pq
from plaqr_formula.backends import Backend, Solver, interior, solver
from plaqr_formula.backends.cvxpy import specs
from plaqr_formula.backends.cvxpy.statement import formulate
from plaqr_formula.backends.marginal import marginal_utilities
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.core.problem import Cost, GroupNorms, Problem
from plaqr_formula.estimation.path.crossval import Folds
from plaqr_formula.estimation.path.tuning import fit_path
from plaqr_formula.estimation.prepare import prepare
from plaqr_formula.estimation.splits import Splitter
from plaqr_formula.parallel import Runner

WIDTH = 5


def with_own_taus(n, kind="taus"):
    """Each row's tau follows a column. A narrowed row has [tau - w, tau], where w may be 0."""
    rng = np.random.default_rng(n)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, WIDTH - 1))])
    y, w = x[:, 1] + rng.standard_t(3, n), rng.integers(0, 4, n)
    upper = np.clip(0.4 + 0.2 * x[:, 2] + rng.uniform(-0.1, 0.1, n), 0.02, 0.9)
    width = np.ones(n)
    if kind == "narrowed":
        upper, width = upper / 2, rng.choice([0, 0.5, 1, 1, 1], n)
    x, bounds = DenseColumns(np.asfortranarray(x)), ((upper - width)[None], upper[None])
    return Problem(x, y, w / w.sum(), CheckLoss((0.5,)), row_bounds=bounds)


def by_linprog(problem, l1, t=0):
    """The optimum and its coefficients, from the dual, which has a variable for each row."""
    x, n = sparse.csr_array(problem.x.take().T), len(problem.y)
    bounds = np.column_stack([bound[t] * problem.w * n for bound in problem.row_bounds])
    found = optimize.linprog(-problem.y, sparse.vstack([x, -x]), np.tile(l1, 2) * n, bounds=bounds)
    return -found.fun / n, np.subtract(*np.split(-found.ineqlin.marginals, 2))


def use_only(engine, monkeypatch):
    """Return a backend under which no other engine can take over."""
    form = {"dual": 0, "primal": -1}.get(engine.split()[-1])

    def only(demands, backend):
        if form is None:
            return [interior.SPARSE_SPEC]
        return specs(demands, backend.solver)[:3][form:][:1]

    if form is None and engine != "sparse":
        return Backend()
    monkeypatch.setattr(solver, "choose_engines", only)
    return Backend() if form is None else Backend("cvxpy", engine.split()[0])


@pytest.mark.parametrize("lam", [0, 0.03])
@pytest.mark.parametrize("kind", ["taus", "narrowed"])
@pytest.mark.parametrize("n", [300, 10_000])
@pytest.mark.parametrize(
    "engine", ["simplex", "ridge", "interior", "sparse", "HIGHS dual", "CLARABEL primal"]
)
def test_each_engine_finds_the_optimum_of_linprog(engine, n, kind, lam, monkeypatch):
    problem, l1 = with_own_taus(n, kind), np.append(0, np.full(WIDTH - 1, lam))
    cost = Cost(l1[None])
    if engine == "ridge":  # so slight that the optimum stays at its vertex
        cost = Cost(l1[None], np.full((1, WIDTH), 1e-9))
    if engine == "interior":  # the norm of a group of one is its absolute value
        norms = GroupNorms(np.arange(WIDTH)[None], np.append(l1, 0), np.ones(WIDTH), False)
        cost = Cost(np.zeros((1, WIDTH)), norms=norms)
    found = Solver(problem, use_only(engine, monkeypatch)).solve(cost)
    optimum, coef = by_linprog(problem, l1)
    assert engine.replace("ridge", "simplex").split()[0] in found.backend[0]
    assert found.loss[0] + l1 @ np.abs(found.coef[0]) == pytest.approx(optimum, rel=1e-7)
    assert problem.losses(found.residual) @ problem.w == pytest.approx(found.loss, rel=1e-10)
    np.testing.assert_allclose(found.coef[0], coef, atol=1e-4)


@pytest.mark.parametrize("kind", ["taus", "narrowed"])
def test_the_statement_the_constant_and_the_screen_read_them(kind):
    problem, l1 = with_own_taus(300, kind), np.full(WIDTH, 0.02)
    coef, ordered = [cp.Variable(WIDTH)], np.zeros((0, 300), bool)
    program = formulate(problem, Cost(l1[None]), [np.arange(WIDTH)], coef, ordered)
    assert program.problem().solve("HIGHS") == pytest.approx(by_linprog(problem, l1)[0])
    constant = by_linprog(problem.on_columns(np.arange(1)), np.zeros(1))[1]
    assert problem.best_constants() == pytest.approx(constant)
    cubic = problem.x.take()[:, [2]] ** np.arange(4)
    fitted = cubic @ by_linprog(replace(problem, x=DenseColumns(cubic)), np.zeros(4))[1]
    utility = marginal_utilities(problem, np.array([[2, 3]])).item()
    assert utility == pytest.approx((fitted - constant) ** 2 @ problem.w)


@pytest.mark.parametrize("kind", ["taus", "narrowed"])
def test_a_path_and_its_folds_read_them(kind):
    problem, labels = with_own_taus(300, kind), np.arange(300) % 2
    data = {"y": problem.y, "x": problem.x.take()[:, 1:]}
    model = pq.Model("y ~ lin(x) | penalty=lasso, lam=[0.1, 0.01]", data)
    options = model._recipe.options
    penalty = prepare(model._design, None, Runner(), options)[0]
    folds = Folds(Splitter(300).given(labels), lambda runner: [(problem, penalty)] * 2)
    path = fit_path(problem, penalty, options.path, folds, Backend(), Runner())
    lower, upper = (bound[0] for bound in problem.row_bounds)
    for at, lam in enumerate(path.lams):
        l1, held_out = penalty.cost(lam).l1[0], 0.0
        assert path.stats["objective"][0, at] == pytest.approx(by_linprog(problem, l1)[0])
        for rows in (labels == 0, labels == 1):
            coef = by_linprog(problem.reweighted(problem.w * ~rows), l1)[1]
            residual = problem.y - problem.x.take() @ coef
            held_out += np.maximum(lower * residual, upper * residual) @ (problem.w * rows)
        assert path.stats["criterion"][0, at] == pytest.approx(held_out)


def test_they_follow_their_taus_and_rows():
    problem, rows = with_own_taus(300, "narrowed"), np.arange(0, 300, 2)
    lower, upper = problem.row_bounds
    both = problem.at_quantiles(0.5, 0.55)
    np.testing.assert_allclose(both.slope_bounds[1], upper + np.array([[0], [0.05]]))
    part = both.part([1]).reweighted(np.ones(300)).on_rows(rows).on_columns(np.arange(2))
    np.testing.assert_allclose(part.dual_bounds[0], (lower[:, rows] + 0.05) / 150)
    found = Solver(both, Backend()).solve(Cost(np.zeros((2, WIDTH))))
    assert found.loss == pytest.approx([by_linprog(both, np.zeros(WIDTH), t)[0] for t in (0, 1)])
