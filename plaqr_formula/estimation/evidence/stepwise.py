"""Select the candidates that pass the adjusted test, each given the others."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...core.arrays import Mask
from .family import Family
from .rank_tests import Given


def stepwise(
    family: Family, start: Iterable[int], allowed: Mask, alpha: float, most: float
) -> Given:
    """Drop the weakest candidate that fails, or else add the strongest that passes, and repeat.

    Parameters
    ----------
    family
        The candidates.
    start
        Those of the first model.
    allowed
        Marks those that may be added.
    alpha
        The level of the adjusted test.
    most
        The most candidates to hold. The weakest are dropped from a larger first model.
    """
    model, seen = Given(family, start), set()
    while True:
        model = _pruned(model, alpha, most)
        if (key := tuple(model.chosen.tolist())) in seen or len(key) >= most:
            return model
        seen.add(key)
        strength = np.where(allowed, model.everything().strength, -np.inf)
        strength[model.chosen] = -np.inf
        if not strength.max(initial=-np.inf) > model.threshold(alpha):
            return model
        model = Given(family, [*key, int(strength.argmax())])


def _pruned(model: Given, alpha: float, most: float) -> Given:
    """Drop the weakest candidate until all pass, and there are at most ``most``."""
    while len(model.chosen):
        # The threshold moves little from one model to the next, so it is not found again for
        # each. The model that is left is checked against its own.
        threshold, before = model.threshold(alpha), model
        while len(model.chosen):
            strength = model.inside().strength
            if strength.min() > threshold and len(strength) <= most:
                break
            model = Given(model.family, np.delete(model.chosen, strength.argmin()))
        if model is before:
            break
    return model
