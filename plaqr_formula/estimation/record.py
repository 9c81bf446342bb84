"""A finished fit: a predictor, the path that it was chosen from, and the training data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.losses import Loss
from ..core.plan import Plan
from ..design.blueprint import Blueprint
from ..design.missing import row_weights
from ..errors import PlaqrError
from ..formula.options import CHECKS
from ..formula.recipe import Recipe
from ..tables.origins import Origins
from ..tables.table import Table
from ..tables.times import time_codes
from ..tables.values import label_codes
from .fitted_path import FittedPath
from .predictor import Baseline, Predictor, QuantileProcess
from .splits import Splitter


class TrainingData(NamedTuple):
    """The ``table`` that was fitted, and the positions of the ``rows`` that were used."""

    table: Table
    rows: Ints


@dataclass(frozen=True)
class Audit:
    """What was counted and noticed in fitting, which a summary tells.

    Attributes
    ----------
    n_used, n_given, n_clusters
        The numbers of rows that were fitted, of rows in the data, and of any clusters.
    block
        Under ``time=``, the number of periods over which tests and errors take rows as dependent.
    plan
        The shortcuts that the fit's size, or the user, called for.
    restricted
        Whether a user's constraints were imposed.
    crossing
        The share of training rows whose chosen quantiles are out of order.
    unsteady
        The labels of the default splines in which one row has most of the say at its own value.
    emptied
        For each tau, whether the empty model was chosen because the data look like noise.
    spread_columns
        The columns of the `SpreadModel` by which ``select=score`` weighted its tests, if it did.
    unconfirmed
        Marks the selected (tau, feature) pairs that fail the adjusted test, once that is known.
    misplaced
        For each tau that cross-validation found clearly off, the held-out share below its fit.
    n_censored, unreached
        The number of censored rows, if there are any, and the taus that are left out for them.
    last_seen
        With censored rows, the response's extreme on their side: the end of the follow-up.
    notes
        The warnings that were raised.
    versions
        The versions of Python and of the packages that the result depends on.
    """

    n_used: int
    n_given: int
    n_clusters: int | None
    block: int | None
    plan: Plan
    restricted: bool
    crossing: float
    unsteady: list[str]
    emptied: Mask
    spread_columns: tuple[Ints, Ints] | None
    unconfirmed: Mask | None
    misplaced: dict[float, float]
    n_censored: int | None
    unreached: list[float]
    last_seen: float | None
    notes: list[str]
    versions: dict[str, str]


@dataclass(frozen=True)
class Record:
    """All that is kept of a fit. Every result, table and plot is made from its parts.

    Attributes
    ----------
    recipe
        What was asked for, less any taus that censoring hides.
    predictor, path
        The chosen fits, and all those that they were chosen from.
    audit
        The counts and the warnings.
    training
        The data, which a saved fit may lack.
    process
        The fits of the whole distribution, once they have been made.
    baseline
        What a score sets the fit against, once it has been found.
    """

    recipe: Recipe
    predictor: Predictor
    path: FittedPath
    audit: Audit
    training: TrainingData | None
    process: QuantileProcess | None = None
    baseline: Baseline | None = None

    @property
    def blueprint(self) -> Blueprint:
        """The names of the columns, and how they are made."""
        return self.predictor.blueprint

    @property
    def asked(self) -> Recipe:
        """The recipe with every tau that the user gave."""
        return self.recipe.with_taus(self.audit.unreached)

    def predictor_at(self, lam: float | None) -> Predictor:
        """Return the fits at a lambda of the path, or with None the chosen ones."""
        if lam is None:
            return self.predictor
        columns, coef = self.path.in_use(lam)
        return replace(self.predictor, columns=columns, coef=coef)

    def audited(self, **changes: Any) -> Record:
        """Return the record with some fields of its audit changed."""
        return replace(self, audit=replace(self.audit, **changes))

    @property
    def taus(self) -> list[Any]:
        """The coordinate along tau."""
        return self.loss.labels

    @property
    def loss(self) -> Loss:
        """The loss, at every tau."""
        return self.recipe.options.loss_function

    @property
    def has_lambda(self) -> bool:
        """Whether a penalty was applied, so that there is a lambda."""
        return not self.recipe.options.penalty_kind.is_absent

    @property
    def constraint(self) -> str | None:
        """Name a constraint that the fit is under, or return None if it is free."""
        if self.recipe.options.noncrossing and len(self.taus) > 1:
            return "noncrossing=true"
        if any(curve.traits for curve in self.blueprint.curves):
            return "a shape constraint"
        return "constraints on coefficients" if self.audit.restricted else None

    @property
    def is_penalized(self) -> bool:
        """Whether a lambda bears on some column."""
        return self.has_lambda and bool(self.path.penalized.any())

    @property
    def is_dense(self) -> bool:
        """Whether the fit names no model: it is a ridge, or holds more columns than rows."""
        selects = self.recipe.options.penalty_kind.selects
        return self.has_lambda and (
            not selects or self.path.shares().sum(axis=1).max() > self.audit.n_used
        )

    def require_sparse(self, purpose: str, remedy: str) -> None:
        """Refuse a dense fit, with an error that names the ``purpose`` and the ``remedy``."""
        if self.is_dense:
            why = "holds more columns than there are rows"
            if not self.recipe.options.penalty_kind.selects:
                why = "keeps every column"
            raise PlaqrError(
                f"{purpose} refits the selected columns without a penalty, and this fit, with "
                f"penalty={self.recipe.options.penalty}, {why}. {remedy}"
            )

    def weights(self, rows: Ints) -> Floats:
        """Return the weights of some rows of the training data."""
        return row_weights(self.data("This").table, self.recipe.options.weights)[rows]

    def clusters(self, rows: Ints) -> Ints | None:
        """Return the cluster, from 0, of some training rows, or None without ``cluster=``."""
        option = self.recipe.options.cluster
        return (
            None
            if option is None
            else label_codes(self.data("This").table, option, rows, "cluster")
        )

    def times(self, rows: Ints) -> Ints | None:
        """Return the place in time, from 0, of some training rows, or None without ``time=``."""
        option = self.recipe.options.time
        return None if option is None else time_codes(self.data("This").table, option, rows)

    def splitter(self, rows: Ints) -> Splitter:
        """Return what splits some training rows."""
        return Splitter(len(rows), self.clusters(rows), self.times(rows))

    def seed(self, given: int | None) -> int:
        """Return a call's own seed, or else the fit's."""
        return self.recipe.options.seed if given is None else CHECKS["seed"]("seed", given)

    def data(self, purpose: str) -> TrainingData:
        """Return the training data and the positions of the rows used.

        If the fit was saved without them, the error says that ``purpose`` needs them.
        """
        if self.training is None:
            raise PlaqrError(
                f"{purpose} needs the training data, and this fit was saved without it. Save it "
                "with fit.save(path, data=True), or --save-data on the command line."
            )
        return self.training

    def require_constraints(self, purpose: str) -> None:
        """Refuse to go on with a loaded fit that has lost its constraints."""
        if self.audit.restricted and self.recipe.code.constraints is None:
            raise PlaqrError(
                f"{purpose} needs the fit's constraints, which are code and are not saved. Fit "
                "the model again."
            )

    def repeatable(self, purpose: str) -> TrainingData:
        """Return what `data` does, but refuse a fit that cannot be run again exactly as it was."""
        self.require_constraints(purpose)
        return self.data(purpose)

    def selected(self) -> Mask:
        """Return a (tau, feature) mask of what is selected. An auto() curve counts for its line."""
        taus, columns = np.nonzero((self.path.coef() != 0) & self.path.penalized)
        marks = np.zeros((len(self.path.chosen), len(self.blueprint.features)), dtype=bool)
        marks[taus, self.blueprint.owner[columns]] = True
        return marks

    def selected_names(self) -> list[list[str]]:
        """Return the names of each tau's selected features."""
        features = self.blueprint.features
        return [[features[j] for j in np.flatnonzero(row)] for row in self.selected()]

    def features_in_use(self) -> Ints:
        """Return the positions of the unpenalized features, and of those that some tau selects."""
        unpenalized = (~self.path.penalized & self.path.kept.any(axis=0))[
            : len(self.blueprint.features)
        ]
        return np.flatnonzero(unpenalized | self.selected().any(axis=0))

    def edf(self) -> dict[str, Floats]:
        """Return the effective degrees of freedom of each penalized curve, over (tau, level)."""
        shares, edf = self.path.shares(), {}
        for curve, span in zip(self.blueprint.curves, self.blueprint.spans, strict=True):
            if curve.roughness is not None:
                line = 0.0 if curve.line is None else shares[:, [curve.line]]
                edf[curve.label] = shares[:, span].reshape(len(shares), -1, curve.df).sum(2) + line
        return edf


def predictor_of(
    recipe: Recipe, blueprint: Blueprint, origins: Origins, path: FittedPath
) -> Predictor:
    """Return the fits that a ``path`` has chosen. The rest is as in `Predictor`."""
    taus = recipe.options.loss_function.labels
    # The constraint orders the quantiles only at the training rows, so others are sorted.
    is_sorted = recipe.options.noncrossing or path.blend is not None
    return Predictor(blueprint, recipe.code, origins, taus, *path.in_use(), is_sorted)
