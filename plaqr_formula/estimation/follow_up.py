"""Find the quantiles that a censored response does not reach, before any is fitted."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from ..backends import Backend, fit_freely
from ..core.arrays import Floats, Ints
from ..core.censoring import kaplan_meier
from ..core.problem import Problem
from ..core.smoothing import smoothed_columns
from ..core.tolerances import RANK_TOLERANCE, ROUNDING, ZERO_RESIDUAL
from ..design.build import Design
from ..errors import PlaqrError, listing
from ..formula.options import Options
from .chances import redistributed
from .prepare import default_bases


def _held_columns(design: Design, options: Options) -> Ints:
    """Return the columns that every fit holds without any penalty."""
    roles, problem = design.roles, design.problem
    is_held = ~roles.penalized | options.penalty_kind.is_absent
    for _, spans in roles.screens:
        is_held[np.isin(roles.owner, np.arange(spans[0, 0], spans[-1, 1]))] = False
    for span, roughness in design.blueprint.rough_spans:
        is_held[span] &= ~roughness.weights.any(axis=0)
    return np.flatnonzero(is_held & default_bases(roles, problem.n) & problem.x.moments.varies)


def with_first_chances(design: Design, options: Options) -> Design:
    """Return a design in which any censoring is estimated from the unpenalized terms."""
    if design.problem.censoring is None:
        return design
    return replace(design, problem=redistributed(design.problem, _held_columns(design, options)))


def highest_level(problem: Problem) -> float:
    """Return the level at which the Kaplan-Meier curve of all rows ends."""
    censoring = problem.censoring
    assert censoring is not None
    return float(kaplan_meier(censoring.sign * problem.y, censoring.is_censored, problem.w)[1][-1])


def _is_hidden(model: Problem, tau: float) -> bool:
    """Whether censoring leaves no estimate at a tau, for a ``model`` without any penalty."""
    assert model.censoring is not None
    is_past = model.censoring.mirrored(tau) > highest_level(model) + ROUNDING
    return bool(is_past or len(open_columns(model, tau)))


def is_lost(design: Design, tau: float) -> bool:
    """Whether a tau has no estimate in a censored design from `with_first_chances`."""
    assert design.problem.censoring is not None
    return _is_hidden(design.problem.on_columns(design.problem.censoring.columns), tau)


def within_reach(model: Problem, taus: Floats) -> tuple[Problem, Floats]:
    """Return a ``model`` with any censoring estimated for rising taus, and those it reaches."""
    if (censoring := model.censoring) is None:
        return model, taus
    highest = min(float(censoring.mirrored(taus).max()), highest_level(model))
    model = redistributed(model.with_censoring(replace(censoring, highest=highest)))
    # A roughness penalty holds its own columns.
    free = model.on_columns(np.flatnonzero(~smoothed_columns(model.smoothing, model.x.shape[1])))
    outwards = taus[:: censoring.sign].tolist()
    return model, np.sort(outwards[: bisect_left(outwards, True, key=partial(_is_hidden, free))])


def unreached(design: Design) -> tuple[list[float], list[str]]:
    """Return the taus that have no estimate, and the warning. If that is all, it is an error.

    A tau needs the Kaplan-Meier curve of all rows to reach it, and events at or beyond its fit that
    determine every coefficient. The design is one from `with_first_chances`.
    """
    problem, censoring = design.problem, design.problem.censoring
    if censoring is None:
        return [], []
    reach, model = highest_level(problem), problem.on_columns(censoring.columns)
    taus, lost = problem.loss.labels[:: -censoring.sign], []
    while taus and is_lost(design, taus[0]):
        lost.append(taus.pop(0))
    if not lost:
        return [], []
    levels = np.arange(1, 100 * censoring.mirrored(lost[-1]).item() - ROUNDING) / 100
    grid = [*censoring.mirrored(levels).tolist(), lost[-1]]
    at, names = bisect_left(grid, True, key=partial(is_lost, design)), []
    if censoring.mirrored(grid[at]) <= reach:
        columns = censoring.columns[open_columns(model, grid[at])]
        names = list(design.blueprint.terms(columns[columns >= design.blueprint.has_intercept]))
    data, end = ("follow-up", "highest") if censoring.sign > 0 else ("detected range", "lowest")
    text = f"The {data} does not reach tau={', '.join(map(str, sorted(lost)))}, so there is no "
    text += f"estimate. The {end} tau that can be had is {grid[at - 1]:.2g}." if at else "estimate."
    if names:
        text += (
            f" Some values of {listing(names)} have too few events: merge levels, or simplify that "
            "term, to reach further."
        )
    if not taus:
        raise PlaqrError(text)
    return sorted(lost), [f"{text} The other taus are fitted."]


def open_columns(model: Problem, tau: float, residual: Floats | None = None) -> Ints:
    """Return the columns whose coefficients the events at or beyond a fit leave undetermined.

    The fit is the free one at ``tau``, unless another's ``residual`` is given.
    """
    if not model.x.shape[1]:
        return np.empty(0, dtype=np.int64)
    if residual is None:
        residual = fit_freely(model.at_quantiles(tau), Backend()).residual[0]
    return np.flatnonzero(np.abs(open_directions(model, residual)).max(axis=1, initial=0) > 1e-3)


def open_directions(model: Problem, residual: Floats) -> Floats:
    """Return the (column, direction) changes that move no event at or beyond a fit."""
    assert model.censoring is not None
    is_holding = ~model.censoring.is_censored & (model.censoring.sign * residual > -ZERO_RESIDUAL)
    # A roughness penalty holds its own columns.
    smoothed = np.diag(smoothed_columns(model.smoothing, model.x.shape[1]) * len(residual))
    loose = linalg.null_space(model.x.gram(is_holding.astype(float)) + smoothed, RANK_TOLERANCE)
    if loose.size:  # a column that is aliased in all rows is open too, but not for want of events
        aliased = linalg.null_space(model.x.gram(np.ones(len(residual))) + smoothed, RANK_TOLERANCE)
        loose -= aliased @ (aliased.T @ loose)
    return np.asarray(loose[:, np.abs(loose).max(axis=0, initial=0) > 1e-3])
