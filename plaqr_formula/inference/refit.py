"""Refit a selected model without its penalty, and estimate the covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from ..backends import Backend, Solver
from ..design.missing import row_weights
from ..design.scaling import standardize
from ..errors import PlaqrError, count, listing, warn
from ..estimation.fitted import Fitted
from ..estimation.prepare import dependent_columns
from ..estimation.procedure import refit, runner_for
from ..formula.literals import choice, whole
from ..formula.options import per_row
from ..problem import Floats, Ints, Problem
from ..tables.columns import label_codes
from .bootstrap import bootstrap
from .sandwich import sandwich, unpenalized

_MANY_ROWS = 5000  # past this the densities are well estimated, and the bootstrap is slow


@dataclass(frozen=True)
class Method:
    """How a covariance is estimated. ``cluster`` is a column's name or a label per row."""

    name: str
    split: bool
    cluster: Any
    draws: int
    seed: int


@dataclass(frozen=True)
class Estimates:
    """Coefficients (tau, column) in the data's units, and their covariance stacked by tau."""

    columns: Ints
    coef: Floats
    covariance: Floats
    residual_df: int


@dataclass(frozen=True)
class Inference:
    """Each tau's estimates. Under a split, ``model`` is the fit to one half."""

    method: Method
    model: Fitted
    per_tau: list[Estimates]


def obstacle(fitted: Fitted) -> str | None:
    """Name the constraint, if any, under which no inference is valid."""
    if fitted.recipe.options.noncrossing and len(fitted.taus) > 1:
        return "noncrossing=true"
    if any(curve.shape for curve in fitted.blueprint.curves):
        return "a shape constraint"
    return "constraints on coefficients" if fitted.restricted else None


def choose_method(
    fitted: Fitted,
    method: str | None = None,
    cluster: Any = None,
    draws: int | None = None,
    seed: int | None = None,
) -> Method:
    """Check the arguments, and refuse a fit for which no method is valid."""
    options = fitted.recipe.options
    if reason := obstacle(fitted):
        raise PlaqrError(
            f"Inference is not valid under {reason}: where a constraint may bind, estimates "
            "are not asymptotically normal and the bootstrap fails too. Fit without it to infer."
        )
    names = ("sandwich",) if options.squared else ("nid", "ker")
    sandwich_will_do = options.squared or fitted.n_used > _MANY_ROWS
    default = names[0] if sandwich_will_do and cluster is None and draws is None else "boot"
    name = default if method is None else choice(*names, "boot", "split")("method", method)
    split, name = name == "split", default if name == "split" else name
    if name != "boot" and (cluster is not None or draws is not None):
        raise PlaqrError(f"cluster and draws belong to method='boot', not {name!r}. Use that.")
    return Method(
        name,
        split,
        None if cluster is None else per_row("cluster", cluster),
        400 if draws is None else whole(20, limits.REPEATS)("draws", draws),
        fitted.seed(seed),
    )


def for_inference(fitted: Fitted, method: Method) -> Fitted:
    """Return the fit whose model and rows are inferred on: under a split, two different halves."""
    table, rows = fitted.data("Inference")
    if not method.split:
        return fitted
    units = _clusters(fitted, method)
    first = np.random.default_rng(method.seed).permutation(units.max() + 1)[units] % 2 == 0
    return replace(refit(fitted.recipe, fitted, rows[first]), rows=rows[~first], table=table)


def infer(fitted: Fitted, method: Method) -> Inference:
    """Estimate each tau's own model."""
    model = for_inference(fitted, method)
    supports = enumerate(model.support())
    return Inference(
        method, model, [estimates(model, [t], np.flatnonzero(row), method) for t, row in supports]
    )


def estimates(fitted: Fitted, taus: list[int], columns: Ints, method: Method) -> Estimates:
    """Fit some columns freely at some taus, leaving out any that the others span."""
    (table, rows), blueprint = fitted.data("Inference"), fitted.blueprint
    recipe, options = fitted.recipe, fitted.recipe.options
    x = blueprint.matrix(table, rows, columns, recipe.code)
    y, w = blueprint.observed(table, rows, recipe.code), row_weights(table, options)[rows]
    y = y - blueprint.offset(table, rows, recipe.code)
    if np.isnan(x).any() or np.isnan(y).any():
        raise PlaqrError("A term depends on other rows. Compute that column before fitting.")
    w = w / w.sum()
    scaling, y = standardize(x, y, w, intercept=blueprint.has_intercept, squared=options.squared)
    kept = np.setdiff1d(np.arange(len(columns)), dependent_columns(x * np.sqrt(w)[:, None]))
    at = tuple(options.tau[t] for t in taus)
    _check_rows(len(rows), len(columns), () if options.squared else at)
    if len(kept) < len(columns):
        names = [blueprint.labels[j] for j in np.delete(columns, kept)]
        warn(f"{listing(names)} is aliased on the rows used for inference, and has no estimate.")
    if not len(kept):
        return Estimates(columns[kept], np.empty((len(at), 0)), np.empty((0, 0)), len(rows))
    problem = Problem(np.asfortranarray(x[:, kept]), y, w, at, options.squared)
    backend = Backend(options.backend, options.solver)
    fit, df = unpenalized(problem, Solver(problem, backend)), len(rows) - len(kept)
    if method.name == "boot":
        clusters = _clusters(fitted, method)
        df = min(df, int(clusters.max()))
        runner = replace(runner_for(recipe), threads=False)
        covariance = bootstrap(problem, backend, clusters, method.draws, method.seed, runner)
    else:
        covariance = sandwich(problem, fit, method.name, backend, scaling.y_scale)
    if not (np.diag(covariance) > 1e-22).all():
        raise PlaqrError(
            "A standard error is zero: the fit is exact, or the response has so many ties that "
            "its quantile never moves. Such data have no density there, so no interval is valid."
        )
    maps, factors, offsets = map(np.array, zip(*map(scaling.row, kept), strict=True))
    to_data = maps[:, kept] * factors[:, None]
    stacked = np.kron(np.eye(len(at)), to_data)
    coef = fit.coef @ to_data.T + offsets
    return Estimates(columns[kept], coef, stacked @ covariance @ stacked.T, df)


def _clusters(fitted: Fitted, method: Method) -> Ints:
    table, rows = fitted.data("Inference")
    if method.cluster is None:
        return np.arange(len(rows))
    return label_codes(table, method.cluster, rows, "cluster")


def _check_rows(n: int, columns: int, taus: tuple[float, ...]) -> None:
    if n <= columns + 1:
        raise PlaqrError(
            f"Inference on {count(columns, 'column')} needs more than {count(n, 'row')}. Use a "
            "smaller model, for example with max_size."
        )
    for tau in taus:
        tail = n * min(tau, 1 - tau) + 1e-9
        cause = f"Of {count(n, 'row')}, only about {tail:.1f} lie in the tail beyond tau={tau:g}"
        if tail < 2:
            raise PlaqrError(
                f"{cause}: too few to estimate a density or a standard error. Use a quantile "
                "nearer 0.5, or more rows."
            )
        if tail < 5:
            warn(f"{cause}, so its standard errors are rough. Use a quantile nearer 0.5.")


def caveat(fitted: Fitted, method: Method) -> str:
    """Say what the inference is about, and when it holds."""
    penalty = fitted.recipe.options.penalty
    if method.split:
        return (
            "The model was selected on one random half of the rows and estimated on the other, so "
            "the oracle property is not assumed. Its features may differ from the full fit's."
        )
    if (penalty == "none" or not fitted.penalized.any()) and fitted.kept.all():
        return "Inference on an unpenalized model."
    lacks = f", which penalty={penalty} lacks" if penalty in ("lasso", "enet", "none") else ""
    return (
        "Inference on the selected model, refitted without its penalty. It is valid under the "
        f"oracle property{lacks}; method='split' does not assume that."
    )
