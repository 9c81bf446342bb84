"""Refuse a path that has no room in memory, before any of it is fitted.

Each count of copies is the least that any engine holds, so nothing is refused that could be fitted.
"""

from __future__ import annotations

from ...backends import Backend
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...core.smoothing import smoothed_columns
from ...formula.options import PathOptions
from ...limits import check_memory
from ...parallel import Runner
from .scoring import Stop, may_end_early


def check_solves(problem: Problem, penalty: Penalty, backend: Backend) -> None:
    """Check what it takes a ``backend`` to solve a ``problem`` once under a ``penalty``."""
    taus, n = len(problem.loss), len(problem.y)
    if problem.noncrossing:
        remedy = "Use fewer taus, or leave out noncrossing=true and sort each row's predictions."
        # There is a block of rows for each tau and each pair of neighbours, with 8 numbers a row.
        check_memory("The non-crossing fit (tau x row)", taus, n, remedy, 8 * (2 - 1 / taus))
        if backend.is_automatic:  # the simplex inverts a block of all that is nonzero
            is_free = ~penalty.penalized | penalty.kind.is_absent
            is_free &= ~smoothed_columns(problem.smoothing, len(is_free))
            size = int((penalty.admitted & is_free).sum())
            check_memory("The non-crossing fit (coefficient x coefficient)", size, size, remedy)
    remedy = "Use fewer taus, or fit a few at a time."
    check_memory("The residuals (tau x row)", taus, n, remedy, 3)


def check_folds(folds: int, sets: int, n: int, runner: Runner) -> None:
    """Check so many ``folds`` of n rows, for each of so many ``sets`` of taus."""
    # A fold has two sets of weights, and a solver's arrays unless the ``runner`` keeps those apart.
    copies = sets * (5 if runner.shares_memory else 2)
    remedy = "Use fewer folds or taus, or a criterion such as select=bic."
    check_memory("Cross-validation (fold x row)", folds, n, remedy, copies)


def check_grid(problem: Problem, penalty: Penalty, options: PathOptions, folds: int) -> None:
    """Check what is kept for each lambda that the ``options`` ask for, with ``folds``, or 0."""
    copies = 12  # the statistics
    if not _may_stop(problem, penalty, options):
        # Each fit is a few small arrays. A ridge's coefficients are all nonzero, and are held with
        # their positions in two kinds of units.
        copies = 60 if penalty.kind.selects else 60 + 4 * int(penalty.admitted.sum(axis=1).min())
    lams = options.nlam if options.lam is None else len(options.lam)
    remedy = "Use fewer lambdas, as nlam= sets, or fewer taus."
    check_memory("The path (tau x lambda)", len(problem.loss), lams, remedy, copies + folds)


def check_held_out(problem: Problem, penalty: Penalty, options: PathOptions, rows: int) -> None:
    """Check the residuals that the folds keep for so many ``rows``, at each tau and lambda."""
    lams = options.nlam if options.lam is None else len(options.lam)
    fits = len(problem.loss) * (1 if _may_stop(problem, penalty, options) else lams)
    remedy = "Use fewer lambdas, as nlam= sets, or fewer taus, or a criterion such as select=bic."
    check_memory("The held-out residuals (fit x row)", fits, rows, remedy)


def _may_stop(problem: Problem, penalty: Penalty, options: PathOptions) -> bool:
    return Stop(problem, penalty, options).possible or may_end_early(penalty, options)
