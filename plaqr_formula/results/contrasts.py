"""Contrasts, with their intervals and tests, as labelled data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Floats
from ..formula.literals import flag, probability
from ..inference.average_effects import Contrasts, average_contrasts
from ..inference.comparisons import Question
from ..inference.method import Method, choose_method
from ..inference.population import population_contrasts
from ..inference.simultaneous import MaxT
from .coefficients import labels
from .intervals import method_attrs

_POINTWISE = ("estimate", "se", "lower", "upper", "p_value")
_BAND = ("band_lower", "band_upper")


def contrast_dataset(
    question: Question, population: bool, level: float, method: str | None, draws: int | None
) -> xr.Dataset:
    """Answer a ``question``. The other arguments are as in `Fit.contrast`."""
    record, level = question.record, probability("level", level)
    if flag("population", population):
        how, per_tau = population_contrasts(question, method, draws)
        return labelled_contrasts(question, per_tau, level, how).assign_attrs(population=1)
    how = choose_method(record, method, draws=draws, may_debias=True, is_focused=True)
    selects = record.is_penalized or not record.path.kept[:, record.path.penalized].all()
    how, per_tau = average_contrasts(question, replace(how, debiased=selects and not how.split))
    return labelled_contrasts(question, per_tau, level, how).assign_attrs(population=0)


def labelled_contrasts(
    question: Question, per_tau: list[Contrasts], level: float, method: Method
) -> xr.Dataset:
    """Return each tau's answers to a ``question``, found by a ``method``, with their intervals."""
    record, grid = question.record, question.grid
    found = [_intervals(question, part, level, method.seed) for part in per_tau]
    taken = {"tau", "contrast", *_POINTWISE, *_BAND, "p_anywhere"}
    coords: dict[str, Any] = {"tau": record.taus, "contrast": labels(question.labels)}
    for name, value in (question.by | grid | question.at).items():
        index = pd.Index(value if isinstance(value, list) else [value]).to_numpy()
        coords[name + "_" * (name in taken)] = index if isinstance(value, list) else index[0]
    dims = [name for name, value in coords.items() if np.ndim(value)]
    variables = {}
    for name in found[0]:
        over = dims[: len(dims) - len(grid)] if name == "p_anywhere" else dims
        values = np.array([part[name] for part in found])
        variables[name] = over, values.reshape([len(coords[dim]) for dim in over])
    attrs = method_attrs(record, method, [*method.omissions, *_notes(question)])
    about = {"variable": question.variable, "response": record.blueprint.response, "level": level}
    about["coordinates"] = len(coords)  # a difference or a mean of two parts has lost one
    return xr.Dataset(variables, coords, {**attrs, **about, "pairwise": int(question.is_pairwise)})


def _intervals(question: Question, found: Contrasts, level: float, seed: int) -> dict[str, Floats]:
    """Return the variables of a result at one tau, over (contrast, group, point)."""
    estimate, se = found.estimate, np.linalg.norm(found.root, axis=-1)
    t = estimate / np.where(se > 0, se, np.nan)

    def together(axes: tuple[int, ...]) -> tuple[Floats, Floats]:
        """Return half the intervals' widths, and p-values, that hold along all of some axes."""
        critical, p_value = np.empty((2, *t.shape))
        for cell in np.ndindex(*(1 if k in axes else size for k, size in enumerate(t.shape))):
            at = tuple(slice(None) if k in axes else place for k, place in enumerate(cell))
            family = MaxT(found.root[at].reshape(-1, found.root.shape[-1]), found.df, seed)
            critical[at], p_value[at] = family.critical(level), family.p_value(t[at])
        return critical * se, p_value

    pairs = (0,) if question.is_pairwise else ()
    half, p_value = together(pairs)
    values = dict(
        zip(_POINTWISE, (estimate, se, estimate - half, estimate + half, p_value), strict=True)
    )
    if question.grid:
        half, p_value = together((*pairs, 2))
        values |= dict(zip(_BAND, (estimate - half, estimate + half), strict=True))
        values["p_anywhere"] = np.fmin.reduce(p_value, axis=2)
    return values


def _notes(question: Question) -> list[str]:
    """Say for which estimates at once each interval and test holds."""
    notes = []
    if question.is_pairwise:
        notes.append("Intervals and p-values are adjusted for the number of pairs.")
    if question.grid:
        notes.append(
            "lower, upper and p_value hold at each point by itself. band_lower and band_upper hold "
            "over the whole grid at once, and p_anywhere tests that the contrast is zero all over."
        )
    return notes
