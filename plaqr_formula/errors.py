"""The library's errors and warnings, and helpers for wording them."""

from __future__ import annotations

import difflib
import importlib
import os
import warnings
from collections.abc import Iterable, Sequence
from inspect import currentframe
from types import FrameType, ModuleType

_PACKAGE = os.path.dirname(__file__) + os.sep


class PlaqrError(ValueError):
    """The root of every error this library raises. The message gives cause and remedy."""


class PlaqrWarning(UserWarning):
    """The root of every warning this library raises."""


class InfeasibleError(PlaqrError):
    """No coefficients satisfy the user's constraints."""


class MissingExtraError(PlaqrError, ImportError):
    """An optional dependency is not installed."""


def caller() -> tuple[FrameType | None, int]:
    """Return the nearest frame outside the package, and how far up the stack it is."""
    frame, depth = currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, PlaqrWarning, stacklevel=caller()[1])


def suggest(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest known name, or an empty string."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower()[:200], by_lower, n=1, cutoff=0.6)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def listing(items: Sequence[object], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    shown = ", ".join(repr(str(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which could not be imported ({error}). Install the "
            f'extra plaqr_formula[{extra}]: in a checkout, run pip install ".[{extra}]".'
        ) from error
