"""The tests of every candidate as labelled data, with their adjustments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Floats
from ..core.plan import Plan, Sizes
from ..core.tolerances import TINY
from ..design.build import Design
from ..errors import PlaqrError, warn
from ..estimation.evidence.calibration.tails import cauchy_combination
from ..estimation.evidence.inflation import relatedness
from ..estimation.evidence.scan import scan
from ..estimation.evidence.scan_setup import ScanSetup, setup_of
from ..estimation.prepare import prepare
from ..estimation.procedure import runner_for, versions
from ..estimation.record import Record
from ..formula.recipe import Recipe
from ..parallel import one_blas_thread
from .coefficients import labels
from .variants import variant_coordinates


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
    sizes = Sizes(design.problem.n, tested=int(design.roles.penalized.sum()))
    setup = ScanSetup(design, present, kept, options.seed, Plan.of(options.plan, sizes))
    return _dataset(setup, np.zeros(kept.shape), recipe, "the unpenalized terms")


def fit_scan(record: Record) -> xr.Dataset:
    """Test each candidate of a fit, given the other selected features too."""
    record.require_sparse("A fit's scan", "Model.scan() tests each candidate alone.")
    setup, coef = setup_of(record, "scan()"), record.path.coef()
    given = "the unpenalized terms and the other selected features"
    return _dataset(setup, coef, record.recipe, given)


def scan_alone(record: Record) -> xr.Dataset:
    """Test each candidate of a fit, given only the unpenalized terms."""
    setup, coef = setup_of(record, "scan()"), record.path.coef()
    return _dataset(setup, np.zeros(coef.shape), record.recipe, "the unpenalized terms")


def _dataset(setup: ScanSetup, coef: Floats, recipe: Recipe, given: str) -> xr.Dataset:
    """Scan at the (tau, column) coefficients. ``given`` describes these for users."""
    if not len(setup.groups):
        raise PlaqrError("A scan tests the candidates in lin() or auto(). Put some columns there.")
    taus, runner = list(range(len(coef))), replace(runner_for(recipe), threads=True)
    found = scan(setup, coef, [[t] for t in taus], runner)
    combined = cauchy_combination(found.p_value)
    by_tau = {
        "statistic": found.statistic,
        "df": found.df.astype(int),
        "p_value": found.p_value,
        "p_adjusted": found.p_adjusted,
        "q_value": np.array([q_values(row) for row in found.p_value]),
    }
    by_feature = {"p_combined": combined, "q_combined": q_values(combined)}
    if recipe.options.group:
        by_feature["p_adjusted_joint"] = scan(setup, coef, [taus], runner).p_adjusted[0]
    variables: dict[str, Any] = {
        **{name: (("tau", "feature"), array[:, found.candidate]) for name, array in by_tau.items()},
        **{name: ("feature", array[found.candidate]) for name, array in by_feature.items()},
    }
    variables["inflation"] = "tau", np.array([each.value for each in found.inflation])
    notes = relatedness(setup, runner) if setup.candidates_in(coef).size else []
    for note in notes or relatedness(setup, runner, found.inflation):
        warn(note)
    features = labels(setup.design.blueprint.features)[found.features]
    related = "Related rows inflate the tests."
    if recipe.options.has_kinship:
        related = "The tests allow for the kinship of the rows."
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
    coords: dict[str, Any] = {"tau": setup.design.problem.loss.labels, "feature": features}
    if names := setup.design.blueprint.group_names:
        coords["group"] = "feature", labels(list(names))[found.features]
    coords |= variant_coordinates(setup.design, found.features, runner)
    return xr.Dataset(variables, coords, attrs)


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
