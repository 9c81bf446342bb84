"""Divide a design's rows into folds, each of which repeats the preparation on its own rows."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.penalties import Penalty
from ..core.problem import Problem
from ..design.build import Design
from ..errors import PlaqrError
from ..formula.options import Options
from ..parallel import Runner, Tick
from ..tables.values import label_codes
from .path.crossval import Folds, random_folds
from .prepare import Preparation, prepare


def folds_of(design: Design, options: Options) -> Folds | None:
    """Return the folds of a design as it was built, or None if its rule uses none."""
    if not options.path.rule.cross_validates:
        return None
    labels = _fold_labels(design, options)
    return Folds(labels, partial(_prepare_folds, design, options, labels))


def _prepare_folds(
    design: Design, options: Options, labels: Ints, runner: Runner
) -> list[tuple[Problem, Penalty]]:
    """Return the problem and the penalty that each fold's other rows call for; see `Folds`.

    ``design`` is as it was built, ``options`` are the fit's, and ``labels`` gives each row's fold.
    """
    weights = [np.where(labels == fold, 0.0, design.problem.w) for fold in range(labels.max() + 1)]
    found = runner.map(partial(_prepare_fold, design, options), weights, "Preparing folds")
    return [(prepared.applied_to(design).problem, penalty) for penalty, prepared in found]


def _prepare_fold(
    design: Design, options: Options, w: Floats, tick: Tick
) -> tuple[Penalty, Preparation]:
    return prepare(design, w, Runner(nested=tick), options)


def _fold_labels(design: Design, options: Options) -> Ints:
    """Return each row's fold. The rows of a cluster are always in one fold."""
    clusters = design.clusters
    if isinstance(options.folds, int) and clusters is None:
        return random_folds(len(design.rows), options.folds, options.seed, "rows")
    if isinstance(options.folds, int) and clusters is not None:
        return random_folds(clusters.max() + 1, options.folds, options.seed, "clusters")[clusters]
    labels = label_codes(design.table, options.folds, design.rows, "folds")
    if clusters is not None and np.unique([clusters, labels], axis=1).shape[1] > clusters.max() + 1:
        raise PlaqrError(
            "The given folds split a cluster, so the held-out rows would not be new. Give every "
            "row of a cluster the same fold, or give a number of folds."
        )
    return labels
