"""Bands of rows give the optimum of all the rows."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import optimize, sparse

import plaqr_formula as pq
from plaqr_formula.backends import Backend, Refits, Solver, Subproblem, band, refits
from plaqr_formula.backends.certificate import gap_of
from plaqr_formula.backends.far_rows import FarRows
from plaqr_formula.backends.simplex.driver import Simplex
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.losses import CheckLoss
from plaqr_formula.core.problem import Cost, Problem
from plaqr_formula.estimation.path import lookahead

KINDS = ["normal", "cauchy", "rounded", "zeros", "rare", "sorted", "fold", "weights", "exact"]


def awkward(kind, tau, n=6000):
    rng = np.random.default_rng(KINDS.index(kind))
    x, w = rng.normal(size=(n, 8)), np.ones(n)
    noise = rng.standard_cauchy(n) if kind == "cauchy" else rng.normal(size=n)
    if kind == "rare":
        x[:, 1:4] = rng.random((n, 3)) < 0.001
        x[:, 4] = rng.lognormal(0, 2, n)
    if kind == "rounded":
        x = np.round(x)
    y = x[:, :3] @ [1, -2, 0.3] + noise * (kind != "exact")
    y = {"rounded": np.round(y), "zeros": np.maximum(y, 0)}.get(kind, y)
    if kind == "sorted":
        x, y = x[np.argsort(y)], np.sort(y)
    w = {"fold": np.arange(n) % 5 > 0, "weights": rng.lognormal(0, 2, n)}.get(kind, w)
    x = np.column_stack([np.ones(n), (x - x.mean(axis=0)) / x.std(axis=0)])
    return Problem(DenseColumns(np.asfortranarray(x)), y, w / w.sum(), CheckLoss((tau,)))


def by_linprog(problem, l1):
    """The optimum of the dual, which has a variable for each row."""
    x, (lower, upper) = sparse.csr_array(problem.x.take().T), problem.dual_bounds
    bounds = np.column_stack([lower[0], upper[0]]) * len(problem.y)
    limits = np.append(l1, l1) * len(problem.y)
    found = optimize.linprog(-problem.y, sparse.vstack([x, -x]), limits, bounds=bounds)
    return -found.fun / len(problem.y)


@pytest.mark.parametrize("tau", [0.5, 0.03])
@pytest.mark.parametrize("kind", KINDS)
def test_every_solve_of_a_path_is_optimal_for_all_the_rows(kind, tau):
    problem = awkward(kind, tau)
    solver, x, (lower, upper) = Solver(problem, Backend()), problem.x.take(), problem.dual_bounds
    for lam in [*np.geomspace(0.3, 1e-4, 25), 0.05]:
        l1 = np.append(0, np.full(8, lam))
        found = solver.solve(Cost(l1[None]))
        residual = problem.y - x @ found.coef[0]
        loss = problem.loss.of(residual)[0] @ problem.w
        np.testing.assert_allclose(found.residual[0], residual, atol=1e-9)
        np.testing.assert_allclose(found.gradient, found.dual @ x, atol=1e-12)
        assert found.loss[0] == pytest.approx(loss, rel=1e-10, abs=1e-12)
        # A feasible dual with the same objective proves the optimum.
        assert (np.abs(found.dual @ x) <= l1 + 1e-10).all()
        assert (found.dual >= lower - 1e-12).all()
        assert (found.dual <= upper + 1e-12).all()
        objective = loss + l1 @ np.abs(found.coef[0])
        assert found.dual[0] @ problem.y == pytest.approx(objective, abs=1e-9)
    assert objective == pytest.approx(by_linprog(problem, l1), rel=1e-7, abs=1e-9)


def watch_engines(monkeypatch):
    """Return a list that gains the rows and the nonzero coefficients of each engine's solve."""
    seen, solve = [], Subproblem.solve

    def watched(part, *args):
        found = solve(part, *args)
        seen.append((part.problem.n, np.count_nonzero(found.coef)))
        return found

    monkeypatch.setattr(Subproblem, "solve", watched)
    return seen


def summed_wrongly(monkeypatch, spoil):
    without = Subproblem.without

    def spoiled(part, far):
        part = without(part, far)
        return replace(part, problem=spoil(part.problem))

    monkeypatch.setattr(Subproblem, "without", spoiled)


def wrong_sum(problem):
    problem.x.take()[-1, 1] += 1e-3
    return problem


def wrong_sides(problem, rows, is_below):
    return FarRows(problem, rows, is_below ^ (np.arange(len(is_below)) % 400 == 0))


MISTAKES = {
    "sum": lambda patch: summed_wrongly(patch, wrong_sum),
    "weights": lambda patch: summed_wrongly(patch, lambda p: replace(p, w=p.w**0.95)),
    "response": lambda patch: summed_wrongly(patch, lambda p: replace(p, y=p.y + 0.01)),
    "sides": lambda patch: patch.setattr(band, "FarRows", wrong_sides),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_the_band_costs_only_time(mistake, monkeypatch):
    problem, l1 = awkward("normal", 0.3), np.append(0, np.full(8, 0.01))
    MISTAKES[mistake](monkeypatch)
    seen, solver = watch_engines(monkeypatch), Solver(problem, Backend())
    for factor in (1.02, 1.01, 1):
        found = solver.solve(Cost(factor * l1[None]))
    assert min(seen)[0] < problem.n / 2
    objective = problem.losses(problem.residual(found.coef)) @ problem.w + l1 @ abs(found.coef[0])
    assert objective[0] == pytest.approx(by_linprog(problem, l1), rel=1e-10)


def test_the_certificate_refuses_far_rows_on_the_wrong_side():
    problem, cost = awkward("normal", 0.3), Cost(np.zeros((1, 9)))
    residual = Solver(problem, Backend()).solve(cost).residual[0]
    rows = np.flatnonzero(np.abs(residual) < 0.3)
    for make, is_right in ((FarRows, True), (wrong_sides, False)):
        part = Subproblem.whole_of(problem).without(make(problem, rows, residual < 0))
        found = part.solve(Simplex(part.problem), cost, cost.free())
        assert (gap_of(problem, cost, found) < 1e-9) == is_right


def check_draws(problem, factors, coefs):
    """Compare each draw's loss with that of a cold solve on all the rows, and one with linprog."""
    for factor, coef in zip(factors, coefs, strict=True):
        drawn, free = problem.reweighted(problem.w * factor), Cost(np.zeros((1, 9)))
        best = Simplex(drawn).solve(free, free.free()).coef
        ours, least = drawn.losses(drawn.residual(np.vstack([coef, best]))) @ drawn.w
        assert ours == pytest.approx(least, rel=1e-10, abs=1e-12)
    assert ours == pytest.approx(by_linprog(drawn, np.zeros(9)), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_that_share_a_band_are_optimal_for_all_the_rows(kind):
    problem = awkward(kind, 0.3, 2000)
    factors = np.random.default_rng(0).exponential(size=(26, 2000))
    factors[-3:] = np.repeat(factors[-3:, :10], 200, axis=1)  # clusters, which may move far
    factors /= (factors @ problem.w)[:, None]
    first = Refits.of(problem, Backend())
    coefs = first.fitted_to(first.solve(factors[:20])).solve(factors[20:])
    check_draws(problem, factors[20:], coefs)


@pytest.mark.parametrize("mistake", ["none", "narrow", "sum", "response", "sides"])
def test_draws_are_solved_alone_only_after_a_mistake(mistake, monkeypatch):
    problem, alone = awkward("normal", 0.3, 2000), []
    factors, found = (
        np.random.default_rng(0).exponential(size=(4, 2000)),
        Refits.of(problem, Backend()),
    )
    assert len(found.rows) < 1000
    if mistake == "narrow":
        found = found.fitted_to(found.coef + 0.002 * np.eye(9))
    elif mistake == "sides":
        found = replace(found, is_below=found.is_below ^ (np.arange(2000) % 400 == 0))
    elif mistake != "none":
        MISTAKES[mistake](monkeypatch)
    monkeypatch.setattr(refits, "Solver", lambda *given: alone.append(1) or Solver(*given))
    check_draws(problem, factors, found.solve(factors))
    assert len(alone) == (0 if mistake == "none" else 4)


def test_most_solves_see_a_small_part_of_the_rows(monkeypatch):
    seen = watch_engines(monkeypatch)
    pq.fit("y ~ lin(x*) | nlam=30", pq.datasets.simulate(30_000, 24).data)
    assert np.quantile([rows for rows, _ in seen], 0.95) < 7500


@pytest.mark.parametrize(
    "options",
    ["tau=[0.2,0.5]", "penalty=enet, folds=2", "penalty=lasso, select=qbic, groups=sets"],
)
def test_whole_fits_are_those_without_bands(options, monkeypatch):
    data, sets = pq.datasets.simulate(5000, 24).data, {f"x{j + 1}": j // 2 for j in range(24)}
    formula = f"y ~ lin(x*) + s(z1, df=3) | nlam=8, {options}"
    if "groups" in options:
        formula = formula.replace(", groups=sets", "").replace("x*", "x*, groups=sets")
    keywords = {"groups": {"sets": sets}} if "groups" in options else {}
    banded = pq.fit(formula, data, **keywords)
    monkeypatch.setattr(band, "MANY_ROWS", 10**9)
    whole = pq.fit(formula, data, **keywords)
    assert banded.selected() == whole.selected()
    np.testing.assert_allclose(banded.path["objective"], whole.path["objective"], rtol=1e-7)
    np.testing.assert_allclose(banded.path["criterion"], whole.path["criterion"], rtol=1e-6)


def test_a_path_into_the_noise_of_many_columns_keeps_its_band(monkeypatch):
    rng, seen = np.random.default_rng(0), watch_engines(monkeypatch)
    g = rng.integers(0, 3, (5000, 1200), dtype=np.int8)
    data = {"g": g, "y": g[:, 0] + rng.normal(size=5000)}

    fit = partial(pq.fit, "y ~ lin(g) | penalty=lasso, select=qbic", data)
    lams = np.geomspace(0.2, 0.0135, 60)
    monkeypatch.setattr(lookahead, "WIDE_COLUMNS", 1000)
    banded, (rows, sizes) = fit(lam=lams), np.transpose(seen)
    largest = banded.path["df"].max().item()
    assert largest > 50
    assert sizes.max() < 1.5 * largest  # a sample of the rows would admit far more
    assert np.median(rows[sizes > 40]) < 2000
    monkeypatch.setattr(band, "MANY_ROWS", 10**9)
    np.testing.assert_allclose(banded.path["objective"], fit(lam=lams).path["objective"], rtol=1e-9)
