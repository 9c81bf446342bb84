"""Decide which coefficients have a valid standard error, and say why the others have none."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..backends import has_run_away
from ..core.arrays import Floats, Ints, Mask
from ..core.columns import Columns, DenseColumns
from ..core.problem import Problem
from ..core.scale import FEWEST_BEYOND, hall_sheather, rows_beyond
from ..core.tolerances import RANK_TOLERANCE, ROUNDING, ZERO_RESIDUAL
from ..errors import count, listing
from ..estimation.evidence.calibration import Dependence
from ..estimation.follow_up import open_directions
from ..estimation.record import Record
from .few_rows import FEW_CLUSTERS, FewRows, too_few_rows
from .method import Method
from .penalized import column_shares

# The rows that each method needs beyond tau: for each column, and besides in a far tail. They
# rest on the coverage that examples/thin_tails.py measures. A quantile fit passes through as many
# rows as it has columns, and in a far tail the kernel finds little else.
_NEEDED = {"boot": (1, 5), "nid": (2, 5), "ker": (1, 25)}
_FAR_TAIL = 0.05
_SPARE_CLUSTERS = 10  # in the tail, besides one for each column
# Shares of a bootstrap's draws. Past the first, a 95% interval of their percentiles has no end.
_FEW_LOST, _MOST_LOST = 0.025, 0.25

_RAN_AWAY = "the events are too few to hold the fit, which runs beyond the data in"
_NO_DENSITY = (
    "the quantile lies in a point mass, where the fit is exact or the response has so many ties "
    "that its quantile never moves. Such data have no density there. Use another quantile"
)
_NOT_FOUND = (
    "method={!r} finds no density, since too few rows lie near the quantile or the response has "
    "too many ties. Use a tau nearer 0.5, a smaller model, or method='boot'"
)
_ROUGH = (
    "{} rests on too few rows near tau={:g} for method={!r} to estimate a density, so its error "
    "may be far too small. Use method='boot'."
)


@dataclass(frozen=True)
class Estimands:
    """The coefficients that a user sees, as combinations of those of a standardized problem.

    Attributes
    ----------
    labels
        Their names.
    maps
        Over (coefficient, column): the weights of each combination.
    linear, asked
        Mark those that do not belong to a curve, and those that the user will be shown.
    x
        The problem's columns.
    """

    labels: list[str]
    maps: Floats
    linear: Mask
    asked: Mask
    x: Columns

    @cached_property
    def _few_rows(self) -> FewRows:
        linear = np.flatnonzero(self.linear)
        return FewRows(self.x.part(linear), self.maps[np.ix_(linear, linear)])

    def resting_on(self, clusters: Ints, few: int) -> Mask:
        """Mark the linear ones that ``few`` of the rows' ``clusters``, or fewer, determine.

        Curves are left out: each B-spline covers few rows, but no one reads its coefficient.
        """
        marks = np.zeros(len(self.labels), dtype=bool)
        if self.linear.any():
            marks[self.linear] = self._few_rows.determined_by(clusters, few)
        return marks

    def resting_on_events(self, is_event: Mask, few: int) -> Mask:
        """Mark the linear ones that ``few`` of the rows marked as events, or fewer, determine."""
        if not self.linear.any():
            return self.linear
        linear, events = np.flatnonzero(self.linear), np.flatnonzero(is_event)
        x = self.x.take(linear, events)
        # A faint row for each direction that no event moves makes the columns of full rank.
        x = np.vstack([x, 1e-2 * linalg.null_space(x.T @ x, RANK_TOLERANCE).T])
        among, marks = (
            FewRows(DenseColumns(x), self.maps[np.ix_(linear, linear)]),
            self.linear.copy(),
        )
        marks[linear] = among.determined_by(np.arange(len(x)), few)
        return marks

    def named(self, marks: Mask) -> str:
        """List the marked ones for a message."""
        return listing([self.labels[at] for at in np.flatnonzero(marks)])


@dataclass(frozen=True)
class Verdict:
    """The judgement on the standard errors at one tau.

    Attributes
    ----------
    invalid
        Marks the coefficients that have no valid standard error.
    omissions
        A message for each cause of that, which names the coefficients.
    doubts
        Warnings about standard errors that are given, but may be too small.
    """

    invalid: Mask
    omissions: list[str]
    doubts: list[str]


@dataclass(frozen=True)
class _Tail:
    """The thinner side of a fit at one tau.

    Attributes
    ----------
    size, rows
        How many rows it should hold, and which those are. Under censoring only events count.
    words, remedy
        That in a message, and how to find more.
    """

    size: float
    rows: Ints
    words: str
    remedy: str = "Use a quantile nearer 0.5"

    @classmethod
    def of(cls, problem: Problem, residual: Floats) -> _Tail:
        (tau,), n = problem.loss.as_check_loss().taus, len(residual)
        size, outward = rows_beyond(tau, n), residual if tau < 0.5 else -residual
        words = f"{{}}, only about {{:.1f}} lie in the tail beyond tau={tau:g}".format
        if (censoring := problem.censoring) is None:
            return cls(size, np.argsort(outward)[: math.floor(size)], words(count(n, "row"), size))
        events = np.flatnonzero(~censoring.is_censored)
        # An event that the fit passes through counts half on each side.
        on_fit = np.abs(residual[events]) < ZERO_RESIDUAL
        above = np.where(on_fit, 0.5, residual[events] > 0).sum()
        side = 1 if above < len(events) / 2 else -1
        size = min(above, len(events) - above, size)
        rows = events[np.argsort(-side * residual[events])[: math.floor(size)]]
        remedy = f"Use a {'lower' if side > 0 else 'higher'} quantile"
        return cls(size, rows, words(count(len(events), "event"), size), remedy)


def judge(
    problem: Problem,
    estimands: Estimands,
    rows: Dependence,
    how: Method,
    residual: Floats,
    zero: Mask,
    in_mass: Ints,
    undetermined: Floats,
) -> Verdict:
    """Judge the standard errors of an unpenalized fit at one tau.

    Parameters
    ----------
    problem, estimands
        The standardized problem, and the coefficients that the user sees.
    rows, how
        How the rows depend on one another, and the method that estimated the errors.
    residual, zero
        The fit's residuals, and a mask of the coefficients whose error came out as zero.
    in_mass
        Rows that lie in a point mass.
    undetermined
        The (direction, column) changes of the coefficients that the method found no density for,
        or those of the bootstrap's draws that ran beyond the data.
    """
    (tau,), n, method = problem.loss.as_check_loss().taus, len(problem.y), how.name
    if is_beyond(problem, residual):
        loose = _share_within(estimands.maps, open_directions(problem, residual).T) > ROUNDING
        message = (
            f"There is no estimate at tau={tau:g} without a penalty: too few events hold "
            f"{estimands.named(loose) if loose.any() else 'the fit'}. Use a smaller model, or a "
            "quantile further from the censored side."
        )
        return Verdict(np.ones(len(zero), dtype=bool), [message], [])
    # A coefficient is pinned if the fitted values in the point mass fix it entirely. It lacks a
    # density if any part of it lies in an undetermined direction.
    fixed = problem.x.take(rows=in_mass) if len(in_mass) else undetermined[:0]
    pinned = _share_within(estimands.maps, fixed) > 1 - ROUNDING
    lost = np.zeros(len(zero))
    if problem.censoring is not None:
        lost, undetermined = _share_lost(estimands.maps, undetermined, how.draws), undetermined[:0]
    no_density = _share_within(estimands.maps, undetermined) > 1e-12
    tail = _Tail.of(problem, residual)
    causes = _too_little_data(problem, estimands, rows, tail)
    if problem.censoring is not None:
        causes[f"{_RAN_AWAY} too many draws. {tail.remedy}, or a smaller model"] = lost > _MOST_LOST
    causes[_NO_DENSITY] = pinned | (zero & ~no_density)
    # No other method would do better for the causes so far, so none is suggested for them.
    hopeless = np.logical_or.reduce([~estimands.asked, *causes.values()])
    causes[_NOT_FOUND.format(method)] = no_density
    invalid, omissions, doubts = np.zeros(len(zero), dtype=bool), [], []
    where = f" at tau={tau:g}" if problem.loss.fits_quantiles else ""
    # Each coefficient is reported once, under the first cause that applies to it.
    for cause, marked in causes.items():
        if (new := marked & ~invalid & estimands.asked).any():
            which = "No coefficient has a" if new.all() else f"{estimands.named(new)} has no"
            omissions.append(f"{which} valid interval{where}: {cause}.")
        invalid |= marked
    if not hopeless.all() and (thin := _thin_tail(problem, tail, rows, method)):
        doubts.append(thin)
    if (shaky := (lost > _FEW_LOST) & ~hopeless).any():
        doubts.append(
            f"For {estimands.named(shaky)}{where}, {_RAN_AWAY} up to {lost[shaky].max():.0%} of "
            f"the draws. So the intervals are rough, and may be open on one side. {tail.remedy}, "
            "or a smaller model."
        )
    if len(in_mass) and method in ("nid", "ker") and not invalid[estimands.asked].all():
        doubts.append(
            f"The ties of the point mass{where} distort the densities of method={method!r}, so the "
            "errors that it does give may be far too small. Use method='boot'."
        )
    if (method == "nid" or (method == "ker" and how.may_fall_back)) and not hopeless.all():
        # A group of this size expects just under 5 rows between the quantiles that "nid" compares.
        few = int(5 / (2 * hall_sheather(tau, n)))
        rough = no_density | estimands.resting_on(np.arange(n), few)
        if (rough & ~hopeless).any():
            doubts.append(_ROUGH.format(estimands.named(rough & ~hopeless), tau, method))
    return Verdict(invalid, omissions, doubts)


def judge_levels(record: Record, problem: Problem, estimands: Estimands) -> Verdict:
    """Find the effects that rest on a level's curve where that level has no rows.

    ``problem`` is a refit of ``record``, and ``estimands`` are its coefficients.
    """
    blueprint, linear = record.blueprint, np.flatnonzero(estimands.linear)
    invalid, omissions = np.zeros(len(estimands.labels), dtype=bool), []
    for curve in blueprint.curves:
        if curve.level_names is None or curve.is_centred_by_level:
            continue
        z, dummies = blueprint.curve_input(curve, *record.data("Inference"), record.recipe.code)
        assert dummies is not None
        names = np.array(curve.level_names, dtype=object)
        if len(levels := curve.undetermined_levels(z, dummies)):
            # The open part of a curve can shift its level by any amount.
            shifts = np.linalg.lstsq(problem.x.take(linear), dummies[:, levels])[0]
            maps = estimands.maps[np.ix_(linear, linear)]
            is_moved = np.abs(maps @ shifts).max(axis=1) > 1e-8 * np.abs(maps).max(axis=1)
            marks = np.isin(np.arange(len(invalid)), linear[is_moved])
            invalid |= marks
            omissions.append(
                f"{estimands.named(marks)} has no valid interval: it needs {curve.label} over all "
                f"rows, and the rows of {listing(list(names[levels]))} leave part of their curve "
                "open. Lower df, use smooth=true, or merge levels."
            )
        elif len(levels := curve.remote_levels(z, dummies)):
            omissions.append(
                f"The levels of {curve.label} hardly overlap: most other rows lie beyond those of "
                f"{listing(list(names[levels]))}. So the effect of {curve.by_name} rests on "
                "extrapolation, and its interval may mislead. Fit the range that they share."
            )
    return Verdict(invalid, omissions, [])


def is_beyond(problem: Problem, residual: Floats) -> bool:
    """Whether the events fail to hold a censored fit with these residuals, so that it is none."""
    return problem.censoring is not None and (
        has_run_away(problem, problem.y - residual) or open_directions(problem, residual).size > 0
    )


def _share_lost(maps: Floats, moves: Floats, draws: int) -> Floats:
    """Return for each coefficient the share of the ``draws`` in which it ran beyond the data.

    The ``moves`` are those draws', and ``maps`` is as in `Estimands`.
    """
    if len(moves) > (1 - _MOST_LOST) * draws:  # too few are left to tell of any coefficient
        return np.ones(len(maps))
    # What did not run away moves by a thousandth as much, or less.
    lengths = np.outer(np.linalg.norm(moves, axis=1), np.linalg.norm(maps, axis=1))
    return np.asarray((np.abs(moves @ maps.T) > 0.003 * lengths).sum(axis=0) / draws)


def _thin_tail(problem: Problem, tail: _Tail, dependence: Dependence, method: str) -> str | None:
    """Return a warning if the tail is too thin for the errors of a ``method``, or else None.

    ``problem`` is at one tau, ``tail`` is of its fit, and ``dependence`` that of the rows.
    """
    if not problem.loss.fits_quantiles:
        return None
    (tau,), n, size = problem.loss.labels, len(problem.y), column_shares(problem).sum()
    is_far = min(tau, 1 - tau) <= _FAR_TAIL + ROUNDING

    def is_enough(name: str) -> bool:
        per_column, besides = _NEEDED[name]
        return bool(tail.size >= max(per_column * size + besides * is_far, FEWEST_BEYOND))

    if not is_enough(method):
        other = "method='boot'" if is_enough("boot") else "a smaller model"
        return (
            f"Of {tail.words}, too few for method={method!r} on a model of this size. So its "
            f"standard errors are rough, and may be far too small. {tail.remedy}, more rows, or "
            f"{other}."
        )
    clusters, unit = dependence.groups, _unit(dependence)
    if (total := int(clusters.max()) + 1) == n:
        return None
    reached = len(np.unique(clusters[tail.rows]))
    # If most clusters reach the tail, another quantile would do no better.
    if reached >= min(size + _SPARE_CLUSTERS, total / 2):
        return None
    return (
        f"Of {count(total, unit)}, the rows in the tail beyond tau={tau:g} come from only "
        f"{reached}. So the standard errors are rough, and may be far too small. {tail.remedy}, "
        f"or more {unit}s."
    )


def _too_little_data(
    problem: Problem, estimands: Estimands, rows: Dependence, tail: _Tail
) -> dict[str, Mask]:
    """Return a message for each way in which data are too few, with a mask of the coefficients."""
    (tau,), (n, width) = problem.loss.as_check_loss().taus, problem.x.shape
    if n <= (size := round(column_shares(problem).sum())) + 1:
        cause = f"a model of {count(size, 'column')} needs more than {count(n, 'row')}"
        return {f"{cause}. Use a smaller model, for example with max_size": np.ones(width, bool)}
    if tail.size < 2 and problem.loss.fits_quantiles:
        cause = f"of {tail.words}, too few for a standard error. {tail.remedy}, or more rows"
        return {cause: np.ones(width, bool)}
    checks = []
    if rows.groups.max() + 1 < n:
        cause = (
            f"it rests on one {_unit(rows)}, or on at most {FEW_CLUSTERS}, whose error cannot be"
        )
        checks.append(
            (f"{cause} seen. Other effects keep their intervals", rows.groups, FEW_CLUSTERS)
        )
    few = too_few_rows(tau)
    cause = f"it rests on {few} rows or fewer, as the effect of a rare level does"
    checks.append((f"{cause}. Merge rare levels, or add rows", np.arange(n), few))
    causes = {cause: estimands.resting_on(labels, most) for cause, labels, most in checks}
    if problem.censoring is not None:
        few = too_few_rows(0.5)  # the events may all lie near the quantile, wherever that is
        cause = f"it rests on {few} events or fewer. Merge rare levels, or add rows"
        causes[cause] = estimands.resting_on_events(~problem.censoring.is_censored, few)
    return causes


def _unit(rows: Dependence) -> str:
    return "time block" if rows.serial is rows else "cluster"


def _share_within(vectors: Floats, rows: Floats) -> Floats:
    """Return the share of each vector's squared length that lies in the span of some rows."""
    basis = np.linalg.qr(rows.T)[0]
    return np.asarray(((vectors @ basis) ** 2).sum(axis=1) / (vectors**2).sum(axis=1))
