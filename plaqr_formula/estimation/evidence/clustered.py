"""Make the default criterion allow for clusters.

A useless column that is constant within clusters lowers the loss as if there were only as many
rows as clusters. Priced like any other it would enter, and many such columns would fit the
clusters' own effects so well that no test could expose them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.problem import Problem
from ..path.walk import Sparse
from .calibration import Dependence
from .selection import Selection


def charge_for_dependence(fit: Selection) -> Selection:
    """Charge each selected column by its design effect (Kish 1965), and choose again."""
    problem, penalty, path, rule = fit.problem, fit.penalty, fit.path, fit.options.rule
    if (rows := fit.setup.dependence).is_independent:
        return fit
    price = rule.price_of_df(problem.loss, problem.n, penalty.candidates)
    criterion, chosen = path.stats["criterion"].copy(), path.chosen.copy()
    for t, fits in enumerate(path.coefs):
        # A model that is too small dilutes the correlation, and one too large absorbs it.
        correlation = max(_correlation(problem.part([t]), model, rows) for model in fits)
        for at, (columns, _) in enumerate(fits):
            x = problem.x.take(columns[penalty.penalized[columns]]) * problem.w[:, None]
            clustering = rows.exposure(x) / (x**2).sum(axis=0)
            criterion[t, at] += price[t] * correlation * np.maximum(clustering - 1, 0).sum()
    for taus in fit.tau_sets:
        chosen[taus] = rule.choose(criterion[taus].sum(axis=0))
    at_dense_end = path.at_dense_end & (chosen == path.chosen)
    stats = {**path.stats, "criterion": criterion}
    return replace(fit, path=replace(path, stats=stats, chosen=chosen, at_dense_end=at_dense_end))


def _correlation(problem: Problem, fit: Sparse, rows: Dependence) -> float:
    """Return the correlation, within clusters, of the scores of one fit at one tau."""
    columns, values = fit
    scores = problem.slopes((problem.y - problem.x.take(columns) @ values)[None])
    return rows.correlation(scores - scores.mean())
