"""A table of coefficients or contrasts for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ..display.contrast_parts import checked_contrasts
from ..display.publication import CELLS, Source, publication_table
from ..display.summary import Summary
from ..errors import PlaqrError
from ..formula.literals import choice, probability, refuse, whole
from ..keywords import checks_keywords
from ..results.unreached import without_unreached
from .fit import Fit, unwrap

_EXPECTED = (
    "table takes a fit, or named fits, as in {'first': fit1, 'second': fit2}. A result of "
    "fit.contrast(), or a list of them, can stand in the place of a fit."
)


@checks_keywords
def table(
    fits: Fit | xr.Dataset | Sequence[xr.Dataset] | Mapping[str, Any],
    *,
    digits: int | None = None,
    errors: str | None = "se",
    features: Any = None,
    method: str | None = None,
    level: float = 0.95,
    labels: Mapping[str, str] | None = None,
) -> Summary:
    """Tabulate coefficients or contrasts, of one fit or of several side by side, for a paper.

    There is a column for each fit and quantile, and last come rows for n and the pseudo-R1.

    Parameters
    ----------
    fits : Fit, xarray.Dataset, list or dict
        One fit, a result of `Fit.contrast`, or a list of such results to set one below another. A
        dict sets any of these side by side, under their names.
    digits : int, optional
        The decimal places. By default, three significant digits.
    errors : {"se", "interval", "inline", None}
        What stands under each estimate; ``"inline"`` writes ``1.23 (0.45 to 2.01)`` on one line.
        With None, a fit's estimates are its own, and otherwise they are those of `Fit.infer`.
    features : str or list of str, optional
        The features or factors to show, in order. By default, all that are in some model.
    method : str, optional
        As in `Fit.infer`.
    level : float
        The intervals' level. A contrast keeps its own.
    labels : dict, optional
        Text to show in place of the name of a feature, factor or curve, or of a contrast, its
        variable, or a name or level of its ``by`` and ``at``.

    Returns
    -------
    Summary
        It displays itself, and has ``to_markdown``, ``to_latex`` and ``to_csv``.
    """
    named = fits if isinstance(fits, Mapping) and not isinstance(fits, xr.Dataset) else {"": fits}
    if not named:
        raise PlaqrError(_EXPECTED)
    sources = {str(name): _source(given, name) for name, given in named.items()}
    kind = None if errors is None else choice(*CELLS)("errors", errors)
    if kind is None and method is not None:
        raise PlaqrError("method has no effect with errors=None. Remove one of them.")
    places = None if digits is None else whole(0, 15)("digits", digits)
    stacks = [source for source in sources.values() if isinstance(source, list)]
    has_fits, level = len(stacks) < len(sources), probability("level", level)
    if not has_fits and (method is not None or features is not None):
        raise PlaqrError(
            "method and features apply to fits, and the table has only contrasts. Give method to "
            "fit.contrast(), and choose rows with the result's sel()."
        )
    if kind not in (None, "se"):
        levels = {one.attrs["level"] for stack in stacks for one in stack}
        level, *others = sorted(levels | ({level} if has_fits or level != 0.95 else set()))
        if others:
            raise PlaqrError(
                f"The intervals would have the levels {level:g} and {others[0]:g}. Give the same "
                "level to every fit.contrast(), and to table."
            )
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise refuse("labels", "a dict from names to text, as in {'age': 'Age, years'}", labels)
    labels = {str(name): text for name, text in labels.items()}
    return publication_table(sources, places, kind, features, method, level, labels)


def _source(given: object, name: object) -> Source:
    """Return the record of a fit, or a list of results, from what a user has ``given`` a name."""
    if not isinstance(given, list | tuple | xr.Dataset):
        return unwrap(given, repr(name) if name else "fits")
    results = [given] if isinstance(given, xr.Dataset) else given
    if not results or not all(isinstance(one, xr.Dataset) for one in results):
        raise PlaqrError(_EXPECTED)
    return [checked_contrasts(without_unreached(one)) for one in results]
