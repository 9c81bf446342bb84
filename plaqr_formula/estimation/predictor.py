"""What predicts: coefficients, and the way to make their columns. It holds no training data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Floats, Ints
from ..core.quantile_function import PartlyKnown, Piled, QuantileFunction
from ..design.blueprint import Blueprint
from ..errors import warn
from ..formula.recipe import UserCode
from ..tables.convert import as_table
from ..tables.letter_case import respelled
from ..tables.origins import Origins, with_alleles_of, with_names_of
from ..tables.plink import COUNTED
from ..tables.table import Table


@dataclass(frozen=True)
class Predictor:
    """One set of coefficients for each tau, which predicts any rows.

    Attributes
    ----------
    blueprint, code
        How the design's columns are made, and the user's functions that this may call.
    origins
        How the data's columns are found in new data.
    taus
        The coordinate along tau.
    columns, coef
        The columns that a prediction reads, and their (tau, column) coefficients in the data's
        units. A tau that was not fitted has NaN.
    is_sorted
        Whether each row's quantiles are put in order.
    """

    blueprint: Blueprint
    code: UserCode
    origins: Origins
    taus: list[Any]
    columns: Ints
    coef: Floats
    is_sorted: bool = False

    def with_coef(self, taus: list[Any], coef: Floats) -> Predictor:
        """Return a predictor with other (tau, column) coefficients on the whole design."""
        columns = np.flatnonzero(coef.any(axis=0))
        return replace(self, taus=taus, columns=columns, coef=coef[:, columns], is_sorted=False)

    @cached_property
    def variables(self) -> list[str]:
        """The columns of the data that a prediction reads."""
        return self.blueprint.variables(self.columns)

    def table_of(self, new: Any) -> Table:
        """Return any kind of data under the names, and counting the alleles, of the training's."""
        blueprint, origins, needed = self.blueprint, self.origins, dict.fromkeys(self.variables)
        table = as_table(
            new, set(blueprint.every_variable) if isinstance(new, xr.Dataset) else (), origins.text
        )
        if table.blocks or origins.blocks:
            names = blueprint.every_variable + blueprint.response_columns
            table = with_names_of(origins, table, names, needed)
        read = [*needed, *blueprint.response_columns]
        table, notes = respelled(table, read, {*read, *blueprint.features})
        for note in notes:
            warn(note)
        if COUNTED not in table.labels:
            return table
        recode = not isinstance(new, pd.DataFrame)  # whose values the user may have changed
        return with_alleles_of(origins, table, blueprint.every_variable, needed, recode=recode)

    def predict(self, table: Table, rows: Ints, *, strict: bool = False) -> Floats:
        """Return the (row, tau) quantiles of some rows. One that lacks a needed value is NaN.

        ``strict`` is for new data: it refuses unseen levels, and warns of extrapolation.
        """
        blueprint, is_unfitted = self.blueprint, np.isnan(self.coef).any(axis=1)
        coef = np.zeros((len(self.coef), len(blueprint.labels)))
        coef[:, self.columns] = np.nan_to_num(self.coef)
        predicted = blueprint.combine(table, rows, self.columns, coef, self.code, strict=strict)
        predicted += blueprint.offset(table, rows, self.code, strict=strict)[:, None]
        predicted[:, is_unfitted] = np.nan
        return np.sort(predicted, axis=1) if self.is_sorted else predicted

    def observed(self, table: Table, rows: Ints) -> Floats:
        """Return the response in some rows."""
        return self.blueprint.observed(table, rows, self.code)


@dataclass(frozen=True)
class Baseline:
    """A simpler fit on a model's design: a ``constant`` for each tau, ``columns`` and ``coef``."""

    constant: Floats
    columns: Ints
    coef: Floats

    def predict(self, model: Predictor, table: Table, rows: Ints) -> Floats:
        """Return the (row, tau) quantiles of some rows, whose columns the ``model`` makes."""
        simpler = replace(model, columns=self.columns, coef=self.coef, is_sorted=False)
        return simpler.predict(table, rows) + self.constant


@dataclass(frozen=True)
class QuantileProcess:
    """Fits on a fine grid of taus, which together give each row's whole distribution.

    Attributes
    ----------
    predictor
        Its taus are the shares of new responses that each fit is expected to have below it.
    floor, is_whole
        A value that the response never goes under, if it piles up, and whether it is a count.
    last_seen
        As in `Audit`. With it, the taus stop short of the censored side.
    """

    predictor: Predictor
    floor: float | None = None
    is_whole: bool = False
    last_seen: float | None = None

    def of(self, table: Table, rows: Ints, *, strict: bool) -> QuantileFunction:
        """Return the distribution of some rows. The arguments are as in `Predictor.predict`."""
        predictor = self.predictor
        values = predictor.predict(table, rows, strict=strict)
        if strict:
            predictor.blueprint.warn_of_new_levels(table, rows, predictor.code)
        smooth = QuantileFunction.through(np.array(predictor.taus), values)
        floor, event = -np.inf if self.floor is None else self.floor, predictor.blueprint.event
        parts = smooth.taus, smooth.values, smooth.slopes, floor, self.is_whole
        if event is not None and self.last_seen is not None:
            return PartlyKnown(*parts, event.sign, self.last_seen)
        return smooth if self.floor is None else Piled(*parts)
