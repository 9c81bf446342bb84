"""The steps of the default rule: its check against noise, and its warnings of what it missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.tolerances import ZERO_RESIDUAL
from .adjusted_tests import AdjustedTests
from .selection import Selection

# The levels of the check's two tests. The first is far stricter, since features that were chosen
# together to fit noise flatter one another, most of all in a skewed or tied tail.
_GIVEN_THE_OTHERS, LEVEL_ALONE = 0.0001, 0.04


def empty_where_noise(fit: Selection) -> Selection:
    """Choose the empty model at the taus where the data cannot be told from noise.

    That is where no selected feature passes given the others, and no candidate passes alone.
    Taus that share a lambda are tested jointly.
    """
    path, coef, sizes = fit.path, fit.coef, fit.path.stats["n_selected"]
    emptied = np.zeros(len(coef), dtype=bool)
    for taus in fit.tau_sets:
        # A given grid, or a constraint, may leave no empty model to choose.
        if sizes[taus, 0].any() or not sizes[taus, path.chosen[taus]].any():
            continue
        model = fit.setup.tests(taus, coef)
        # Ranks say little on a handful of rows, but noise is never fitted exactly by few columns.
        is_exact = np.abs(model.null.residual).max() < ZERO_RESIDUAL
        if is_exact and len(model.null.columns) <= fit.problem.n / 2:
            continue
        # Either test may settle it. The first refits once for each selected feature.
        tests = [_passes_given_the_others, _passes_alone][:: -1 if len(model.chosen) > 12 else 1]
        if fit.setup.design.kinship:  # given the selected markers of families, no kinship shows
            tests = [_passes_alone]
        emptied[taus] = not any(test(model) for test in tests)
    chosen = np.where(emptied, 0, path.chosen)
    path = replace(path, chosen=chosen, at_dense_end=path.at_dense_end & ~emptied)
    return replace(fit, path=path, emptied=tuple(np.flatnonzero(emptied).tolist()))


def _passes_given_the_others(model: AdjustedTests) -> bool:
    return model.passes(model.chosen[model.inside().strength.argmax()], _GIVEN_THE_OTHERS)


def _passes_alone(model: AdjustedTests) -> bool:
    return AdjustedTests(model.candidates).strongest_outside(LEVEL_ALONE) is not None


def warn_of_overlooked_groups(fit: Selection) -> Selection:
    """Warn where a criterion selects nothing, although some group passes the adjusted test."""
    if fit.penalty.whole is None or fit.options.lam is not None:
        return fit
    path, overlooked = fit.path, []
    for taus in fit.tau_sets:
        if path.stats["n_selected"][taus, path.chosen[taus]].any() or path.at_dense_end[taus].any():
            continue
        if AdjustedTests(fit.setup.candidates(taus)).strongest_outside(LEVEL_ALONE) is not None:
            overlooked += taus
    if not overlooked:
        return fit
    return fit.noting(
        f"At {fit.named(overlooked)} a group passes the adjusted test, but the criterion charges "
        "for all its columns and selects nothing. Try select=score, select=cv or penalty=sgl."
    )


def warn_of_random_intercepts(fit: Selection) -> Selection:
    """Warn of a candidate that passes the adjusted test, but whose work re() has done for it."""
    setup, blueprint, parts = fit.setup, fit.setup.design.blueprint, []
    if not any(curve.takes_new_levels for curve in blueprint.curves):
        return fit
    for taus in fit.tau_sets:
        if (found := setup.tests(taus, fit.coef).strongest_outside(LEVEL_ALONE / 4)) is not None:
            (name, *_) = blueprint.terms(setup.groups.columns([found]))
            parts.append(f"{name!r} at {fit.named(taus)}")
    if not parts:
        return fit
    return fit.noting(
        f"A candidate passes the adjusted test but is not selected: {'; '.join(parts)}. The "
        "intercepts of re() can stand in for a column that is constant within their levels, and a "
        "criterion then leaves it out. Use select=score, or move that column out of lin()."
    )
