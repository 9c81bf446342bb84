"""Find the censored rows of a design, and the common mistakes in entering them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..errors import PlaqrError, count, listing
from ..formula.recipe import Recipe, UserCode
from ..tables.table import Table
from .blueprint import Blueprint
from .code.algebra import columns_of, label_of
from .events import Event

_FEW = 3  # so many rows may lie at one end by chance


def with_event(
    blueprint: Blueprint,
    event: Event | None,
    table: Table,
    rows: Ints,
    recipe: Recipe,
    like: Blueprint | None,
) -> tuple[Blueprint, Floats | None]:
    """Return a blueprint that can read any ``event``, and `Blueprint.censored` of the ``rows``."""
    if event is None:
        return blueprint, None
    recipe.options.loss_function.quantiles("Surv()")
    values = blueprint.event_values(event, table, rows, recipe.code)
    event = like.event if like and like.event else event.learned(values)
    blueprint, censored = replace(blueprint, event=event), event.sign * event.is_censored(values)
    if censored.all():
        held = (
            f" {name} holds {listing(table.column(name).dropna().unique().tolist())}."
            for name in columns_of(event.term)
        )
        raise PlaqrError(
            f"Surv() finds no event in {count(len(rows), 'row')}: every response is censored, so "
            f"no quantile can be estimated. Check how the event is coded.{''.join(held)}"
        )
    return blueprint, censored


def doubts_on_censoring(
    blueprint: Blueprint, table: Table, given: Ints, rows: Ints, code: UserCode
) -> list[str]:
    """Return the warnings about any censoring, if of the rows ``given`` these ``rows`` are used."""
    if (event := blueprint.event) is None:
        return []
    values, notes = blueprint.event_values(event, table, rows, code), []
    is_censored, blank = event.is_censored(values) > 0, 0
    if len(rows) < len(given):
        with suppress(PlaqrError):  # a row that is left out may hold anything
            lost = np.setdiff1d(given, rows)
            lost = lost[np.isnan(blueprint.recorded(table, lost, code))]
            blank = int((np.abs(blueprint.censored(table, lost, code)) > 0).sum())
    if blank:
        text = (
            f"{blueprint.response} is missing in {count(blank, 'censored row')}, and leaving such "
            "rows out biases the fit. Enter the detection limit there, or the last contact."
        )
        if not is_censored.any():
            raise PlaqrError(text)
        notes.append(text)
    is_all_ones = pd.api.types.infer_dtype(values) != "boolean" and (values == 1).all()
    if event.is_a_column and is_all_ones:
        notes.append(
            f"{label_of(event.term)} is 1 in every row, which is read as an event. If it is coded "
            f"as in R, every row is censored. Say which it is, as in Surv(t, {label_of(event.term)}"
            " == 1)."
        )
    if is_censored.sum() > _FEW:
        y = event.sign * blueprint.recorded(table, rows, code)
        if y[is_censored].max() <= y[~is_censored].min():
            end, remedy = ("least", "add") if event.sign > 0 else ("greatest", "remove")
            notes.append(
                f"The censored rows have the {end} responses, so they say nothing, and the fit is "
                f"that of the events alone. If they are censored from the other side, {remedy} "
                "type=left in Surv(). Or the event may be coded the wrong way round."
            )
    return notes
