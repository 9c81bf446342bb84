"""Revise a criterion's choice by the steps that its `Rule` lists."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from . import noise_check, score_selection
from .clustered import charge_for_dependence
from .inflation import relatedness
from .selection import Selection

_CLEARLY_LONGER = 1.25  # a block that grows by less is not worth taking the steps again


def _warn_of_relatedness(fit: Selection) -> Selection:
    return fit.noting(*relatedness(fit.setup, fit.runner))


STEPS: dict[str, Callable[[Selection], Selection]] = {
    "charge_for_dependence": charge_for_dependence,
    "empty_where_noise": noise_check.empty_where_noise,
    "weight_by_spread": score_selection.weight_by_spread,
    "admit_passing": score_selection.admit_passing,
    "fit_admitted": score_selection.fit_admitted,
    "warn_of_overlooked_groups": noise_check.warn_of_overlooked_groups,
    "warn_of_random_intercepts": noise_check.warn_of_random_intercepts,
    "warn_of_disagreements": score_selection.warn_of_disagreements,
    "warn_of_relatedness": _warn_of_relatedness,
}


def revised(fit: Selection) -> Selection:
    """Take a selection through its rule's steps, unless the penalty selects nothing to test."""
    fit = replace(fit, setup=fit.setup.with_block(fit.coef))
    found = _after_steps(fit)
    # Features that were chosen by chance had hidden some of the dependence in time.
    while (block := fit.setup.block) and found is not fit:
        setup = fit.setup.with_block(found.coef)
        if (setup.block or 1) <= _CLEARLY_LONGER * block:
            break
        found = _after_steps(fit := replace(fit, setup=setup))
    return found


def _after_steps(fit: Selection) -> Selection:
    kind = fit.penalty.kind
    if fit.penalty.penalized.any() and kind.selects and not kind.is_absent:
        for name in fit.options.rule.steps:
            fit = STEPS[name](fit)
    return fit
