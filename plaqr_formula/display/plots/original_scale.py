"""Undo the transform of a response. A quantile of log(y) is the log of that quantile of y."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from ...core.arrays import Floats
from ...errors import PlaqrError, listing
from ...estimation.record import Record
from ...formula.parse import survival_of
from ...formula.span import BACKTICKED, unquote

_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "log1p": np.expm1,
    "sqrt": lambda values: np.maximum(values, 0) ** 2,
}


def undone(record: Record) -> tuple[Callable[[Floats], Floats], str]:
    """Return the inverse of the function round a fit's response, and the text inside it."""
    record.loss.quantiles("original_scale")  # a mean does not pass through a transform
    response = record.recipe.formula.response
    text = (survival.time if (survival := survival_of(response)) else response).text
    call = re.fullmatch(r"(?:np\.|numpy\.)?(\w+)\s*\((.*)\)", text, re.S)
    if call is None or call[1] not in _INVERSES or not _is_one_argument(call[2]):
        raise PlaqrError(
            f"original_scale needs a response inside one of {listing(list(_INVERSES))}, as in "
            f"log(y), and this one is {text}. Leave it out."
        )
    inside = call[2].strip()
    return _INVERSES[call[1]], unquote(inside) or inside


def _is_one_argument(text: str) -> bool:
    text = re.sub(BACKTICKED, "", text)
    depths = accumulate((letter == "(") - (letter == ")") for letter in text)
    pairs = zip(text, depths, strict=True)
    return all(depth > 0 or (depth == 0 and letter != ",") for letter, depth in pairs)
