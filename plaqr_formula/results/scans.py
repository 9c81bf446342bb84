"""The tests of every candidate as labelled data, with their adjustments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Floats, Ints
from ..core.plan import Plan, Sizes
from ..core.tolerances import TINY
from ..design.build import Design
from ..errors import PlaqrError, warn
from ..estimation.evidence.calibration.tails import cauchy_combination
from ..estimation.evidence.inflation import Inflation, relatedness
from ..estimation.evidence.scan import LEVEL, scan
from ..estimation.evidence.scan_setup import ScanSetup, setup_of
from ..estimation.prepare import prepare
from ..estimation.procedure import runner_for, versions
from ..estimation.record import Record
from ..formula.recipe import Recipe
from ..parallel import Runner, one_blas_thread
from .coefficients import labels
from .variants import variant_coordinates

_ALONE, _GIVEN = "the unpenalized terms", "the unpenalized terms and the other selected features"


def model_scan(design: Design, recipe: Recipe) -> xr.Dataset:
    """Test each candidate of a design, given only the unpenalized terms."""
    options, roles = recipe.options, design.roles
    present = np.ones(len(roles.group), dtype=bool)
    kept = np.ones(design.problem.coef_shape, dtype=bool)
    screens = [(keep, spans) for keep, spans in roles.screens if not roles.penalized[spans[0, 0]]]
    if design.blueprint.curves or screens:  # these decide what the unpenalized columns are
        with one_blas_thread():
            _, prepared = prepare(design, None, runner_for(recipe), options, screens)
        design, present, kept = prepared.applied_to(design), prepared.present, prepared.kept
    rows, tested = design.problem.n, int(design.roles.penalized.sum())
    sizes = Sizes(rows, tested=tested, related=rows if design.kinship else 0)
    setup = ScanSetup(design, present, kept, options.seed, Plan.of(options.plan, sizes))
    return _scans(setup.with_block(), np.zeros(kept.shape), recipe, _ALONE)[0]


def fit_scan(record: Record) -> xr.Dataset:
    """Test each candidate of a fit, given the other selected features too."""
    record.require_sparse("A fit's scan", "Model.scan() tests each candidate alone.")
    return _scans(setup_of(record, "scan()"), record.path.coef(), record.recipe, _GIVEN)[0]


def both_scans(record: Record, setup: ScanSetup) -> list[xr.Dataset]:
    """Return `fit_scan` from its ``setup``, and if any candidate passes, the scan of each alone."""
    return _scans(setup, record.path.coef(), record.recipe, _GIVEN, also_alone=True)


def _scans(
    setup: ScanSetup, coef: Floats, recipe: Recipe, given: str, *, also_alone: bool = False
) -> list[xr.Dataset]:
    """Scan at the (tau, column) coefficients, and warn of inflation.

    ``given`` describes these for users, and ``also_alone`` is for `both_scans`.
    """
    if not len(setup.groups):
        raise PlaqrError("A scan tests the candidates in lin() or auto(). Put some columns there.")
    runner = replace(runner_for(recipe), threads=True)
    found, inflation = _dataset(setup, coef, recipe, given, runner)
    results, notes = [found], []
    if setup.candidates_in(coef).size:  # selected variants can hide it, so it is found without them
        unhidden: list[Inflation] = []
        if also_alone and (least_adjusted(found) <= LEVEL).any():
            alone, unhidden = _dataset(setup, np.zeros(coef.shape), recipe, _ALONE, runner)
            results.append(alone)
        notes = relatedness(setup, runner, unhidden)
    for note in (notes or relatedness(setup, runner, inflation)) + setup.dependence.doubts:
        warn(note)
    coords = variant_coordinates(setup.design, _tested(setup.design), runner)
    return [result.assign_coords(coords) for result in results]


def _tested(design: Design) -> Ints:
    return np.flatnonzero(design.roles.penalized[: len(design.blueprint.features)])


def _dataset(
    setup: ScanSetup, coef: Floats, recipe: Recipe, given: str, runner: Runner
) -> tuple[xr.Dataset, list[Inflation]]:
    """Return one of `_scans`, and each tau's inflation in full."""
    taus = list(range(len(coef)))
    found = scan(setup, coef, [[t] for t in taus], runner)
    combined = cauchy_combination(found.p_value)
    *by_each, by_all = runner.on_threads(q_values, [*found.p_value, combined])
    by_tau = {
        "statistic": found.statistic,
        "df": found.df.astype(int),
        "p_value": found.p_value,
        "p_adjusted": found.p_adjusted,
        "q_value": np.array(by_each),
    }
    by_feature = {"p_combined": combined, "q_combined": by_all}
    if recipe.options.group:
        by_feature["p_adjusted_joint"] = scan(setup, coef, [taus], runner).p_adjusted[0]
    variables: dict[str, Any] = {
        **{
            name: (("tau", "feature"), array.take(found.candidate, 1))
            for name, array in by_tau.items()
        },
        **{name: ("feature", array[found.candidate]) for name, array in by_feature.items()},
    }
    variables["inflation"] = "tau", np.array([each.value for each in found.inflation])
    for name, array in {"estimate": found.estimate, "se": found.se}.items():
        variables[name] = ("tau", "feature"), array.take(found.candidate, 1)
    if found.heritability:
        variables["heritability"] = "tau", np.array(found.heritability)
    features = labels(setup.design.blueprint.features)[found.features]
    related = "Related rows inflate the tests."
    if recipe.options.has_kinship:
        related = "The tests allow for the kinship of the rows."
    if setup.design.problem.censoring is not None:
        related += (
            " Under censoring a test also answers to effects at quantiles further from the "
            "censored side, so estimate and se are NaN: fit the feature, and use infer()."
        )
    attrs = {
        "formula": str(recipe),
        "plaqr_formula": versions()["plaqr_formula"],
        "candidates": len(combined),
        "rows": len(setup.design.rows),
        "note": f"Rank-score tests of each candidate, given {given}. A feature that passes may "
        "stand for another that it is correlated with. " + related,
        "adjustment": "Gaussian max-T" if setup.plan.gaussian_tests else "max-T",
        "plan": str(setup.plan),
    }
    attrs = setup.with_time_noted(attrs)
    coords: dict[str, Any] = {"tau": setup.design.problem.loss.labels, "feature": features}
    if names := setup.design.blueprint.group_names:
        coords["group"] = "feature", labels(list(names))[found.features]
    return xr.Dataset(variables, coords, attrs), found.inflation


def least_adjusted(scan: xr.Dataset) -> Floats:
    """Return each feature's least adjusted p-value, at any tau or jointly."""
    least = scan["p_adjusted"].min("tau")
    return np.asarray(np.fmin(least, scan.get("p_adjusted_joint", least)))


def minus_log10_p(scan: xr.Dataset) -> Floats:
    """Return -log10 of a scan's p-values. Where one underflows, its statistic gives it."""
    p = scan["p_value"].to_numpy()
    heights = 0.0 - np.log10(np.maximum(p, TINY))
    if (is_lost := p < TINY).any() and "statistic" in scan:
        df, statistic = scan["df"].to_numpy()[is_lost], scan["statistic"].to_numpy()[is_lost]
        half, power = np.where(df == 1, statistic**2, statistic) / 2, df / 2 - 1
        # This far out, the chi-squared tail is the start of its asymptotic series.
        log = power * np.log(half) - half - special.gammaln(df / 2) - np.log1p(-power / half)
        heights[is_lost] = np.fmax(heights[is_lost], -log / np.log(10))
    return np.asarray(heights)


def q_values(p: Floats) -> Floats:
    """Return the least false discovery rate that admits each test (Benjamini and Hochberg 1995)."""
    order = np.argsort(p)[::-1]
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q
