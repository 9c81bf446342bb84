"""Wald tests in their F form: of linear hypotheses, of whole terms, and of equal slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints, Mask
from ..core.tolerances import TINY
from ..errors import PlaqrError, count, warn
from ..estimation.record import Record
from ..limits import check_memory
from .estimates import Estimates
from .hypotheses import Hypothesis
from .method import Method
from .refit import estimates, estimates_with_warnings, for_inference, infer

_DRAWS_PER_DF = 20  # with fewer, the noise in a bootstrap covariance inflates a joint test


@dataclass(frozen=True)
class Wald:
    """A Wald test in its F form.

    Attributes
    ----------
    statistic, p_value
        The F statistic and its upper tail. They are NaN if there is no test.
    df, residual_df
        The degrees of freedom of the numerator and of the denominator.
    """

    statistic: float
    df: int
    residual_df: int
    p_value: float


NO_TEST = Wald(np.nan, 0, 0, np.nan)


def _wald(departure: Floats, covariance: Floats, residual_df: int) -> Wald | None:
    """Test that some estimates with this covariance are zero. Return None if it is singular."""
    # As a correlation matrix, it can be judged singular whatever the units of the columns.
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(scale, scale), TINY)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        return None
    z = departure / scale
    return _f_test(float(z @ np.linalg.solve(correlation, z)) / len(z), len(z), residual_df)


def _f_test(statistic: float, df: int, residual_df: int) -> Wald:
    return Wald(statistic, df, residual_df, float(special.fdtrc(df, residual_df, statistic)))


def hotelling(test: Wald, sources: int) -> Wald:
    """Allow for a covariance that is estimated from so many clusters or draws (Hotelling 1931).

    Without this, a test of 20 restrictions on 60 clusters rejects over 20% of true ones.
    """
    if (spare := sources - test.df) < 1 or not test.df:
        return NO_TEST
    return _f_test(test.statistic * spare / (sources - 1), test.df, min(test.residual_df, spare))


def _for_clusters(test: Wald, clusters: int, method: Method) -> Wald:
    """Return the usual F test while its level is near enough, and otherwise Hotelling's."""
    # The bootstrap overstates the variance where clusters are few, so its F test keeps its level.
    is_too_bold = (method.name != "boot" or method.block is not None) and 8 * (
        test.df - 1
    ) > clusters
    return hotelling(test, clusters) if is_too_bold else test


def hypothesis_tests(
    record: Record, hypothesis: Hypothesis, method: Method
) -> tuple[Method, list[Wald], list[Estimates]]:
    """Test a hypothesis at each tau, in that tau's model with the features that it names.

    The method that was used is returned first, and the estimates that were tested last.
    """
    inference = infer(record, _with_draws_for(method, len(hypothesis.values)), hypothesis.features)
    method, per_tau = inference.method, inference.per_tau
    return method, [_test(part, hypothesis, method, "The hypothesis") for part in per_tau], per_tau


def term_tests(record: Record, method: Method) -> tuple[Method, dict[str, list[Wald]]]:
    """Test at each tau that each term of its model is zero, and return the method that was used.

    The tests follow, by term. A tau whose model lacks the term has `NO_TEST`.
    """
    widths = map(len, record.blueprint.terms(_in_any_model(record)).values())
    inference = infer(record, _with_draws_for(method, max(widths, default=1)))
    blueprint = inference.model.blueprint
    per_tau = [found.as_differences(blueprint).condensed(blueprint) for found in inference.per_tau]
    tests: dict[str, list[Wald]] = {}
    for name, columns in blueprint.terms(_in_any_model(inference.model)).items():
        tests[name] = []
        for found in per_tau:
            tested = np.intersect1d(columns, found.columns)
            zero = Hypothesis(tested, np.eye(len(tested)), np.zeros(len(tested)))
            tests[name].append(
                _test(found, zero, inference.method, repr(name)) if len(tested) else NO_TEST
            )
    return inference.method, tests


def equal_slopes(record: Record, method: Method) -> tuple[Method, Wald, dict[str, Wald]]:
    """Test whether effects differ between taus (Koenker and Bassett 1982).

    The model holds all columns that any tau uses, and each effect is compared across the taus at
    which it has a standard error. Returns the method that was used, the joint test of all effects,
    and each feature's and curve's test by name.
    """
    record = for_inference(record, method)
    blueprint, taus = record.blueprint, list(range(len(record.taus)))
    columns = np.flatnonzero(record.path.support().any(axis=0))
    first_slope = 1 if blueprint.has_intercept else 0
    if len(columns) <= first_slope:
        raise PlaqrError("The model has no effect besides the intercept, so nothing to compare.")
    size, tested = len(taus) * len(columns), 1 - first_slope / len(columns)
    if record.path.smoothing is None:  # a penalized curve is tested on fewer columns than it has
        what = f"The test of {count(len(columns), 'column')} at {len(taus):,} taus"
        remedy = "Fit fewer taus: a handful serve to compare the slopes."
        check_memory(what, size, size, remedy, 2 + 4 * tested)
    # The bootstrap may take over, and a joint test needs many more draws than it has differences.
    if method.may_fall_back:
        method = replace(method, draws=max(1000, 4 * len(taus) * len(columns)))
    method, (found,) = estimates_with_warnings(
        lambda how: [estimates(record, taus, columns, how)], method
    )
    found = found.condensed(blueprint)
    # All columns of a curve get the curve's name, so that they are tested together.
    terms = blueprint.features + [c.label for c in blueprint.curves for _ in range(c.width)]
    names = np.array([terms[j] for j in found.columns], dtype=object)
    slopes = found.columns >= first_slope
    n = len(record.data("Inference").rows)
    if method.name == "boot" and method.draws < 2 * (len(taus) - 1) * slopes.sum():
        raise PlaqrError(
            f"{method.draws} draws are too few to test this many differences jointly. Raise draws."
        )
    if (found.valid[:, slopes].sum(axis=0) < 2).all():
        raise PlaqrError(f"No effect can be compared at two quantiles. {' '.join(found.omissions)}")
    if not found.valid[:, slopes].all():
        warn("The tests of equal slopes leave out the coefficients that have no valid interval.")
    each = {
        name: change_test(found, names == name, n, method) for name in dict.fromkeys(names[slopes])
    }
    return method, change_test(found, slopes, n, method), each


def change_test(found: Estimates, tested: Mask, n: int, method: Method) -> Wald:
    """Test that some columns have the same coefficients at every tau.

    ``tested`` marks them among the columns of ``found``. The number of rows ``n`` sets the residual
    degrees of freedom, unless ``method`` has clusters or time.
    """
    taus, valid = len(found.coef), found.valid
    positions = np.arange(valid.size).reshape(valid.shape)
    # Each pair holds one column's coefficient at a tau and at the next tau where it is valid.
    pairs = [pair for j in np.flatnonzero(tested) for pair in pairwise(positions[valid[:, j], j])]
    if not pairs:
        return NO_TEST
    # Row k of the identity picks the k-th stacked coefficient, so each contrast is one difference.
    earlier, later = np.eye(valid.size)[np.transpose(pairs)]
    contrast = later - earlier
    covariance = contrast @ np.nan_to_num(found.covariance) @ contrast.T
    residual_df = n * taus - len(contrast) if method.is_independent else found.residual_df
    if (
        test := _wald(contrast @ np.nan_to_num(found.coef.ravel()), covariance, residual_df)
    ) is None:
        raise PlaqrError(
            "The quantiles are too close together to compare, or the clusters too few. Use fewer "
            "taus."
        )
    return test if method.is_independent else _for_clusters(test, found.residual_df + 1, method)


def _in_any_model(record: Record) -> Ints:
    """Return the columns that some tau's model holds, without the intercept."""
    columns = np.flatnonzero(record.path.support().any(axis=0))
    return columns[1:] if record.blueprint.has_intercept else columns


def _with_draws_for(method: Method, df: int) -> Method:
    """Return the method with enough bootstrap draws for a joint test, unless the user set them."""
    if method.are_draws_given:
        return method
    return replace(method, draws=max(method.draws, min(_DRAWS_PER_DF * df, 4000)))


def _test(found: Estimates, hypothesis: Hypothesis, method: Method, what: str) -> Wald:
    """Test a ``hypothesis`` on the estimates ``found`` at one tau by ``method``.

    If a coefficient has no valid error, which has been warned of already, there is no test.
    Otherwise any warning calls the hypothesis ``what``.
    """
    if not np.isin(hypothesis.features, found.columns[found.valid[0]]).all():
        return NO_TEST
    at = np.searchsorted(found.columns, hypothesis.features)
    rows, df = hypothesis.rows, len(hypothesis.rows)
    if method.name == "boot" and method.draws < 2 * df:
        raise PlaqrError(
            f"{method.draws} draws are too few to test {df} restrictions. Raise draws."
        )
    covariance = rows @ found.covariance[np.ix_(at, at)] @ rows.T
    # Under clusters the covariance has no more rank than their number, less one.
    test = None
    if method.is_independent or df < found.residual_df:
        test = _wald(rows @ found.coef[0, at] - hypothesis.values, covariance, found.residual_df)
    if test is not None and not method.is_independent:
        test = _for_clusters(test, found.residual_df + 1, method)
    if test is None:
        warn(f"{what} has too many restrictions for these rows or clusters, and has no test.")
    return test or NO_TEST
