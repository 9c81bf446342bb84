"""All that a user asks for, apart from the data: enough to repeat a fit on any rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import FrameType
from typing import Any

import cloudpickle

from ..errors import caller
from ..formulaic_api import TRANSFORMS
from .options import CHECKS, Options, check_keywords, ineffective, resolve
from .parse import SPECIAL, parse
from .span import Span, unquote
from .terms import Formula
from .update import update

# This captures a name that a bracket follows, with any dots in it, as in "np.log(".
_CALLED = re.compile(r"(?<![\w.])([^\W\d][\w.]*)\s*\(")


@dataclass(frozen=True)
class UserCode:
    """The Python code that a user supplies with a formula.

    Attributes
    ----------
    functions
        The user's functions that the formula calls, by name.
    constraints
        The function that returns any constraints on the coefficients.
    trusted
        False for a formula from a file of unknown origin, which may run only known transforms.
    """

    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    constraints: Callable[[Any], Any] | None = None
    trusted: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        # These are mostly lambdas, which plain pickle refuses.
        return _revive, (cloudpickle.dumps((self.functions, self.constraints, self.trusted)),)


def _revive(pickled: bytes) -> UserCode:
    """Rebuild a `UserCode`. Pickles refer to this function by name, so the name must stay."""
    return UserCode(*cloudpickle.loads(pickled))


def functions_in_scope(formula: Formula) -> dict[str, Callable[..., Any]]:
    """Return the functions that a formula calls, looked up where the user called the library."""
    return functions_called(str(replace(formula, options={})), caller()[0])


def functions_called(text: str, frame: FrameType | None) -> dict[str, Callable[..., Any]]:
    """Return the functions that formula text calls, looked up among a stack frame's variables."""
    scope = {} if frame is None else {**frame.f_globals, **frame.f_locals}
    found = {}
    for name in _CALLED.findall(Span.of(text).unquoted()):
        root, *attributes = name.split(".")
        if root in scope and root not in TRANSFORMS and name not in SPECIAL:
            value = scope[root]
            if attributes and hasattr(value, "shape") and not hasattr(value, "__name__"):
                continue  # a variable that shares a column's name, as in x.abs()
            for attribute in attributes:
                value = getattr(value, attribute, None)
            if callable(value):
                found[name] = value
    return found


@dataclass(frozen=True)
class Recipe:
    """A formula, the options that were given, and any code of the user's.

    Attributes
    ----------
    formula
        The response and the terms. Its own options have been moved to ``given``.
    given
        The options that the user set, in the formula or as keywords, without any defaults.
    code
        The user's functions and constraints.
    """

    formula: Formula
    given: Mapping[str, Any]
    code: UserCode = field(default_factory=UserCode)

    @classmethod
    def of(cls, text: str, keywords: Mapping[str, Any]) -> Recipe:
        """Parse a formula. Options in ``keywords`` override those in its text."""
        formula = parse(text)
        given = {**formula.options, **check_keywords(keywords)}
        return cls._checked(formula, given, UserCode(functions_in_scope(formula)))

    @classmethod
    def _checked(cls, formula: Formula, given: Mapping[str, Any], code: UserCode) -> Recipe:
        """Return a recipe, after checking that the options make sense together."""
        kept = {name: given[name] for name in CHECKS if given.get(name) is not None}
        resolve(kept, formula.penalized)
        return cls(replace(formula, options={}), kept, code)

    @cached_property
    def options(self) -> Options:
        """Every option, with the defaults filled in."""
        return resolve(self.given, self.formula.penalized)

    def updated(self, text: str | None = None, **keywords: Any) -> Recipe:
        """Return an edited recipe. An inherited option that no longer applies is left behind."""
        formula = self.formula if text is None else update(self.formula, text)
        changes = {**formula.options, **check_keywords(keywords)}
        if self.options.na == "impute" and self.formula.penalized and not formula.penalized:
            changes.setdefault("na", None)  # it would turn to the other terms, and add rows
        given = {k: v for k, v in {**self.given, **changes}.items() if v is not None}
        # Dropping one option can leave another without effect, so this repeats until none is.
        protected = {*changes, "backend"}
        while stale := ineffective(given, formula.penalized).keys() - protected:
            given = {name: value for name, value in given.items() if name not in stale}
        functions = {**(functions_in_scope(formula) if text else {}), **self.code.functions}
        return self._checked(formula, given, replace(self.code, functions=functions))

    def with_taus(self, more: Sequence[float]) -> Recipe:
        """Return the recipe at its own taus and some ``more``."""
        return self.updated(tau=sorted([*self.options.tau, *more])) if more else self

    def constrained_by(self, constraints: Callable[[Any], Any] | None) -> Recipe:
        """Return the recipe under a user's constraints."""
        return replace(self, code=replace(self.code, constraints=constraints))

    @property
    def hints(self) -> set[str]:
        """Names in the response, which show along which dimension of a Dataset the rows run."""
        text = self.formula.response.text
        return {unquote(text) or text, *re.findall(r"[\w.]+", text)}

    @property
    def arrays(self) -> dict[str, Any]:
        """The options that were given as one value per row."""
        return {k: value for k, value in self.given.items() if getattr(value, "ndim", 0) == 1}

    def __str__(self) -> str:
        hidden = {*self.arrays, "groups", "n_jobs", "progress"}
        hidden |= set() if isinstance(self.given.get("kinship"), bool) else {"kinship"}
        shown = {name: value for name, value in self.given.items() if name not in hidden}
        return str(replace(self.formula, options=shown))
