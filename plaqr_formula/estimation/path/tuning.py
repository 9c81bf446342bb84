"""The whole procedure on arrays: prepare, lay the grid, trace the path, choose lambda."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core.penalties import Penalty
from ...core.problem import Floats, Ints, Mask
from ...parallel import Runner, Tick
from ..criteria import choose
from ..prepare import Prepared, prepare
from ..task import Task
from .crossval import cross_validate
from .grid import Reach, lay_grid, scout
from .scoring import size_limit
from .walk import UNFITTED, Trace, trace


@dataclass(frozen=True)
class Tuned:
    """A path, and each tau's choice on it. ``coefs[tau]`` ends where that tau stopped."""

    prepared: Prepared
    lams: Floats
    coefs: list[list[tuple[Ints, Floats]]]
    stats: dict[str, Any]
    chosen: Ints
    at_dense_end: Mask

    def best(self) -> Floats:
        """Return the standardized (tau, column) coefficients at the chosen lambdas."""
        coef = np.zeros(self.prepared.kept.shape)
        for t, at in enumerate(self.chosen):
            columns, values = self.coefs[t][at]
            coef[t, columns] = values
        return coef


def tune(task: Task, folds: Ints | None, runner: Runner) -> Tuned:
    """Fit a task. ``folds`` labels the rows if lambda is chosen by cross-validation."""
    options, units, taus = task.options, task.units, task.problem.taus
    prepared = prepare(task, runner)
    parts = [
        (task.on(task.problem.at(*(taus[t] for t in unit))), prepared.penalty.rows(unit))
        for unit in units
    ]
    if options.lam is None:
        reaches = runner.map(_scout, parts, "Laying the grid", 12)
        lams = lay_grid(reaches, options.nlam, task.problem.n)
    else:
        reaches, lams = [Reach(0, 0, False, None)] * len(units), np.array(options.lam)
    limit, starts = size_limit(task), [reach.start for reach in reaches]
    jobs = list(zip(parts, reaches, strict=True))
    traces = runner.map(partial(_trace, lams), jobs, "Fitting", len(lams))
    lengths = [len(part.coefs) for part in traces]
    stats = _gather(traces, units, (len(taus), len(lams)))
    held = None if folds is None else cross_validate(task, folds, lams, lengths, starts, runner)
    if held is not None:
        stats["criterion"] = held.mean()
        stats["criterion_se"] = np.array([held.error([t]) for t in range(len(taus))])
    chosen, dense = np.zeros(len(taus), dtype=np.int64), np.zeros(len(taus), dtype=bool)
    for unit, length, reach in zip(units, lengths, reaches, strict=True):
        error = held.error(unit) if held is not None and options.select == "cv1se" else None
        at = choose(stats["criterion"][unit].sum(axis=0), error, relative=held is not None)
        sizes = stats["n_selected"][unit].max(axis=0)
        near_end = at == length - 1 or sizes[at] >= 0.9 * limit
        could_grow = reach.cut or length < len(lams)
        if options.lam is not None and len(lams) > 1 and lams[-1] > 0:
            could_grow = (stats["df"][unit, at] < prepared.penalty.admitted[unit].sum(axis=1)).any()
        chosen[unit], dense[unit] = at, near_end and could_grow
    coefs = [
        [cell[position] for cell in part.coefs]
        for part, unit in zip(traces, units, strict=True)
        for position in range(len(unit))
    ]
    return Tuned(prepared, lams, coefs, stats, chosen, dense)


def _scout(part: tuple[Task, Penalty], tick: Tick) -> Reach:
    return scout(*part, tick)


def _trace(lams: Floats, job: tuple[tuple[Task, Penalty], Reach], tick: Tick) -> Trace:
    (task, penalty), reach = job
    return trace(task, penalty, lams, reach.start, tick)


def _gather(traces: list[Trace], units: list[list[int]], shape: tuple[int, int]) -> dict[str, Any]:
    stats = {}
    for name, blank in UNFITTED.items():
        values = np.full(shape, blank, dtype=object if isinstance(blank, str) else None)
        for part, unit in zip(traces, units, strict=True):
            values[unit, : len(part.coefs)] = np.array(part.stats[name], dtype=values.dtype).T
        stats[name] = values.astype(str) if isinstance(blank, str) else values
    return stats
