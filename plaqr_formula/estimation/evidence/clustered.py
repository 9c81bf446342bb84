"""Make the default criterion allow for clusters, and for time.

A useless column that is constant within clusters lowers the loss as if there were only as many
rows as clusters. Priced like any other it would enter, and many such columns would fit the
clusters' own effects so well that no test could expose them. So it is with a column that
changes slowly in time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Floats
from ...core.problem import Problem
from ..path.walk import Sparse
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
        scores = max((_scores(problem.part([t]), model) for model in fits), key=rows.correlation)
        for at, (columns, _) in enumerate(fits):
            x = problem.x.take(columns[penalty.penalized[columns]]) * problem.w[:, None]
            if x.size:
                criterion[t, at] += price[t] * (rows.design_effects(scores, x) - 1).sum()
    for taus in fit.tau_sets:
        chosen[taus] = rule.choose(criterion[taus].sum(axis=0))
    at_dense_end = path.at_dense_end & (chosen == path.chosen)
    stats = {**path.stats, "criterion": criterion}
    return replace(fit, path=replace(path, stats=stats, chosen=chosen, at_dense_end=at_dense_end))


def _scores(problem: Problem, fit: Sparse) -> Floats:
    """Return the centred (1, row) scores of one fit at one tau."""
    columns, values = fit
    scores = problem.slopes((problem.y - problem.x.take(columns) @ values)[None])
    return np.asarray(scores - scores.mean())
