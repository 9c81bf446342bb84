"""Answer an unknown keyword with the one that was probably meant."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from .errors import KeywordError, listing, suggest

Public = TypeVar("Public", bound=Callable[..., Any])

# What R and other libraries call an argument, and its possible names here.
_EQUIVALENTS = {
    "se": ("method",),
    "newdata": ("new",),
    "data": ("new",),
    "X": ("new",),
    "R": ("draws", "n"),
    "B": ("draws", "n"),
    "lambda": ("lam",),
    "s": ("lam",),
    "conf_level": ("level",),
    "conf_int": ("intervals",),
    "file": ("path",),
    "filename": ("path",),
    "main": ("title",),
    "random_state": ("seed",),
    "weights": ("sample_weight",),
    "by": ("on",),
    "dec": ("decimal",),
    "delimiter": ("sep",),
    "sheet_name": ("sheet",),
}


def checks_keywords(public: Public) -> Public:
    """Make a function, or the public methods of a class, explain an unknown keyword."""
    if not isinstance(public, type):
        return cast(Public, _checked(public, public.__name__))
    for name, member in list(vars(public).items()):
        if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
            setattr(public, name, _checked(member, public.__name__ if name == "__init__" else name))
    return cast(Public, public)


def _checked(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap a function so that an unknown keyword raises an error that calls it ``name``."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function  # these are a fit's options, which have a check of their own
    known = [keyword for keyword in parameters if keyword != "self"]

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            if keyword not in parameters:
                raise KeywordError(f"{name}() has no argument {keyword!r}.{_hint(keyword, known)}")
        return function(*arguments, **keywords)

    return checked


def _hint(keyword: str, known: list[str]) -> str:
    """Return the advice for an unknown keyword: its likely name here, and the ``known`` ones."""
    if not known:
        return " It takes none."
    same = [name for name in _EQUIVALENTS.get(keyword, ()) if name in known]
    nearest = f" Here it is called {same[0]!r}." if same else suggest(keyword, known)
    return f"{nearest} It takes {listing(known, len(known))}."
