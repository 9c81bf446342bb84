"""What is refused or warned of before a fit, and what is warned of after it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.censoring import kaplan_meier
from ..core.penalties import Penalty
from ..core.problem import BEYOND, Problem
from ..core.smoothing import smoothed_columns
from ..core.tolerances import ROUNDING, ZERO_RESIDUAL
from ..design.build import Design
from ..design.curves import Surface
from ..errors import PlaqrError, count, listing
from ..formula.options import Options, PathOptions
from .follow_up import open_columns, with_first_chances
from .path.scoring import gross_rows, size_limit
from .path.tuning import Path
from .point_mass import rows_in_mass, tied_rows
from .prepare import Preparation
from .record import Record
from .screening import number_kept


def checked(design: Design, options: Options) -> Design:
    """Refuse a design that cannot be fitted. Return one that can, with warnings in its notes."""
    if options.solver is not None:
        from ..backends.cvxpy.run import check_solver

        check_solver(options.solver)
    problem, has_penalty = design.problem, not options.penalty_kind.is_absent
    n, notes = len(problem.y), list(design.notes)
    if options.penalty_kind.is_blend and not design.blueprint.has_intercept:
        raise PlaqrError(
            "A blend places each quantile by its intercept. Remove the '- 1' or the '0 +'."
        )
    if (free := _count_unpenalized(design, has_penalty)) > n:
        raise PlaqrError(
            f"The model has {free:,} unpenalized columns but only {count(n, 'row')}. Put columns "
            "in lin() under a penalty, lower df, or add rows."
        )
    quantiles = problem.loss.labels if problem.loss.fits_quantiles else []
    if thin := [str(tau) for tau in quantiles if _seen_beyond(problem, tau) < 5 - ROUNDING]:
        seen, centre = count(n, "row"), "0.5"
        if problem.censoring is not None:
            seen, centre = (
                count(int((~problem.censoring.is_censored).sum()), "event"),
                "the middle of them",
            )
        notes.append(
            f"With {seen}, fewer than 5 lie beyond tau={', '.join(thin)}, so the "
            f"estimates there rest on very little. Use a quantile nearer {centre}, or more rows."
        )
    if design.clusters is not None and (clusters := int(design.clusters.max()) + 1) < 10:
        notes.append(
            f"With only {count(clusters, 'cluster')}, tests can find little and intervals are "
            "rough. If these groups differ only in level, put them in the formula as a factor "
            "and leave out cluster=."
        )
    across_taus = options.group == "l2" and len(problem.loss) > 1
    if options.penalty_kind.is_sparse_group and not (options.has_groups or across_taus):
        notes.append(
            f"penalty={options.penalty} has no groups to act on here, so it is the lasso. Give "
            "lin() its groups=, or fit several taus under group=l2."
        )
    if has_penalty and (gross := int(gross_rows(problem).sum())):
        notes.append(
            f"The response is extremely far out in {count(gross, 'row')}; check those values. "
            "They are fitted as they are, but their loss is capped when lambda is chosen."
        )
    if design.blueprint.smooths and not _can_fit_a_level(design):
        notes.append(
            "The model has no intercept, and s() is centred, so nothing fits the level of the "
            "response. Unless that is meant, remove the '- 1' or the '0 +'."
        )
    return with_first_chances(replace(design, notes=notes), options)


def _seen_beyond(problem: Problem, tau: float) -> float:
    """Count the uncensored responses on the thinner side of the quantile of all rows."""
    if (censoring := problem.censoring) is None:
        return len(problem.y) * min(tau, 1 - tau)
    _, cdf, at = kaplan_meier(censoring.sign * problem.y, censoring.is_censored, problem.w)
    events, place = at[~censoring.is_censored], np.searchsorted(cdf, censoring.mirrored(tau))
    return int(min((events <= place).sum(), (events >= place).sum()))


def _can_fit_a_level(design: Design) -> bool:
    """Whether there is an intercept, or unpenalized features that add up to one."""
    if design.blueprint.has_intercept:
        return True
    x = design.problem.x.take(np.flatnonzero(~design.roles.penalized))
    return bool(np.abs(x @ np.linalg.lstsq(x, np.ones(len(x)))[0] - 1).max() < 1e-6)


def _count_unpenalized(design: Design, has_penalty: bool) -> int:
    """Count the columns that every fit holds, after screening and with the smallest splines."""
    roles = design.roles
    free = ~roles.penalized if has_penalty else np.ones(len(roles.group), dtype=bool)
    for span, roughness in design.blueprint.rough_spans:
        free[span] &= ~roughness.weights.any(axis=0)
    number = int(free.sum())
    number -= sum(span.stop - span.start for spans in roles.alternatives for span in spans[1:])
    for keep, spans in roles.screens:
        if free[spans[0, 0]]:
            number -= max(len(spans) - number_kept(keep, len(design.rows)), 0)
    return number


def notes_on_fit(
    design: Design, options: Options, penalty: Penalty, prepared: Preparation, path: Path
) -> list[str]:
    """Return the warnings about a finished fit, given the result of each of its steps."""
    notes = [
        _aliasing(design, prepared),
        *_open_curves(design, prepared),
        _dense_end(design, options.path, penalty, path),
        _point_masses(design, penalty, path),
        None if options.penalty_kind.is_blend else _without_events(design, penalty, path),
        _unsettled(path),
        _other_solvers(options.solver, path),
    ]
    return [note for note in notes if note is not None]


def _aliasing(design: Design, prepared: Preparation) -> str | None:
    blueprint, marks = design.blueprint, np.array(prepared.aliased.any(axis=0))
    marks[design.added] = False  # the formula's own terms give those levels their effect
    for curve, span in zip(blueprint.curves, blueprint.spans, strict=True):
        if not (by_level := marks[span].reshape(-1, curve.df)).any():
            continue
        # A surface shares its lines with the curves of its variables, as it should. So does a
        # curve that adds to another share the part that is common to its levels.
        is_shared = isinstance(curve, Surface) and by_level.sum() < 3 * len(by_level)
        if is_shared or (blueprint.is_a_difference(curve) and not by_level.any(axis=1).all()):
            by_level[:] = False
        by_level[curve.undetermined_levels(*design.values_of(curve))] = False  # these have a note
    aliased = [blueprint.labels[j] for j in np.flatnonzero(marks)]
    if not aliased:
        return None
    return (
        f"{listing(aliased, 10)} is aliased: constant, or a combination of other unpenalized "
        "terms. Its coefficient is held at zero and the fit is that of the model without it. "
        "Remove the redundant term."
    )


def _open_curves(design: Design, prepared: Preparation) -> Iterator[str]:
    """Warn where a level's curve is not fixed over all rows, as the level's effect needs."""
    for curve, span in zip(design.blueprint.curves, design.blueprint.spans, strict=True):
        levels = curve.undetermined_levels(*design.values_of(curve))
        if len(levels) and prepared.present[span.start]:
            names = [(curve.level_names or [])[at] for at in levels]
            remedy = "Lower df, use smooth=true, or" if curve.roughness is None else "Drop or"
            yield (
                f"The rows of {listing(names)} cover too little of {curve.label} to fix their "
                f"curve, so part of it is aliased. Their effect of {curve.by_name}, which compares "
                "the curves over all rows, is then arbitrary, but predictions among a level's own "
                f"rows hold. {remedy} merge levels."
            )


def _dense_end(design: Design, options: PathOptions, penalty: Penalty, path: Path) -> str | None:
    taus = [str(design.problem.loss.labels[t]) for t in np.flatnonzero(path.at_dense_end)]
    if not taus:
        return None
    limit = f"max_size={size_limit(design.problem.n, penalty, options)}"
    remedy = "another max_size" if options.rule.cross_validates else "select=cv or another max_size"
    is_empty = not np.nansum(path.stats["n_selected"][path.at_dense_end])
    if is_empty and options.lam is None and penalty.whole is not None:
        return (
            f"At tau={', '.join(taus)} nothing is selected, because the first columns to enter "
            f"already pass {limit}. Raise that, or use smaller groups or penalty=sgl."
        )
    if options.lam is None and np.isinf(size_limit(design.problem.n, penalty, options)):
        limit, remedy = f"lam={path.lams[-1]:g}", "smaller lambdas, given as lam="
    if options.lam is not None:
        limit, remedy = f"lam={options.lam[-1]:g}", "smaller lambdas, or the automatic grid"
    if not penalty.kind.selects and not options.rule.cross_validates:
        limit, remedy = "a criterion misleads as a ridge nears an exact fit", "select=cv"
    return (
        f"At tau={', '.join(taus)} the chosen lambda is at the dense end of the path ({limit}), "
        f"so the model may be overfitted or cut short. Check it with fit.partitions(), and try "
        f"{remedy}."
    )


def _point_masses(design: Design, penalty: Penalty, path: Path) -> str | None:
    problem, taus = design.problem, []
    if not problem.loss.fits_quantiles:
        return None
    best = path.best(problem.x.shape[1])
    residuals = problem.y - problem.x.combine(best)
    if problem.censoring is not None:  # rows that share a censoring point do not share a response
        residuals[:, problem.censoring.is_censored] = np.inf
    in_model = (best != 0) | (penalty.admitted & ~penalty.penalized)
    in_model &= ~smoothed_columns(problem.smoothing, best.shape[1])
    for tau, residual, columns in zip(problem.loss.labels, residuals, in_model, strict=True):
        tied, is_exact = tied_rows(problem.y, residual), np.abs(residual).max() < ZERO_RESIDUAL
        if is_exact or not len(tied):
            continue
        if len(rows_in_mass(problem.x.subset(np.flatnonzero(columns)), problem.w, tied, tau)):
            taus.append(f"{tau:g}")
    if not taus:
        return None
    return (
        f"tau={', '.join(taus)} lies in a point mass, for all rows or for some: the fit passes "
        "through many rows with the same response, such as zeros. For those rows the quantile "
        "does not respond to small effects, and what they alone determine has no standard error."
    )


def _without_events(design: Design, penalty: Penalty, path: Path) -> str | None:
    """Name the selected terms that only censored rows hold. Unpenalized ones lose the tau."""
    problem, parts = design.problem, []
    if problem.censoring is None or not penalty.kind.has_oracle_property:
        return None
    best = path.best(problem.x.shape[1])
    is_held = (best != 0) & ~smoothed_columns(problem.smoothing, best.shape[1])
    for tau, residual, marks in zip(
        problem.loss.labels, problem.residual(best), is_held, strict=True
    ):
        columns = np.flatnonzero(marks)
        if penalty.penalized[columns].any():
            loose = columns[open_columns(problem.on_columns(columns), tau, residual)]
            if names := list(design.blueprint.terms(loose[penalty.penalized[loose]])):
                parts.append(f"{listing(names)} at tau={tau}")
    if not parts:
        return None
    return (
        f"The events do not determine the size of the effect of {'; '.join(parts)}, as when no "
        "carrier of a mutation has died. Its direction may be right, but do not quote its size."
    )


def ran_away(record: Record) -> list[float]:
    """Return the taus whose chosen fit censored rows have pulled far away."""
    pairs = zip(record.taus, record.path.best("status"), strict=True)
    return [tau for tau, status in pairs if BEYOND in status]


def run_away_note(lost: list[float], taus: list[float]) -> str:
    """Return the warning for the result of `ran_away`. If that is all ``taus``, it is an error."""
    text = (
        f"At tau={', '.join(map(str, lost))} the fit runs beyond the data for some rows, nearly "
        "all of which are censored, so there is no estimate. Use a larger lambda, a simpler model, "
        "or a tau further from the censored side."
    )
    if len(lost) == len(taus):
        raise PlaqrError(text)
    return f"{text} The other taus are fitted."


def _unsettled(path: Path) -> str | None:
    stuck = int((~np.isnan(path.stats["loss"]) & ~path.stats["converged"]).sum())
    if not stuck:
        return None
    return (
        f"The local linear approximation did not settle at {count(stuck, 'lambda')}. See "
        "fit.path.converged, and try a larger a."
    )


def _other_solvers(solver: str | None, path: Path) -> str | None:
    if solver is None:
        return None
    used = {name for names in path.stats["backend"].ravel() for name in names.split("+")}
    if not (others := sorted(used - {"", f"cvxpy:{solver}"})):
        return None
    return (
        f"solver={solver} did not reach a certified optimum everywhere; {listing(others)} took "
        "over. See fit.path.backend."
    )
