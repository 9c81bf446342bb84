"""The fits that a blend is made of. They share their folds, curves and screening."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backends import Backend
from ...core.arrays import Floats
from ...core.losses import MEAN
from ...core.penalties import PENALTIES, Penalty
from ...core.problem import Problem
from ...errors import PlaqrError
from ...formula.options import PathOptions
from ...parallel import Runner
from ..path.crossval import Folds
from ..path.grid import Part
from ..path.scoring import log_rows
from ..path.tuning import Path, fit_path

# The members are fitted here, whatever the blend's own taus. So a quantile is the same in any
# company, and one set of members gives the whole distribution.
ANCHORS = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Member:
    """One cross-validated fit: a ``penalty`` at one of the `ANCHORS`, or of the mean."""

    penalty: str
    tau: float = 0.5
    is_mean: bool = False

    @property
    def name(self) -> str:
        """What a summary calls it."""
        penalty = "unpenalized" if PENALTIES[self.penalty].is_absent else self.penalty
        return f"{penalty} of the mean" if self.is_mean else f"{penalty} at {self.tau:g}"

    def part(self, problem: Problem, penalty: Penalty) -> Part:
        """Return its problem and penalty, from those that were prepared at the anchors."""
        at, kind = [ANCHORS.index(self.tau)], PENALTIES[self.penalty]
        problem, a, l1_ratio = problem.part(at), kind.default_a or 0.0, float(kind.selects)
        if self.is_mean:
            smoothing = problem.smoothing and problem.smoothing.for_least_squares()
            problem = replace(problem.with_loss(MEAN), smoothing=smoothing)
        return problem, replace(penalty.part(at), kind=kind, a=a, l1_ratio=l1_ratio)


# The ridges suit many small effects, SCAD a few large ones, and the lasso what lies between. The
# fits in the tails see the columns that change only the spread.
_PENALIZED = (
    *(Member(penalty, tau) for tau in (0.5, 0.1, 0.9) for penalty in ("lasso", "scad")),
    Member("ridge"),
    Member("ridge", is_mean=True),
)
_UNPENALIZED = (*(Member("none", tau) for tau in (0.5, 0.1, 0.9)), Member("none", is_mean=True))


def fit_members(
    problem: Problem,
    penalty: Penalty,
    options: PathOptions,
    folds: Folds,
    backend: Backend,
    runner: Runner,
) -> tuple[dict[Member, Path], list[str]]:
    """Return each member's path, and a warning for any that could not be fitted.

    The arguments are as in `fit_path`, at the `ANCHORS`.
    """
    prepared, paths, notes = folds.prepare(runner), {}, []
    has_lambda = bool((penalty.admitted & penalty.penalized).any())
    for member in _PENALIZED if has_lambda else _UNPENALIZED:
        part = member.part(problem, penalty)
        settings = options if has_lambda else replace(options, lam=(0.0,))
        if not part[1].convex:  # its large models take long, and the lasso's predict as well
            settings = replace(settings, room=1 / log_rows(problem.n))
        of_member = Folds(folds.labels, partial(_parts, member, prepared))
        try:
            paths[member] = fit_path(*part, settings, of_member, backend, runner)
        except PlaqrError as error:  # as when a ridge has no room in memory
            if not paths:
                raise
            notes.append(f"The blend does without its {member.name}. {error}")
    return paths, notes


def _parts(member: Member, prepared: list[Part], runner: Runner) -> list[Part]:
    """Return a ``member``'s part of each fold that was ``prepared``, which needs no ``runner``."""
    return [member.part(*fold) for fold in prepared]


def held_out_predictions(problem: Problem, paths: dict[Member, Path]) -> Floats:
    """Return the standardized (row, member) predictions, each from the fold without that row."""
    residuals = [path.held_out[0] for path in paths.values() if path.held_out is not None]
    # A fold can extrapolate wildly to a row that lies apart, which would then decide every weight.
    y, room = problem.y, np.ptp(problem.y)
    return np.clip(y - np.array(residuals), y.min() - room, y.max() + room).T
