"""What is drafted on a window of columns counts only if it is optimal for all of them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from plaqr_formula.backends import Backend, Solver, Subproblem, grown
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.core.penalties import PENALTIES, Penalty
from plaqr_formula.core.problem import Problem
from plaqr_formula.estimation.path import lookahead
from plaqr_formula.estimation.path.lla import Descent

N, WIDTH, LAMS = 61, 150, np.geomspace(0.3, 0.07, 8)


def simulated(kind, taus=(0.3,)):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(N), rng.normal(size=(N, WIDTH - 1))])
    y = x[:, [5, 70, 140]] @ [1, -1, 0.5] + 0.5 * rng.normal(size=N)
    problem = Problem(DenseColumns(np.asfortranarray(x)), y, np.full(N, 1 / N), CheckLoss(taus))
    at, ones = np.arange(WIDTH), np.ones((len(taus), WIDTH))
    return problem, Penalty(PENALTIES[kind], at - 1, at, ones[:, 1:], ones[0], 1.0, ones > 0, 3.7)


def walk(problem, penalty, monkeypatch, passes=0):
    monkeypatch.setattr(lookahead, "_PASSES", passes)
    monkeypatch.setattr(lookahead, "_WINDOW", (12, 12))
    ahead = lookahead.Lookahead(Solver(problem, Backend()), penalty, LAMS, np.inf)
    return [ahead.minimize(lam) for lam in LAMS]


def by_linprog(problem, l1):
    """The optimum of the dual, which has a variable for each row."""
    x, bounds = problem.x.take().T, np.vstack(problem.dual_bounds).T
    return -optimize.linprog(-problem.y, np.vstack([x, -x]), np.append(l1, l1), bounds=bounds).fun


def in_the_window(spoil):
    def inject(monkeypatch):
        on_columns = Subproblem.on_columns

        def spoiled(part, columns):
            part = on_columns(part, columns)
            return replace(part, problem=spoil(part.problem))

        monkeypatch.setattr(Subproblem, "on_columns", spoiled)

    return inject


def with_columns(change):
    return in_the_window(lambda p: replace(p, x=DenseColumns(change(p.x.take()))))


def cheaper_drafts(monkeypatch):
    def descent(solver, penalty):
        is_on_window = isinstance(solver, Solver) and len(penalty.group) < WIDTH
        return Descent(solver, replace(penalty, factor=0.9) if is_on_window else penalty)

    monkeypatch.setattr(lookahead, "Descent", descent)


def worst_first(working, excess, breadth, **options):
    return grown(working, np.where(np.isfinite(excess), -excess, excess), breadth, **options)


MISTAKES = {
    "none": lambda patch: None,
    "scale": with_columns(lambda x: 0.999 * x),
    "blank": with_columns(lambda x: x * (np.arange(x.shape[1]) % 3 != 1)),
    "order": with_columns(lambda x: np.roll(x, 1, axis=1)),
    "response": in_the_window(lambda p: replace(p, y=p.y + 0.01)),
    "weights": in_the_window(lambda p: p.reweighted(np.linspace(1, 1.1, N))),
    "penalty": cheaper_drafts,
    "choice": lambda patch: patch.setattr(lookahead, "grown", worst_first),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_the_window_costs_only_time(mistake, monkeypatch):
    problem, penalty = simulated("lasso")
    MISTAKES[mistake](monkeypatch)
    for lam, found in zip(LAMS, walk(problem, penalty, monkeypatch), strict=True):
        l1, coef = np.append(0, np.full(WIDTH - 1, lam)), found.solution.coef
        objective = problem.losses(problem.residual(coef)) @ problem.w + l1 @ np.abs(coef[0])
        assert objective[0] == pytest.approx(by_linprog(problem, l1), rel=1e-9)
        assert found.gap[0] < 1e-9


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_the_window_leads_scad_to_no_other_minimum(mistake, monkeypatch):
    problem, penalty = simulated("scad", (0.3, 0.6))
    direct = Descent(Solver(problem, Backend()), penalty)
    expected = [direct.minimize(lam).solution.coef for lam in LAMS]
    MISTAKES[mistake](monkeypatch)
    found = [minimum.solution.coef for minimum in walk(problem, penalty, monkeypatch)]
    assert np.count_nonzero(expected[-1]) > 8
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_model_that_outgrows_its_window_goes_on_with_all_the_columns(monkeypatch):
    problem, penalty = simulated("lasso")
    found = walk(problem, penalty, monkeypatch, passes=50)
    assert not found[0].steps  # it was replayed
    assert found[-1].steps
    direct = Descent(Solver(problem, Backend()), penalty)
    for lam, minimum in zip(LAMS, found, strict=True):
        expected = direct.minimize(lam).solution.coef
        np.testing.assert_allclose(minimum.solution.coef, expected, atol=1e-8)


def test_the_window_takes_the_first_of_many_equals():
    excess = np.array([-np.inf, 1.0, 1.0, 2.0, 1.0, 1.0])
    assert grown(excess < 0, excess, 3, ties=False).nonzero()[0].tolist() == [0, 1, 2, 3]
    assert grown(excess < 0, excess, 3).all()
