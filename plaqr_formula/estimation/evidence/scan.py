"""Test every candidate at every tau, and report the results by feature."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...errors import PlaqrError, collecting_warnings
from ...parallel import Runner, Tick, one_blas_thread
from ..record import Record
from .adjusted_tests import AdjustedTests, outside_tests, share_maxima
from .inflation import Inflation, inflation
from .scan_setup import ScanSetup, setup_of
from .score_test import Tests

LEVEL = 0.05  # of the adjusted test by which a summary marks features


@dataclass(frozen=True)
class Scan:
    """The tests of the candidates. A factor is one candidate, and so is an auto() column.

    Attributes
    ----------
    statistic, df, p_value, p_adjusted
        Over (set of taus, candidate).
    estimate, se
        Likewise, and in the data's units: the effect of a single column, or of an auto() line.
    features, candidate
        The positions of the penalized features, and the candidate that each belongs to.
    inflation
        For each set, if they are of one tau each.
    heritability
        For each set, the share of its scores' variance that kinship explains. It is empty without.
    """

    statistic: Floats
    df: Floats
    p_value: Floats
    p_adjusted: Floats
    estimate: Floats
    se: Floats
    features: Ints
    candidate: Ints
    inflation: list[Inflation]
    heritability: list[float]


def scan(setup: ScanSetup, coef: Floats, sets: list[list[int]], runner: Runner) -> Scan:
    """Test every candidate, given the others that are selected.

    Parameters
    ----------
    setup
        The candidates.
    coef
        Over (tau, column). The nonzero ones are selected.
    sets
        The positions of the taus of each test: one, or several for a joint test.
    runner
        Distributes the sets.
    """
    with one_blas_thread():
        models = [setup.tests(taus, coef) for taus in sets]
        share_maxima(models)
    outside = outside_tests(models, runner, p_values=True, effects=True)
    results = runner.map(_test_all, list(zip(models, outside, strict=True)), "Scanning")
    statistic, df, strength, p_value, p_adjusted, estimate, se = map(
        np.array, zip(*results, strict=True)
    )
    nulls = [model.null for model in models]
    with one_blas_thread():
        inflated = inflation(nulls, outside, runner) if len(sets[0]) == 1 else []
    scaling = setup.design.scaling
    units = scaling.y_scale / scaling.x.scale[setup.groups.first]
    # Each curved part is merged into its line. Their groups come after those of all the lines.
    roles, width = setup.design.roles, len(setup.design.blueprint.features)
    features = np.flatnonzero(roles.penalized[:width])
    lines = roles.group[roles.owner[setup.groups.first]]
    curved = np.flatnonzero(lines != np.arange(len(lines)))
    is_stronger = strength[:, curved] > strength[:, lines[curved]]
    for array in (statistic, df, p_value, p_adjusted):
        array[:, lines[curved]] = np.where(is_stronger, array[:, curved], array[:, lines[curved]])
    p_value[:, lines[curved]] = np.minimum(2 * p_value[:, lines[curved]], 1)  # the better of two
    arrays = statistic, df, p_value, np.maximum(p_adjusted, p_value), estimate * units, se * units
    statistic, df, p_value, p_adjusted, estimate, se = (
        a[:, : len(lines) - len(curved)] for a in arrays
    )
    return Scan(
        statistic,
        df,
        p_value,
        p_adjusted,
        estimate,
        se,
        features,
        roles.group[features],
        inflated,
        [null.heritability for null in nulls if setup.design.kinship],
    )


def _test_all(job: tuple[AdjustedTests, Tests], tick: Tick) -> list[Floats]:
    model, outside = job
    tests = model.everything(p_values=True, effects=True, outside=outside)
    tick()
    return [
        tests.statistic,
        tests.df.astype(float),
        tests.strength,
        tests.p_value,
        model.maximum.adjusted(tests),
        tests.estimate,
        tests.se,
    ]


def adjusted_of_selected(record: Record, sets: list[list[int]]) -> Floats:
    """Return the (tau, feature) adjusted p-values of the selected features, and NaN elsewhere.

    ``sets`` is as in `scan`, which gives the same numbers but takes longer.
    """
    setup, coef = setup_of(record, "Testing the selected features"), record.path.coef()
    roles, adjusted = setup.design.roles, np.full(coef.shape, np.nan)
    with one_blas_thread():
        for taus in (taus for taus in sets if len(setup.candidates_in(coef[taus]))):
            model = setup.tests(taus, coef)
            for candidate, p in zip(model.chosen, _adjusted_inside(model), strict=True):
                features = np.unique(roles.owner[setup.groups.columns([candidate])])
                cells = np.ix_(np.array(taus), features)
                adjusted[cells] = np.fmin(adjusted[cells], p)
    return adjusted[:, : len(record.blueprint.features)]


def _adjusted_inside(model: AdjustedTests) -> Floats:
    tests = model.inside(p_values=True)
    # The p-value of a chi-squared form comes with those of the rest.
    if np.isnan(tests.p_value).any():
        return model.maximum.adjusted(model.everything(p_values=True))[model.chosen]
    return model.maximum.adjusted(tests)


def with_unconfirmed(record: Record) -> Record:
    """Return a record that marks the selected features that do not pass the adjusted test.

    That takes a pass over the data, so it waits until a summary or a file needs it.
    """
    if record.audit.unconfirmed is not None or record.training is None:
        return record
    selected: Mask = record.selected()
    has_passed = record.recipe.options.path.rule.tests_features
    if not (record.has_lambda and selected.any()) or has_passed or record.is_dense:
        return record.audited(unconfirmed=np.zeros_like(selected))
    every = list(range(len(record.taus)))
    sets = [every] if record.recipe.options.group else [[t] for t in every]
    # A loaded fit may call a function that is not defined here. It can still be summarized.
    with suppress(PlaqrError), collecting_warnings():
        return record.audited(unconfirmed=selected & (adjusted_of_selected(record, sets) > LEVEL))
    return record
