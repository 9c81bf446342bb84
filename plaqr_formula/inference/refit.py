"""Refit a selected model without its penalty, and estimate the covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..backends import Backend, Solver
from ..core.problem import Floats, Ints, Mask, Problem
from ..design.missing import row_weights
from ..design.scaling import standardize
from ..errors import PlaqrError, listing, warn
from ..estimation.point_mass import rows_in_mass, tied_rows
from ..estimation.prepare import dependent_columns
from ..estimation.procedure import refit, runner_for
from ..estimation.record import Record
from ..tables.values import label_codes
from .bootstrap import bootstrap
from .method import Method
from .sandwich import hc3, sandwich, unpenalized
from .validity import Coefficients, judge


@dataclass(frozen=True)
class Estimates:
    """Unpenalized estimates of some columns at some taus, in the data's units.

    Attributes
    ----------
    columns
        The columns of the design.
    coef
        Over (tau, column).
    covariance
        Of the coefficients stacked tau after tau. It is NaN for those without a valid error.
    residual_df
        The degrees of freedom for t and F.
    gaps
        Why each NaN is there.
    doubts
        Warnings about densities that should not be trusted.
    """

    columns: Ints
    coef: Floats
    covariance: Floats
    residual_df: int
    gaps: list[str]
    doubts: list[str]

    @property
    def valid(self) -> Mask:
        """Mark the (tau, column) coefficients that have a standard error."""
        return ~np.isnan(np.diag(self.covariance)).reshape(self.coef.shape)


@dataclass(frozen=True)
class Inference:
    """Each tau's estimates. Under a split, ``model`` is the fit to one half."""

    method: Method
    model: Record
    per_tau: list[Estimates]

    @property
    def gaps(self) -> list[str]:
        """Why some coefficients have no standard error."""
        return list(dict.fromkeys(gap for found in self.per_tau for gap in found.gaps))


def for_inference(fitted: Record, method: Method) -> Record:
    """Return the fit whose model and rows are inferred on: under a split, two different halves."""
    table, rows = fitted.data("Inference")
    if not method.split:
        return fitted
    units = _clusters(fitted, method)
    first = np.random.default_rng(method.seed).permutation(units.max() + 1)[units] % 2 == 0
    return replace(refit(fitted.recipe, fitted, rows[first]), rows=rows[~first], table=table)


def infer(fitted: Record, method: Method) -> Inference:
    """Estimate each tau's own model."""
    model = for_inference(fitted, method)
    supports = [np.flatnonzero(row) for row in model.support()]
    method, per_tau = estimate_aloud(
        lambda how: [estimates(model, [t], own, how) for t, own in enumerate(supports)], method
    )
    return Inference(method, model, per_tau)


def estimate_aloud(
    compute: Callable[[Method], list[Estimates]], method: Method
) -> tuple[Method, list[Estimates]]:
    """Return the method that was used and its estimates, warning of any that have no error.

    It is an error if none has one.
    """
    found = compute(method)
    if method.replaceable and any(part.doubts for part in found):
        method = replace(method, name="boot")
        found = compute(method)
    gaps = list(dict.fromkeys(gap for part in found for gap in part.gaps))
    if gaps and not any(part.valid.any() for part in found):
        raise PlaqrError(" ".join(gaps))
    for message in (*gaps, *(doubt for part in found for doubt in part.doubts)):
        warn(message)
    return method, found


def estimates(fitted: Record, taus: list[int], columns: Ints, method: Method) -> Estimates:
    """Fit some columns freely at some of a fit's taus, leaving out any that the others span."""
    problem, columns, maps, offsets, y_scale = _unpenalized_problem(fitted, taus, columns)
    n, options = len(problem.y), fitted.recipe.options
    if not len(columns):
        return Estimates(columns, np.empty((len(taus), 0)), np.empty((0, 0)), n, [], [])
    backend = Backend(options.backend, options.solver)
    fit, df = unpenalized(problem, Solver(problem, backend)), n - len(columns)
    in_mass = [
        rows_in_mass(problem.x, problem.w, tied_rows(problem.y, residual), tau)
        for tau, residual in zip(problem.taus, fit.residual, strict=True)
    ]
    clusters, doubts = _clusters(fitted, method), []
    undetermined = [np.empty((0, len(columns)))] * len(taus)
    if method.name == "boot":
        df = min(df, int(clusters.max()))
        runner = replace(runner_for(fitted.recipe), threads=False)
        covariance = bootstrap(problem, backend, clusters, method.draws, method.seed, runner)
    elif problem.squared:
        covariance = hc3(problem, fit)
    else:
        found = sandwich(problem, fit, in_mass, method.name, backend, y_scale)
        covariance, undetermined, doubts = found.covariance, found.undetermined, found.doubts

    stacked = np.kron(np.eye(len(taus)), maps)
    # An error is zero if it is lost in the rounding of the sum that gives it.
    rounding = 1e-13 * (np.abs(stacked) @ np.sqrt(np.abs(np.diag(covariance)))) ** 2
    covariance = stacked @ covariance @ stacked.T
    zero = np.diag(covariance) <= rounding + 1e-22 * (stacked**2).sum(axis=1)
    labels = [fitted.blueprint.labels[j] for j in columns]
    model = Coefficients(labels, maps, columns < len(fitted.blueprint.features))
    verdicts = [
        judge(problem.at(tau), model, clusters, method.name, own_zero, rows, blind)
        for tau, own_zero, rows, blind in zip(
            problem.taus, zero.reshape(len(taus), -1), in_mass, undetermined, strict=True
        )
    ]
    invalid = np.concatenate([verdict.invalid for verdict in verdicts])
    gaps = [gap for verdict in verdicts for gap in verdict.gaps]
    doubts += [doubt for verdict in verdicts for doubt in verdict.doubts]
    covariance[invalid] = covariance[:, invalid] = np.nan
    return Estimates(columns, fit.coef @ maps.T + offsets, covariance, max(df, 1), gaps, doubts)


def _unpenalized_problem(
    fitted: Record, taus: list[int], columns: Ints
) -> tuple[Problem, Ints, Floats, Floats, float]:
    """Return the standardized problem, its columns, the way back, and the response's scale.

    Coefficients ``b`` of the problem are ``maps @ b + offsets`` in the data's units.
    """
    (table, rows), blueprint = fitted.data("Inference"), fitted.blueprint
    recipe, options = fitted.recipe, fitted.recipe.options
    x = blueprint.matrix(table, rows, columns, recipe.code)
    y = blueprint.observed(table, rows, recipe.code) - blueprint.offset(table, rows, recipe.code)
    if np.isnan(x).any() or np.isnan(y).any():
        raise PlaqrError("A term depends on other rows. Compute that column before fitting.")
    w = row_weights(table, options)[rows]
    w = w / w.sum()
    scaling, y = standardize(x, y, w, intercept=blueprint.has_intercept, squared=options.squared)
    kept = np.setdiff1d(np.arange(len(columns)), dependent_columns(x * np.sqrt(w)[:, None]))
    if len(kept) < len(columns):
        names = [blueprint.labels[j] for j in np.delete(columns, kept)]
        warn(f"{listing(names)} is aliased on the rows used for inference, and has no estimate.")
    maps, offsets = np.empty((len(kept), len(kept))), np.empty(len(kept))
    for at, column in enumerate(kept):
        row, factor, offsets[at] = scaling.row(column)
        maps[at] = factor * row[kept]
    at_taus = tuple(options.tau[t] for t in taus)
    problem = Problem(np.asfortranarray(x[:, kept]), y, w, at_taus, options.squared)
    return problem, columns[kept], maps, offsets, scaling.y_scale


def _clusters(fitted: Record, method: Method) -> Ints:
    table, rows = fitted.data("Inference")
    if method.cluster is None:
        return np.arange(len(rows))
    return label_codes(table, method.cluster, rows, "cluster")
