"""Estimate average changes in the fitted quantile, each as one combination of the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.arrays import Floats, Ints, Mask
from ..core.smoothing import smoothed_columns
from ..design.counterfactual import Reach, Settings
from ..design.model_columns import model_sources
from ..design.scaling import standardize
from ..errors import listing, warn
from ..estimation.record import Record
from .comparisons import Question
from .debiased import models_for
from .method import Method, focused
from .penalized import UNDERSMOOTHED, tuned_spans, undersmoothed
from .refit import estimates_by_tau, estimates_with_warnings, for_inference


@dataclass(frozen=True)
class Contrasts:
    """The answers to a `Question` at one tau.

    Attributes
    ----------
    estimate
        Over (contrast, group, point).
    root
        Over those and one more axis, along which the product of two is their covariance. It is NaN
        where there is no valid error.
    df
        The degrees of freedom for t.
    """

    estimate: Floats
    root: Floats
    df: int


def average_contrasts(question: Question, method: Method) -> tuple[Method, list[Contrasts]]:
    """Return the method that was used in the end, and the contrasts at each tau."""
    record = undersmoothed(for_inference(question.record, method))
    reach, path = Reach(record.blueprint, record.recipe.code, question.variable), record.path
    changes = average_changes(question, reach)
    shape, changes = changes.shape[:-1], changes.reshape(-1, changes.shape[-1])
    is_defined = np.isfinite(changes.sum(axis=1))
    multipliers, offset = np.where(is_defined[:, None], changes[:, :-1], 0), changes[:, -1]
    # The variable's own columns are fitted whether or not they were selected.
    own = reach.columns[path.penalized[reach.columns]]
    if method.debiased:
        models = models_for(record, own, reach.columns, multipliers)
    else:
        models = [np.union1d(np.flatnonzero(row), own) for row in path.support()]
    method, per_tau = estimates_with_warnings(
        partial(estimates_by_tau, record, models),
        focused(record, method, reach.columns[multipliers.any(axis=0)]),
    )
    if tuned_spans(record.blueprint):
        method = replace(method, omissions=(*method.omissions, UNDERSMOOTHED))
    answers, is_open = [], np.zeros(len(offset), dtype=bool)
    for t, (found, columns) in enumerate(zip(per_tau, models, strict=True)):
        aliased = np.union1d(columns, np.flatnonzero(path.aliased[t] & path.kept[t]))
        unknown = undetermined(record, found.columns, aliased, reach.columns, multipliers)
        estimate, root = found.combinations(reach.columns, multipliers)
        estimate = np.where(unknown | ~is_defined, np.nan, estimate + offset)
        root[np.isnan(estimate)] = np.nan
        is_open |= np.isnan(estimate)
        answers.append(
            Contrasts(estimate.reshape(shape), root.reshape(*shape, -1), found.residual_df)
        )
    if (is_new := is_open.reshape(shape).any(axis=2) & ~question.is_empty).any():
        names = [question.labels[at] for at in np.flatnonzero(is_new.any(axis=1))]
        message = (
            f"The data do not determine the contrast {listing(names)} of {question.variable!r}, so "
            "it is NaN there. It needs an aliased column, a combination of levels that never "
            "occurs, or a term where that is undefined. Simplify the model, or choose other "
            "values, or other rows with by= or at=."
        )
        warn(message)
        method = replace(method, omissions=(*method.omissions, message))
    return method, answers


def average_changes(question: Question, reach: Reach) -> Floats:
    """Return the (contrast, group, point, column) mean changes of a ``reach``, the offset last."""
    (table, rows), group = question.record.data("contrast()"), question.group
    # Rows that are alike in all that is read, and not set, are built once.
    fixed = {*question.at, *[question.variable] * bool(question.pairs)}
    kind = np.zeros(len(rows), dtype=np.int64)
    for name in (name for name in reach.names if name not in fixed):
        codes = pd.factorize(table.column(name).iloc[rows], use_na_sentinel=False)[0]
        kind = pd.factorize(kind * len(rows) + codes)[0]
    first, kept = np.unique(kind, return_index=True)[1], group >= 0
    weights, groups = question.record.weights(rows), question.is_empty.shape[1]
    weights = weights[kept] / weights.max()
    weights /= np.bincount(group[kept], weights)[group[kept]]
    shares = sparse.csr_array((weights, (group[kept], kind[kept])), (groups, len(first)))

    def values(settings: Settings) -> Floats:
        own = {name: np.take(v, first) if np.ndim(v) else v for name, v in settings.items()}
        return reach.values(table, rows[first], own)

    changes = np.empty((len(question.labels), groups, len(question.points), len(reach.columns) + 1))
    for at, point in enumerate(question.points):
        comparisons = question.comparisons(point)
        # Subtracted row by row, what does not change is exactly zero, and large values cancel.
        start = values(comparisons[0].before)
        if not question.pairs:
            ((_, _, after, divisor),) = comparisons
            changes[0, :, at] = shares @ (
                (values(after) - start) / np.take(divisor, first)[:, None]
            )
            continue
        means = {
            level: shares @ (values({**point, question.variable: level}) - np.nan_to_num(start))
            for level in {level for pair in question.pairs for level in pair}
        }
        changes[:, :, at] = [means[after] - means[before] for before, after in question.pairs]
    changes[question.is_empty] = np.nan
    return changes


def undetermined(
    record: Record, fitted: Ints, wanted: Ints, columns: Ints, multipliers: Floats
) -> Mask:
    """Mark the contrasts that would differ had other columns been left out as aliased.

    Of the ``wanted`` columns of ``record`` only the ``fitted`` have estimates. The ``multipliers``
    are over (contrast, column), for some ``columns``. A contrast must change each column that was
    left out just as it changes the combination of the others that equals it.
    """
    if len(wanted) == len(fitted):
        return np.zeros(len(multipliers), dtype=bool)
    (table, rows), blueprint = record.data("contrast()"), record.blueprint
    wanted = wanted[~smoothed_columns(record.path.smoothing, len(blueprint.labels))[wanted]]
    sources = model_sources(blueprint, table, rows, wanted, record.recipe.code)
    problem, scaling = standardize(
        sources,
        np.zeros(len(rows)),
        record.weights(rows),
        record.loss,
        intercept=blueprint.has_intercept,
    )
    gram, kept = problem.x.gram(problem.w), np.isin(wanted, fitted)
    spans = np.linalg.lstsq(gram[np.ix_(kept, kept)], gram[np.ix_(kept, ~kept)])[0]
    _, here, there = np.intersect1d(columns, wanted, return_indices=True)
    scaled = np.zeros((len(multipliers), len(wanted)))
    scaled[:, there] = multipliers[:, here] / scaling.x.scale[there]
    gaps = np.abs(scaled[:, ~kept] - scaled[:, kept] @ spans)
    return np.asarray(gaps.max(axis=1, initial=0) > 1e-5 * np.abs(scaled).sum(axis=1))
