"""A table of coefficients for a paper."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..display.publication import publication_table
from ..display.summary import Summary
from ..errors import PlaqrError
from ..formula.literals import choice, probability, whole
from ..keywords import checks_keywords
from .fit import Fit, unwrap


@checks_keywords
def table(
    fits: Fit | Mapping[str, Fit],
    *,
    digits: int | None = None,
    errors: str | None = "se",
    features: Any = None,
    method: str | None = None,
    level: float = 0.95,
) -> Summary:
    """Tabulate the coefficients of one fit, or of several side by side, for a paper.

    There is a column for each fit and quantile, and last come rows for n and the pseudo-R1.

    Parameters
    ----------
    fits : Fit or dict
        One fit, or several by name.
    digits : int, optional
        The decimal places. By default, three significant digits.
    errors : {"se", "interval", None}
        What stands under each estimate. With None, the estimates are the fit's own, and otherwise
        they are those of `Fit.infer`.
    features : str or list of str, optional
        The features or factors to show, in order. By default, all that are in some model.
    method : str, optional
        As in `Fit.infer`.
    level : float
        The intervals' level.

    Returns
    -------
    Summary
        It displays itself, and has ``to_markdown``, ``to_latex`` and ``to_csv``.
    """
    named = fits if isinstance(fits, Mapping) else {"": fits}
    if not named or isinstance(fits, list | tuple):
        raise PlaqrError("table takes a fit, or named fits, as in {'first': fit1, 'second': fit2}.")
    records = {
        str(name): unwrap(fit, repr(name) if name else "fits") for name, fit in named.items()
    }
    kind = None if errors is None else choice("se", "interval")("errors", errors)
    if kind is None and method is not None:
        raise PlaqrError("method has no effect with errors=None. Remove one of them.")
    places = None if digits is None else whole(0, 15)("digits", digits)
    return publication_table(records, places, kind, features, method, probability("level", level))
