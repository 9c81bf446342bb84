"""What is known of each variant of a scan: its place, its alleles and their frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.build import Design
from ..design.genotypes import genotype_columns, range_of_calls, variant_labels
from ..parallel import Runner
from ..tables.labels import values_for
from ..tables.plink import VARIANT_LABELS
from ..tables.values import count_gaps
from .coefficients import labels


def variant_coordinates(design: Design, features: Ints, runner: Runner) -> dict[str, Any]:
    """Return the coordinates of some ``features``, each only if it is known for one of them.

    For the others it is an empty text, or NaN. ``runner`` spreads any pass over a large matrix.
    """
    names = design.blueprint.names_of(features)
    known = {key: variant_labels(design.table, key, names) for key in VARIANT_LABELS}
    coords: dict[str, Any] = {key: found for key, found in known.items() if found is not None}
    if not coords:
        return {}
    is_labelled = np.logical_or.reduce([found.astype(bool) for found in coords.values()])
    if "chromosome" in coords:  # numbers become floats beside a gap
        which, distinct = pd.factorize(coords["chromosome"])
        coords["chromosome"] = labels([name.removesuffix(".0") for name in distinct])[which]
    if "position" in coords:
        coords["position"] = _numbers(coords["position"])
    frequency = _frequencies(design, features, features[is_labelled], runner)
    if not np.isnan(frequency).all():
        coords["frequency"] = frequency
    return {key: ("feature", values) for key, values in coords.items()}


def _numbers(texts: Any) -> Any:
    """Read texts as numbers, or NaN. If all are whole, numpy is far faster than pandas."""
    try:
        return texts.astype(np.int64)
    except (ValueError, OverflowError):
        return pd.to_numeric(texts, errors="coerce")


def _frequencies(design: Design, features: Ints, labelled: Ints, runner: Runner) -> Floats:
    """Return the counted allele's frequency among the calls of the rows that are used.

    It is NaN for the ``features`` that are not counts of an allele. One that does not vary is known
    to be a variant only if it is among the ``labelled``.
    """
    problem, blueprint, table = design.problem, design.blueprint, design.table
    x, n, frequency = problem.x, problem.n, np.full(problem.x.shape[1], np.nan)
    variants = genotype_columns(x, blueprint, design.blocks, table)
    low, high = range_of_calls(x, variants)
    # Zeros and ones alone may be of one copy or of two, unless they come from a .bed file.
    is_count = low >= 0 and (high == 2 or (high < 2 and table.fam is not None))
    if not (is_count or (low, high) == (-1, 1)):
        return frequency[features]
    variants = np.sort(np.append(variants, labelled[~x.moments.varies[labelled]]))
    mean = x.moments.centre[variants]
    if np.ptp(problem.w) or not blueprint.has_intercept:  # the centre is then no plain mean
        mean = mean + (x.moments.scale * x.products(np.full((1, n), 1 / n))[0])[variants]
    if blueprint.medians:  # these fill the gaps, and are taken out again
        names = blueprint.names_of(variants)
        gaps = count_gaps(table, names, design.rows, runner)[0]
        mean = (n * mean - gaps * values_for(blueprint.medians, names).astype(float)) / (n - gaps)
    share = np.round((mean + (not is_count)) / 2, 10) + 0.0
    frequency[variants] = np.where((share >= 0) & (share <= 1), share, np.nan)
    return frequency[features]
