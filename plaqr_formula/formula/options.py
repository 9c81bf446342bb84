"""The options of a fit: their checks, their defaults, and which go together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import KeywordError, PlaqrError
from .literals import Check, choice, flag, probability, real, refuse, several, unknown, whole

_DEFAULT_A = {"scad": 3.7, "mcp": 3.0}
_LEAST_A = {"scad": 2, "mcp": 1}


def _tau(name: str, value: Any) -> float:
    # Rounding lets np.arange's 0.30000000000000004 be selected as 0.3, and keeps 1/3 as it is.
    tau: float = probability(name, value)
    return round(tau, 10) if 0 < round(tau, 10) < 1 and abs(tau - round(tau, 10)) < 1e-15 else tau


def _group(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value.lower() in ("l1", "l2"):
        return True if value.lower() == "l1" else "l2"
    try:
        return flag(name, value)
    except PlaqrError:
        raise refuse(name, "false, true or l2", value) from None


def per_row(name: str, value: Any) -> Any:
    """Accept a column's name, or one value for each row."""
    if isinstance(value, str):
        return value
    try:
        if np.ndim(value) == 1:
            return value.copy() if hasattr(value, "iloc") else np.array(value)
    except ValueError:  # ragged
        pass
    raise refuse(name, "a column's name or one value per row", value)


def _folds(name: str, value: Any) -> Any:
    is_count = isinstance(value, int | float | np.number)
    return whole(2, limits.REPEATS)(name, value) if is_count else per_row(name, value)


def _solver(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise refuse(name, "the name of a CVXPY solver, such as HIGHS", value)
    return value.upper()


def _jobs(name: str, value: Any) -> int:
    jobs: int = whole(-1024, 100_000)(name, value)
    if jobs == 0:
        raise refuse(name, "a number of workers, or -1 for all cores", value)
    return jobs


CHECKS: dict[str, Check] = {
    "tau": several(_tau, limits.TAUS),
    "penalty": choice("scad", "mcp", "lasso", "alasso", "enet", "none"),
    "a": real("a number above 2 for scad, or above 1 for mcp", lambda a: 1 < a < 1e100),
    "l1_ratio": real("a number above 0 and at most 1", lambda ratio: 0 < ratio <= 1),
    "group": _group,
    "lam": several(
        real("zero or positive", lambda lam: 0 <= lam < 1e100), limits.LAMBDAS, falling=True
    ),
    "nlam": whole(2, limits.LAMBDAS),
    "max_size": whole(1, 10**9),
    "select": choice("tqbic", "qbic", "bic", "aic", "cv", "cv1se"),
    "folds": _folds,
    "standardize": flag,
    "loss": choice("quantile", "squared"),
    "noncrossing": flag,
    "weights": per_row,
    "na": choice("drop", "raise", "drop_columns", "median"),
    "backend": choice("auto", "cvxpy", "simplex"),
    "solver": _solver,
    "seed": whole(0, 2**53),
    "n_jobs": _jobs,
    "progress": flag,
}


@dataclass(frozen=True)
class Options:
    """Every option, with the defaults filled in."""

    penalty: str
    select: str
    a: float
    l1_ratio: float
    tau: tuple[float, ...] = (0.5,)
    group: bool | str = False
    lam: tuple[float, ...] | None = None
    nlam: int = 100
    max_size: int | None = None
    folds: Any = 5
    standardize: bool = True
    loss: str = "quantile"
    noncrossing: bool = False
    weights: Any = None
    na: str = "drop"
    backend: str = "auto"
    solver: str | None = None
    seed: int = 0
    n_jobs: int = 1
    progress: bool | None = None

    @property
    def squared(self) -> bool:
        """Whether this is mean regression."""
        return self.loss == "squared"

    @property
    def cross_validated(self) -> bool:
        """Whether lambda is chosen on held-out rows."""
        return self.select.startswith("cv")

    @property
    def tau_labels(self) -> list[Any]:
        """The coordinate along tau."""
        return ["mean"] if self.squared else list(self.tau)


def check_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check keyword options. None stays None and means the default, except for tau."""
    checked = {}
    for key, value in keywords.items():
        name = "lam" if key == "lambda" else key
        if name not in CHECKS:
            raise KeywordError(unknown(name, CHECKS, "option"))
        checked[name] = None if value is None and name != "tau" else CHECKS[name](name, value)
    return checked


def resolve(given: Mapping[str, Any], *, has_lin: bool) -> Options:
    """Fill in the defaults, refusing any given option that could have no effect."""
    options = _with_defaults(given, has_lin)
    for name, reason in ineffective(given, has_lin=has_lin).items():
        raise PlaqrError(f"The option {name} cannot take effect: {reason}.")
    if options.a and options.a <= _LEAST_A[options.penalty]:
        raise refuse("a", f"above {_LEAST_A[options.penalty]} for {options.penalty}", options.a)
    return options


def ineffective(given: Mapping[str, Any], *, has_lin: bool) -> dict[str, str]:
    """Return the given options that the others rule out, each with its reason and remedy."""
    o = _with_defaults(given, has_lin)
    no_lin = "the formula has no penalized term. Put columns in lin(), or remove the option"
    unpenalized = o.penalty == "none" or not has_lin
    nothing = "penalty=none has no lambda. Remove one of the two" if has_lin else no_lin
    mean = "loss=squared fits the mean, not quantiles. Remove one of the two"
    own_grid = "every lambda given in lam is fitted. Remove one of the two"
    rules = [
        ("penalty", not has_lin and o.penalty != "none", no_lin),
        ("na", not has_lin and o.na in ("median", "drop_columns"), no_lin),
        ("lam", unpenalized and given.get("lam") != (0.0,), nothing),
        ("group", unpenalized and o.group, nothing),
        *((name, unpenalized, nothing) for name in ("nlam", "max_size", "select", "folds")),
        ("a", o.penalty not in _DEFAULT_A, f"it belongs to scad and mcp, not {o.penalty}"),
        ("l1_ratio", o.penalty != "enet", f"it belongs to penalty=enet, not {o.penalty}"),
        ("nlam", "lam" in given, own_grid),
        ("max_size", "lam" in given, own_grid),
        ("folds", not o.cross_validated, f"select={o.select} uses no folds. Add select=cv"),
        ("tau", o.squared, mean),
        ("noncrossing", o.squared and o.noncrossing, mean),
        ("solver", o.backend == "simplex", "it names a CVXPY solver. Remove backend=simplex"),
        (
            "backend",
            o.backend == "simplex" and (o.squared or o.group == "l2" or o.l1_ratio < 1),
            "the simplex solves linear programs, and loss=squared, penalty=enet and group=l2 "
            "are not. Use backend=auto or cvxpy",
        ),
    ]
    return {name: reason for name, applies, reason in reversed(rules) if applies and name in given}


def _with_defaults(given: Mapping[str, Any], has_lin: bool) -> Options:
    penalty = given.get("penalty", "scad" if has_lin else "none")
    # With one lambda there is nothing to choose, so no folds are fitted unless asked for.
    choosing = len(given.get("lam", (0, 0))) > 1 or "folds" in given
    defaults: dict[str, Any] = {
        "penalty": penalty,
        "select": "cv" if penalty in ("lasso", "enet") and choosing else "tqbic",
        "a": _DEFAULT_A.get(penalty, 0.0),
        "l1_ratio": 0.5 if penalty == "enet" else 1.0,
        "lam": (0.0,) if penalty == "none" else None,
    }
    return Options(**{**defaults, **given})
