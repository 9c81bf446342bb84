"""The credible sets of a fit as labelled data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import PlaqrError, warn
from ..estimation.evidence.scan_setup import ScanSetup, setup_of
from ..estimation.procedure import runner_for, versions
from ..estimation.record import Record
from ..estimation.signals.search import UNSETTLED, find_signals
from ..formula.literals import probability
from ..parallel import one_blas_thread
from .coefficients import labels
from .variants import variant_coordinates


def signals_dataset(
    record: Record, level: float = 0.95, setup: ScanSetup | None = None
) -> xr.Dataset:
    """Return each penalized feature's probability and set, and the effects of the sets' leads.

    ``level`` is that of the sets, and ``setup`` that of the fit ``record``, if it is at hand.
    """
    level, recipe = probability("level", level), record.recipe
    every = list(range(len(record.loss.quantiles("signals()"))))
    setup = setup or setup_of(record, "signals()")
    # Only some rules have a model of the spread, and the signals are not to depend on the rule.
    setup = setup if setup.spread is None else replace(setup, spread=None)
    design = setup.design
    if not len(setup.groups):
        raise PlaqrError(
            "signals() looks among the candidates in lin() or auto(). Put some columns there."
        )
    sets = [every] if recipe.options.group else [[t] for t in every]
    runner = replace(runner_for(recipe), threads=True)
    with one_blas_thread():
        found = find_signals(setup, sets, level, runner)

    features = np.flatnonzero(design.roles.penalized[: len(design.blueprint.features)])
    by_tau = [signals for signals, taus in zip(found, sets, strict=True) for _ in taus]
    if unsettled := [t for t in every if by_tau[t].drift > UNSETTLED]:
        warn(
            f"The signals at tau={', '.join(str(record.taus[t]) for t in unsettled)} have not "
            "settled: several explanations compete, as where many correlated features act, so "
            "another seed can give other probabilities and other sets. Report only the sets that "
            "fit.update(seed=...) gives again."
        )
    effects = np.concatenate([signals.effects[..., features] for signals in found], axis=1)
    effects *= design.scaling.y_scale / design.scaling.x.scale[features]
    arrays = {
        "probability": [signals.probability[features] for signals in by_tau],
        "signal": [signals.signal[features] for signals in by_tau],
        "lead": [signals.is_lead[features] for signals in by_tau],
        **dict(zip(("estimate", "lower", "upper"), effects, strict=True)),
    }
    names = labels(design.blueprint.features)[features]
    coords: dict[str, Any] = {"tau": design.problem.loss.labels, "feature": names}
    if groups := design.blueprint.group_names:
        coords["group"] = "feature", labels(list(groups))[features]
    coords |= variant_coordinates(design, features, runner)
    attrs = {
        "formula": str(recipe),
        "plaqr_formula": versions()["plaqr_formula"],
        "level": level,
        "candidates": len(np.unique(design.roles.group[features])),
        "note": "Each set holds an acting feature with the stated probability, if all that act are "
        "among the candidates. An effect is that of a set's lead, given the other leads.",
    }
    variables = {name: (("tau", "feature"), np.array(array)) for name, array in arrays.items()}
    return xr.Dataset(variables, coords, setup.with_time_noted(attrs))
