"""The library's errors and warnings, and helpers for wording them."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from inspect import currentframe
from types import FrameType, ModuleType
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = os.path.dirname(__file__) + os.sep
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_PANDAS_LOCK = threading.RLock()


class PlaqrError(ValueError):
    """The root of every error this library raises. The message gives cause and remedy."""


class UnknownColumnError(PlaqrError):
    """A formula names the ``column``, which the data lacks."""

    column = ""


class PlaqrWarning(UserWarning):
    """The root of every warning this library raises."""


class InfeasibleError(PlaqrError):
    """No coefficients satisfy the user's constraints."""


class KeywordError(PlaqrError, TypeError):
    """A call names an argument that the function does not have."""


class MissingExtraError(PlaqrError, ImportError):
    """An optional dependency is not installed."""


def caller() -> tuple[FrameType | None, int]:
    """Return the nearest frame outside the package, and how far up the stack it is."""
    frame, depth = currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def user_frame() -> FrameType | None:
    """Return the caller's frame, looking past libraries that call on the user's behalf."""
    helpers = {"plaqr_formula", "sklearn", "joblib", "dask", "distributed"}
    frame = caller()[0]
    while frame is not None:
        module = frame.f_globals.get("__package__") or frame.f_globals.get("__name__") or ""
        # A user's module may share its name with one of Python's own.
        is_standard_library = module.split(".")[0] in sys.stdlib_module_names and (
            frame.f_code.co_filename.startswith((os.path.dirname(os.__file__), "<frozen"))
        )
        if not is_standard_library and module.split(".")[0] not in helpers:
            break
        frame = frame.f_back
    return frame


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, PlaqrWarning, stacklevel=caller()[1])


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, in place of raising them.

    ``warnings.catch_warnings`` would change the filters of every thread.
    """
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def one_thread_at_a_time(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that uses pandas, so that only one thread runs such code at a time.

    pandas saves and restores the process's warning filters in many small calls. Two threads doing
    that at once can leave warnings switched off for good.
    """

    @wraps(function)
    def guarded(*args: P.args, **keywords: P.kwargs) -> R:
        with _PANDAS_LOCK:
            return function(*args, **keywords)

    return guarded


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
    """Import an optional dependency, or name the command that installs it.

    ``extra`` is the package's extra that provides ``module``, and ``purpose`` opens the error.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which could not be imported ({error}). Install the "
            f'extra plaqr_formula[{extra}]: in a checkout, run pip install ".[{extra}]".'
        ) from error
