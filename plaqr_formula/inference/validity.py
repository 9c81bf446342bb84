"""Decide which coefficients have a valid standard error, and say why the others have none."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.columns import Columns
from ..core.problem import Problem
from ..core.scale import FEWEST_BEYOND, hall_sheather, rows_beyond
from ..core.tolerances import ROUNDING
from ..errors import count, listing
from ..estimation.evidence.calibration import Dependence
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
        The (direction, column) changes of the coefficients that the method found no density for.
    """
    (tau,), n, method = problem.loss.as_check_loss().taus, len(problem.y), how.name
    # A coefficient is pinned if the fitted values in the point mass fix it entirely. It lacks a
    # density if any part of it lies in an undetermined direction.
    fixed = problem.x.take(rows=in_mass) if len(in_mass) else undetermined[:0]
    pinned = _share_within(estimands.maps, fixed) > 1 - ROUNDING
    no_density = _share_within(estimands.maps, undetermined) > 1e-12
    causes = _too_little_data(problem, estimands, rows)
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
    if not hopeless.all() and (thin := _thin_tail(problem, residual, rows, method)):
        doubts.append(thin)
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


def _thin_tail(
    problem: Problem, residual: Floats, dependence: Dependence, method: str
) -> str | None:
    """Return a warning if the tail is too thin for the errors of a ``method``, or else None.

    ``problem`` is at one tau, ``residual`` is of its fit, and ``dependence`` that of the rows.
    """
    if not problem.loss.fits_quantiles:
        return None
    (tau,), n, size = problem.loss.labels, len(problem.y), column_shares(problem).sum()
    rows, is_far = rows_beyond(tau, n), min(tau, 1 - tau) <= _FAR_TAIL + ROUNDING

    def is_enough(name: str) -> bool:
        per_column, besides = _NEEDED[name]
        return bool(rows >= max(per_column * size + besides * is_far, FEWEST_BEYOND))

    if not is_enough(method):
        other = "method='boot'" if is_enough("boot") else "a smaller model"
        return (
            f"Of {count(n, 'row')}, only about {rows:.1f} lie in the tail beyond tau={tau:g}, too "
            f"few for method={method!r} on a model of this size. So its standard errors are rough, "
            f"and may be far too small. Use a quantile nearer 0.5, more rows, or {other}."
        )
    clusters, unit = dependence.groups, _unit(dependence)
    if (total := int(clusters.max()) + 1) == n:
        return None
    outermost = np.argsort(residual if tau < 0.5 else -residual)[: math.floor(rows)]
    reached = len(np.unique(clusters[outermost]))
    # If most clusters reach the tail, another quantile would do no better.
    if reached >= min(size + _SPARE_CLUSTERS, total / 2):
        return None
    return (
        f"Of {count(total, unit)}, the rows in the tail beyond tau={tau:g} come from only "
        f"{reached}. So the standard errors are rough, and may be far too small. Use a quantile "
        f"nearer 0.5, or more {unit}s."
    )


def _too_little_data(problem: Problem, estimands: Estimands, rows: Dependence) -> dict[str, Mask]:
    """Return a message for each way in which data are too few, with a mask of the coefficients."""
    (tau,), (n, width) = problem.loss.as_check_loss().taus, problem.x.shape
    if n <= (size := round(column_shares(problem).sum())) + 1:
        cause = f"a model of {count(size, 'column')} needs more than {count(n, 'row')}"
        return {f"{cause}. Use a smaller model, for example with max_size": np.ones(width, bool)}
    if (tail := rows_beyond(tau, n)) < 2 and problem.loss.fits_quantiles:
        cause = f"of {count(n, 'row')}, only about {tail:.1f} lie in the tail beyond tau={tau:g}"
        remedy = "Use a quantile nearer 0.5, or more rows"
        return {f"{cause}, too few for a standard error. {remedy}": np.ones(width, bool)}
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
    return {cause: estimands.resting_on(labels, most) for cause, labels, most in checks}


def _unit(rows: Dependence) -> str:
    return "time block" if rows.serial is rows else "cluster"


def _share_within(vectors: Floats, rows: Floats) -> Floats:
    """Return the share of each vector's squared length that lies in the span of some rows."""
    basis = np.linalg.qr(rows.T)[0]
    return np.asarray(((vectors @ basis) ** 2).sum(axis=1) / (vectors**2).sum(axis=1))
