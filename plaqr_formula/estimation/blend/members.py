"""The fits that a blend is made of. They share their folds, curves and screening."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backends import Backend
from ...core.arrays import Floats
from ...core.censoring import kaplan_meier
from ...core.losses import MEAN
from ...core.penalties import PENALTIES, Penalty
from ...core.plan import Plan
from ...core.problem import Problem
from ...core.tolerances import TINY
from ...errors import PlaqrError
from ...formula.options import PathOptions
from ...parallel import Runner, Tick
from ..path.crossval import Folds
from ..path.grid import Part
from ..path.scoring import gross_rows, log_rows, size_limit
from ..path.tuning import Path, fit_path, runner_for_paths
from ..splits import Split

_SCAD_LAMBDAS, _RIDGE_LAMBDAS = 12, 25


@dataclass(frozen=True)
class Member:
    """One cross-validated fit: a ``penalty`` at an anchor, or of the mean."""

    penalty: str
    tau: float
    is_mean: bool = False

    @property
    def name(self) -> str:
        """What a summary calls it."""
        penalty = "unpenalized" if PENALTIES[self.penalty].is_absent else self.penalty
        return f"{penalty} of the mean" if self.is_mean else f"{penalty} at {self.tau:g}"

    @property
    def is_essential(self) -> bool:
        """Whether it is the first fit at its anchor. A blend can do without any other."""
        return self.penalty in ("lasso", "none") and not self.is_mean

    def response(self, problem: Problem) -> Floats:
        """Return what it is fitted to. A mean needs a value for each censored row."""
        y = _capped_response(problem)
        return y + _expected_excess(problem) if self.is_mean else y

    def part(self, problem: Problem, penalty: Penalty) -> Part:
        """Return its problem and penalty, from those that were prepared at the anchors."""
        at, kind = [problem.loss.labels.index(self.tau)], PENALTIES[self.penalty]
        problem, a, l1_ratio = problem.part(at), kind.default_a or 0.0, float(kind.selects)
        problem = replace(problem, y=self.response(problem))
        if self.is_mean:
            smoothing = problem.smoothing and problem.smoothing.for_least_squares()
            problem = replace(replace(problem, censoring=None).with_loss(MEAN), smoothing=smoothing)
        return problem, replace(penalty.part(at), kind=kind, a=a, l1_ratio=l1_ratio)


def _capped_response(problem: Problem) -> Floats:
    """Return the response with any gross outlier, which would ruin a mean, at the others' edge."""
    usual = problem.y[~gross_rows(problem)]
    return np.clip(problem.y, usual.min(), usual.max())


def _expected_excess(problem: Problem) -> Floats | float:
    """Return how far each response is expected to lie past its record (Buckley and James 1979)."""
    if (censoring := problem.censoring) is None:
        return 0.0
    usual = censoring.residual[~gross_rows(problem)]
    residual = np.clip(censoring.residual, usual.min(), usual.max())
    values, cdf, at = kaplan_meier(residual, censoring.is_censored, problem.w)
    area = np.cumsum(((1 - cdf) * np.diff(values, append=values[-1]))[::-1])[::-1]
    return np.asarray(
        censoring.sign * censoring.is_censored * (area / np.maximum(1 - cdf, TINY))[at]
    )


def fit_members(
    problem: Problem,
    penalty: Penalty,
    options: PathOptions,
    folds: Folds,
    backend: Backend,
    runner: Runner,
) -> tuple[dict[Member, Path], list[str]]:
    """Return each member's path, and a warning for any that could not be fitted.

    The arguments are as in `fit_path`, at the anchors.
    """
    prepared = folds.prepare(runner)
    members = _members_of(penalty, options.plan, problem.loss.labels)
    runner = runner_for_paths(runner, problem, len(members), len(prepared))
    task = partial(_fit_in_turn, (problem, penalty), prepared, folds.splits, options, backend)
    found = runner.map(task, members, "Blending")
    paths = {member: path for part, _ in found for member, path in part.items()}
    return paths, [note for _, notes in found for note in notes]


def _fit_in_turn(
    whole: Part,
    prepared: list[Part],
    splits: list[Split],
    options: PathOptions,
    backend: Backend,
    members: list[Member],
    tick: Tick,
) -> tuple[dict[Member, Path], list[str]]:
    """Do what `fit_members` does for some ``members``, on the ``whole`` and ``prepared`` folds."""
    paths: dict[Member, Path] = {}
    for member in members:
        part = member.part(*whole)
        folds = Folds(splits, partial(_parts, member, part[0].y, prepared))
        settings = _settings(member, part, options, paths)
        try:
            paths[member] = fit_path(*part, settings, folds, backend, Runner(nested=tick))
        except PlaqrError as error:  # as when a ridge has no room in memory
            if member.is_essential:
                raise
            return paths, [f"The blend does without its {member.name}. {error}"]
    return paths, []


def _members_of(penalty: Penalty, plan: Plan, anchors: list[float]) -> list[list[Member]]:
    """List the members for the columns that a ``penalty`` admits, in runs that need no other."""
    middle = anchors[1]
    if not (penalty.admitted & penalty.penalized).any():
        return [*([Member("none", tau)] for tau in anchors), [Member("none", middle, True)]]
    # The ridges suit many small effects, SCAD a few large ones, and the lasso what lies between.
    # The fits in the tails see the columns that change only the spread.
    sparse = [[Member("lasso", tau), Member("scad", tau)] for tau in anchors]
    robust = [] if plan.short_grid else [[Member("ridge", middle)]]  # slow on many rows
    return [*sparse, *robust, [Member("ridge", middle, True)]]


def _settings(
    member: Member, part: Part, options: PathOptions, paths: dict[Member, Path]
) -> PathOptions:
    """Return the ``options`` for a ``member``'s ``part``, given the ``paths`` so far.

    Only the lasso has the full grid. The others are dearer, and their loss is flat near its least.
    """
    problem, penalty = part
    if penalty.kind.is_absent:
        return replace(options, lam=(0.0,))
    if not penalty.kind.selects:
        return replace(options, nlam=min(options.nlam, _RIDGE_LAMBDAS))
    if (lasso := paths.get(Member("lasso", member.tau))) is None:
        return options
    # SCAD shrinks less, so its best lambda is above the lasso's, and its best model is small.
    at = np.unique(np.linspace(0, lasso.chosen[0], _SCAD_LAMBDAS).round().astype(int))
    limit = size_limit(problem.n, penalty, options) / log_rows(problem.n)
    max_size = None if np.isinf(limit) else math.ceil(limit)
    return replace(options, lam=tuple(lasso.lams[at].tolist()), max_size=max_size)


def _parts(member: Member, y: Floats, prepared: list[Part], runner: Runner) -> list[Part]:
    """Return a ``member``'s part of each fold that was ``prepared``, which needs no ``runner``.

    A fold imputes its own training rows, and is tested on the member's response ``y``.
    """
    parts = [member.part(*fold) for fold in prepared]
    return [(replace(own, y=np.where(own.w > 0, own.y, y)), penalty) for own, penalty in parts]


def held_out_predictions(problem: Problem, paths: dict[Member, Path]) -> Floats:
    """Return the standardized (row, member) predictions, each from the fold that tests the row.

    A row that no fold tests has NaN.
    """
    found = [
        m.response(problem) - p.held_out[0] for m, p in paths.items() if p.held_out is not None
    ]
    # A fold can extrapolate wildly to a row that lies apart, which would then decide every weight.
    y = _capped_response(problem)
    return np.clip(found, y.min() - np.ptp(y), y.max() + np.ptp(y)).T
