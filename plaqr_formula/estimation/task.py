"""Restate a design as arrays and groups, without its names."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..backends import Backend
from ..core.problem import Floats, Ints, Mask, Problem
from ..design.build import Design
from ..design.scaling import Scaling
from ..formula.options import Options
from ..formula.recipe import Recipe


@dataclass(frozen=True)
class Task:
    """A problem, the options, and the roles of its columns.

    Parameters
    ----------
    group, weight
        Each column's penalty group (-1 for none), and each group's multiplier of lambda.
    owner
        The column that each one is screened and reported with.
    screens
        For each screened term, how many to keep of which (start, stop) spans of columns.
    alternatives
        For each ``df=auto`` term, the spans of which one is kept.
    precedence
        All columns, those first that are kept when some are aliased.
    """

    problem: Problem
    options: Options
    scaling: Scaling
    group: Ints
    weight: Floats
    owner: Ints
    screens: list[tuple[int | bool, Ints]]
    alternatives: list[list[slice]]
    precedence: Ints

    @property
    def backend(self) -> Backend:
        """The user's choice of backend."""
        return Backend(self.options.backend, self.options.solver)

    @property
    def penalized(self) -> Mask:
        """Mark the columns that are in a group."""
        return self.group >= 0

    @property
    def candidates(self) -> int:
        """The number of penalized linear columns, before any screening."""
        return int((self.penalized & (self.owner == np.arange(len(self.owner)))).sum())

    @property
    def loss_unit(self) -> float:
        """The size, in the data's units, of one unit of the problem's objective."""
        return float(self.scaling.y_scale ** (2 if self.problem.squared else 1))

    @property
    def units(self) -> list[list[int]]:
        """The sets of taus that are solved together and share one lambda."""
        every = list(range(len(self.problem.taus)))
        return [every] if self.options.group or self.problem.couples_taus else [[t] for t in every]

    def on(self, problem: Problem) -> Task:
        """Return the task for the same columns under other weights or quantiles."""
        return replace(self, problem=problem)


def make_task(design: Design, recipe: Recipe) -> Task:
    """Group the columns, and gather the constraints."""
    options, blueprint = recipe.options, design.blueprint
    m = design.x.shape[1]
    group = np.full(m, -1)
    weights: list[float] = []
    for block in design.blocks:
        if block.source.weight > 0 and len(block.spans):
            labels = len(weights) + np.arange(len(block.spans))
            span = slice(block.spans[0, 0], block.spans[-1, 1])
            group[span] = np.repeat(labels, block.spans[:, 1] - block.spans[:, 0])
            weights += [block.source.weight] * len(labels)
    # In x + s(x) it is x that goes, so that the curve shows the whole effect.
    rank = np.full(m, 2)
    rank[: blueprint.has_intercept] = 0
    shape_rows = []
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        rank[span] = 3 if curve.penalized or curve.by else 1
        if curve.penalized and group[curve.source] >= 0:
            group[span] = len(weights)
            weights.append(weights[group[curve.source]])
        if curve.shape:
            rows = curve.shape_rows() / design.scaling.scale[span]
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            shape_rows.append(np.pad(rows, ((0, 0), (span.start, m - span.stop))))
    shape = np.vstack(shape_rows) if shape_rows else np.empty((0, m))
    restriction = None
    if recipe.code.constraints is not None:
        from .constraints import restrict

        restriction = restrict(recipe.code.constraints, design, options)
    problem = Problem(
        design.x,
        design.y,
        design.w,
        options.tau,
        squared=options.squared,
        noncrossing=options.noncrossing and len(options.tau) > 1,
        shape=shape if len(shape) else None,
        restriction=restriction,
    )
    return Task(
        problem,
        options,
        design.scaling,
        group,
        np.array(weights, dtype=float),
        blueprint.owner,
        [(b.source.screen, b.spans) for b in design.blocks if b.source.screen and len(b.spans)],
        [[blueprint.spans[at] for at in curves] for curves in design.alternatives],
        np.argsort(rank, kind="stable"),
    )
