"""Genomic control (Devlin and Roeder 1999): how far the median statistic exceeds its null value.

The null value comes from shuffles, since a rare column's statistic is far from chi-squared. They
also show how far the median strays by chance, which is far among few or linked candidates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ...core.arrays import Floats, Ints, evenly
from ...core.tolerances import ROUNDING
from ...parallel import Runner, one_blas_thread
from .calibration import NullDraws
from .null_model import NullModel
from .scan_setup import ScanSetup
from .score_test import ScoreTest, Tests, directions_of

INFLATED = "The tests of these genotypes are inflated"
_MOST_CANDIDATES, _MOST_DRAWS, _LEAST_DRAWS = 5000, 200, 20
_TOLERATED = 1.1  # the inflation that studies commonly accept
_LEVEL = 0.001
_TRUE_EFFECTS = 10  # so many, with all that is linked to them, are to raise no warning
_GENOME = 200  # independent variants; fewer may be one region, which a true effect lifts as a whole
# The log of the median of m independent chi-squared statistics has an SD of this over sqrt(m).
_SD_OF_LOG_MEDIAN = 2.33


@dataclass(frozen=True)
class Inflation:
    """The inflation of one model's tests.

    Attributes
    ----------
    value
        The median statistic over its null value, or NaN if no candidate has a test.
    independent
        The number of independent candidates whose median would be as steady.
    is_clear
        Whether it exceeds what is tolerated by more than chance and true effects would.
    """

    value: float = np.nan
    independent: float = 0.0
    is_clear: bool = False


def inflation(
    models: Sequence[NullModel], tests: Sequence[Tests | None], runner: Runner
) -> list[Inflation]:
    """Measure, in one pass, the inflation among the candidates outside each model of one tau.

    For each, ``tests`` has those of every candidate as if it were outside. Without them, only the
    sample that is shuffled is tested. ``runner`` distributes the pass.
    """
    candidates, jobs = models[0].candidates, []
    has_test = [np.ones(len(candidates), bool) if each is None else each.df > 0 for each in tests]
    if not len(every := np.flatnonzero(np.any(has_test, axis=0))):
        return [Inflation() for _ in models]
    for model in models:
        batch = candidates.dependence.few_draws(model.whitened_scores, _MOST_DRAWS, _LEAST_DRAWS)
        jobs.append((replace(model.test, is_gaussian=False), model.scores, model.sized(batch)))
    blocks, _ = candidates.map(partial(_forms, jobs), evenly(every, _MOST_CANDIDATES), runner)
    forms = [np.hstack(of_model) for of_model in zip(*blocks, strict=True)]
    return list(
        runner.on_threads(lambda t: _measured(models[t], forms[t], tests[t]), range(len(models)))
    )


def _measured(model: NullModel, forms: Floats, tests: Tests | None) -> Inflation:
    """Return the inflation, given one model's `_forms` of the sample."""
    if not forms.size or np.median(null := _middle(forms[1:])) < ROUNDING:
        return Inflation()
    observed = forms[0] if tests is None else _over_median(tests.forms, tests.df)
    value, sd = float(_middle(observed) / np.median(null)), np.log(null + ROUNDING).std(ddof=1)
    independent = float(_SD_OF_LOG_MEDIAN / max(sd, ROUNDING)) ** 2
    by_chance = -special.stdtrit(len(null) - 1, _LEVEL) * sd
    by_effects = _TRUE_EFFECTS * _SD_OF_LOG_MEDIAN / independent  # each lifts one of them
    # Under kinship a variant's own chromosome still acts on it, by about this (Yang et al. 2011).
    by_polygenes = np.log1p(model.problem.n * model.heritability / independent)
    bound = np.log(_TOLERATED) + by_chance + by_effects + by_polygenes
    return Inflation(value, independent, bool(value > 0 and np.log(value) > bound))


def _forms(
    models: list[tuple[ScoreTest, Floats, NullDraws]], which: Ints, x: Floats, widths: Ints
) -> list[Floats]:
    """Return a block's (1 + draw, candidate) statistics for each model, scaled by `_over_median`.

    The first are for the model's true scores. The last three arguments are a `Candidates.block`.
    """
    found, every = [], directions_of([test for test, _, _ in models], which, x, widths)
    for (test, scores, draws), directions in zip(models, every, strict=True):
        tests = test(directions, scores, p_values=False)
        found.append(_over_median(np.vstack([tests.forms, draws.forms(directions)]), tests.df))
    return found


def _over_median(forms: Floats, df: Ints) -> Floats:
    """Divide chi-squared forms by the medians for their ``df``, and leave out those with none."""
    values, medians = np.flatnonzero(np.bincount(df)), np.ones(df.max(initial=0) + 1)
    medians[values] = special.chdtri(values, 0.5)
    return np.asarray(forms[..., df > 0] / medians[df[df > 0]])


def _middle(values: Floats) -> Floats:
    """Return the mean of the central fifth along the last axis.

    Rare columns' statistics take few values, between which the plain median would jump.
    """
    cut = 2 * values.shape[-1] // 5
    return np.asarray(np.sort(values)[..., cut : values.shape[-1] - cut].mean(axis=-1))


def _holds_genotypes(setup: ScanSetup) -> bool:
    """Whether nearly all the candidates look like calls or dosages of an allele, from 0 to 2."""
    x, columns = setup.design.problem.x, evenly(setup.groups.first, 200)
    moments = x.moments[columns]
    if np.mean((np.abs(moments.centre - 1) < 1.01) & (moments.scale < 2.01)) < 0.9:
        return False  # this spares reading the data
    values = moments.centre + moments.scale * x.take(columns, evenly(np.arange(x.shape[0]), 2000))
    within = values[:, (np.abs(values - 1) < 1.01).all(axis=0)]
    return within.shape[1] >= 0.9 * len(columns) and bool(within.max() > 1.01)


def _spans_a_genome(setup: ScanSetup, runner: Runner) -> bool:
    """Whether the candidates are more than a few stretches of linked variants."""
    # Ancestry ties all variants together, as linkage does, but given any few of them it is gone.
    some = evenly(np.arange(len(setup.groups)), _TRUE_EFFECTS)
    (found,) = inflation([NullModel(setup.candidates([0]), some)], [None], runner)
    return found.independent >= _GENOME


def relatedness(setup: ScanSetup, runner: Runner, found: Sequence[Inflation] = ()) -> list[str]:
    """Warn if a ``setup`` tests genotypes, and its tests are clearly inflated.

    ``found`` has each tau's inflation. By default it is measured given the unpenalized terms alone,
    since variants that are selected for the families that they mark hide the rest.
    """
    if len(setup.groups) < _GENOME or not _holds_genotypes(setup):
        return []
    taus, plain = setup.design.problem.loss.labels, replace(setup, spread=None)
    with one_blas_thread():
        models = (NullModel(plain.candidates([t])) for t in range(len(taus)))
        found = found or inflation(list(models), [None] * len(taus), runner)
        pairs = zip(found, taus, strict=True)
        parts = [f"{each.value:.2f} at tau={tau}" for each, tau in pairs if each.is_clear]
        if not parts or not _spans_a_genome(plain, runner):
            return []
    if setup.design.kinship:
        return [
            f"{INFLATED} in spite of the kinship: the median statistic over its null value is "
            f"{', '.join(parts)}, which is more than the heritability explains. No stated error "
            "rate holds. Check that a matrix has the right ids, and that the genotypes span the "
            "genome. Give cluster= for what families share besides their genes."
        ]
    return [
        f"{INFLATED}: the median statistic over its null value is {', '.join(parts)}. That points "
        "to relatedness or population structure, unless very many variants act. Variants far from "
        "any effect then pass and are selected, and no stated error rate holds. Add kinship=true. "
        "For distinct populations principal components serve too, as cluster= does for separate "
        "families, but a pedigree needs kinship's mixed model."
    ]
