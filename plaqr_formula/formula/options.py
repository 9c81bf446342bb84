"""The options of a fit: their checks, their defaults, and which go together."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..backends import Backend, Demands, choose_engines
from ..core.losses import LOSSES, Loss
from ..core.penalties import PENALTIES, PenaltyKind
from ..core.plan import MODES, Plan
from ..core.rules import RULES, Rule
from ..errors import KeywordError, PlaqrError
from .literals import Check, choice, flag, probability, real, refuse, several, unknown, whole
from .terms import Penalized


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
        raise refuse(name, "false, true or l2 (labels of columns go in groups)", value) from None


def _groups(name: str, value: Any) -> dict[str, dict[str, str]]:
    """Accept, for each name, a mapping or a Series from columns to their labels."""
    if not isinstance(value, Mapping) or not all(
        hasattr(labels, "items") for labels in value.values()
    ):
        raise PlaqrError(
            f"{name} must be a keyword with two levels: the name that lin(groups=) gives, and "
            'under it each column\'s label, as in groups={"pathway": {"gene1": "A", "gene2": "B"}}.'
        )
    checked: dict[str, dict[str, str]] = {}
    for key, given in value.items():
        labels = checked[str(key)] = {}
        for column, label in given.items():
            if not pd.api.types.is_scalar(label) or (
                str(column) in labels and labels[str(column)] != str(label)
            ):
                raise PlaqrError(
                    f"In {name}, {key!r} gives {column!r} several labels. Map each column to one "
                    "label, as in {'gene1': 'A'}; a column in two groups needs a copy for each."
                )
            if not pd.isna(label):
                labels[str(column)] = str(label)
    return checked


def per_row(name: str, value: Any) -> Any:
    """Accept a column's name, or one value for each row."""
    if isinstance(value, str):
        return value
    try:
        if np.ndim(value) == 1:
            return value.copy() if hasattr(value, "loc") else np.array(value)
    except ValueError:  # ragged
        pass
    raise refuse(name, "a column's name or one value per row", value)


def _folds(name: str, value: Any) -> Any:
    is_count = isinstance(value, int | float | np.number)
    return whole(2, limits.REPEATS)(name, value) if is_count else per_row(name, value)


def _kinship(name: str, value: Any) -> Any:
    """Accept true, false, a path or a matrix. The last two are read once there is data."""
    with suppress(PlaqrError):
        return flag(name, value)
    with suppress(ValueError):  # ragged
        value = np.array(value) if isinstance(value, list | tuple) else value
    if isinstance(value, str | os.PathLike) or len(getattr(value, "shape", ())) == 2:
        return value
    raise refuse(
        name, "true, a square matrix or its path (labels of families go in cluster)", value
    )


def _solver(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise refuse(name, "the name of a CVXPY solver, such as HIGHS", value)
    return value.upper()


def _jobs(name: str, value: Any) -> int:
    jobs: int = whole(-1024, 100_000)(name, value)
    if jobs == 0:
        raise refuse(name, "a number of workers, or -1 for all cores", value)
    return jobs


def _entry_of(table: Mapping[str, Any]) -> Check:
    """Accept a name that a table has at the time of the check."""
    return lambda name, value: choice(*table)(name, value)


CHECKS: dict[str, Check] = {
    "tau": several(_tau, limits.TAUS),
    "penalty": _entry_of(PENALTIES),
    "a": real("a positive number", lambda a: 0 < a < 1e100),
    "l1_ratio": real(
        "a number above 0 and at most 1 (for 0, use penalty=ridge)", lambda ratio: 0 < ratio <= 1
    ),
    "group": _group,
    "groups": _groups,
    "lam": several(
        real("zero or positive", lambda lam: 0 <= lam < 1e100), limits.LAMBDAS, falling=True
    ),
    "nlam": whole(2, limits.LAMBDAS),
    "max_size": whole(1, 10**9),
    "select": _entry_of(RULES),
    "alpha": probability,
    "folds": _folds,
    "standardize": flag,
    "loss": _entry_of(LOSSES),
    "noncrossing": flag,
    "weights": per_row,
    "cluster": per_row,
    "time": per_row,
    "kinship": _kinship,
    "na": choice("drop", "raise", "drop_columns", "median", "impute"),
    "backend": choice("auto", "cvxpy", "simplex"),
    "solver": _solver,
    "plan": choice(*MODES),
    "seed": whole(0, 2**53),
    "n_jobs": _jobs,
    "progress": flag,
}


@dataclass(frozen=True)
class MissingOptions:
    """The options that decide which rows and columns are used.

    ``labels`` has those of ``cluster``, ``time`` and ``folds`` that label the rows, by name.
    """

    na: str
    weights: Any
    labels: dict[str, Any]


@dataclass(frozen=True)
class PenaltyOptions:
    """The options that define the penalty. ``pooled`` and ``euclidean`` come from ``group``."""

    kind: PenaltyKind
    a: float
    l1_ratio: float
    pooled: bool
    euclidean: bool
    standardize: bool


@dataclass(frozen=True)
class PathOptions:
    """The options that lay the grid of lambdas, stop the path, and choose a fit on it.

    ``plan`` takes no shortcut until the procedure, which knows the sizes, puts in the fit's.
    """

    lam: tuple[float, ...] | None
    nlam: int
    max_size: int | None
    rule: Rule
    alpha: float
    plan: Plan


@dataclass(frozen=True)
class Options:
    """Every option as docs/formula.md lists it, with the defaults filled in.

    A stage of the fit is handed one of the properties, and so sees only the options it uses.
    """

    penalty: str
    select: str
    a: float
    l1_ratio: float
    tau: tuple[float, ...] = (0.5,)
    group: bool | str = False
    groups: Mapping[str, Mapping[str, str]] | None = None
    lam: tuple[float, ...] | None = None
    nlam: int = 100
    max_size: int | None = None
    alpha: float = 0.05
    folds: Any = 5
    standardize: bool = True
    loss: str = "quantile"
    noncrossing: bool = False
    weights: Any = None
    cluster: Any = None
    time: Any = None
    kinship: Any = False
    na: str = "drop"
    backend: str = "auto"
    solver: str | None = None
    plan: str = "auto"
    seed: int = 0
    n_jobs: int = 1
    progress: bool | None = None
    has_groups: bool = False  # not an option: whether some lin() has groups=

    @cached_property
    def loss_function(self) -> Loss:
        """The loss, at every tau."""
        return LOSSES[self.loss].from_taus(self.tau)

    @property
    def penalty_kind(self) -> PenaltyKind:
        """The entry for ``penalty``."""
        return PENALTIES[self.penalty]

    @property
    def has_kinship(self) -> bool:
        """Whether the rows are related, by their genotypes or by a matrix."""
        return self.kinship is not False

    @property
    def named_columns(self) -> list[str]:
        """The columns that options name, which no glob or dot takes."""
        return [v for v in (self.weights, *self.missing.labels.values()) if isinstance(v, str)]

    @property
    def missing(self) -> MissingOptions:
        """What the choice of rows needs."""
        given = {"cluster": self.cluster, "time": self.time, "folds": self.folds}
        labels = {name: value for name, value in given.items() if not isinstance(value, int | None)}
        return MissingOptions(self.na, self.weights, labels)

    @property
    def penalizing(self) -> PenaltyOptions:
        """What the making of the penalty needs."""
        pooled, euclidean = bool(self.group), self.group == "l2"
        kind = self.penalty_kind
        return PenaltyOptions(kind, self.a, self.l1_ratio, pooled, euclidean, self.standardize)

    @property
    def path(self) -> PathOptions:
        """What the path needs."""
        rule = RULES[self.select]
        return PathOptions(self.lam, self.nlam, self.max_size, rule, self.alpha, Plan(self.plan))

    @property
    def engine_choice(self) -> Backend:
        """What a solver needs."""
        return Backend(self.backend, self.solver)

    @property
    def demands(self) -> Demands:
        """What the loss and the penalty ask of an engine."""
        kind = self.penalty_kind
        ridge = self.l1_ratio < 1 and not kind.is_sparse_group
        euclidean = (self.group == "l2" or self.has_groups) and kind.selects and not kind.is_absent
        return Demands(self.loss_function, ridge, euclidean)


def check_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check keyword options. None stays None and means the default, except for tau."""
    checked = {}
    for key, value in keywords.items():
        name = "lam" if key == "lambda" else key
        if name not in CHECKS:
            raise KeywordError(unknown(name, CHECKS, "option"))
        checked[name] = None if value is None and name != "tau" else CHECKS[name](name, value)
    return checked


def resolve(given: Mapping[str, Any], lins: Sequence[Penalized]) -> Options:
    """Fill in the defaults, refusing any given option that could have no effect."""
    options = _with_defaults(given, lins)
    for name, reason in ineffective(given, lins).items():
        raise PlaqrError(f"The option {name} cannot take effect: {reason}.")
    if options.a and options.a <= (least := options.penalty_kind.least_a):
        raise refuse("a", f"above {least:g} for {options.penalty}", options.a)
    return options


def ineffective(given: Mapping[str, Any], lins: Sequence[Penalized]) -> dict[str, str]:
    """Return the given options that the others rule out, each with its reason and remedy."""
    o = _with_defaults(given, lins)
    kind, loss, has_lin = o.penalty_kind, o.loss_function, bool(lins)
    keeps_all = f"penalty={o.penalty} keeps every column. Remove one of the two"
    no_lin = "the formula has no penalized term. Put columns in lin(), or remove the option"
    unpenalized = kind.is_absent or not (has_lin or kind.is_blend)
    nothing = f"penalty={o.penalty} has no lambda. Remove one of the two" if has_lin else no_lin
    no_quantiles = f"loss={o.loss} fits the {loss.target}, not quantiles. Remove one of the two"
    tunes_itself = "a blend cross-validates each of its members. Remove one of the two"
    own_grid = "every lambda given in lam is fitted. Remove one of the two"
    in_time = "no test allows for both kinship and time. Give relatives one cluster= in its place"
    with_a = " and ".join(name for name, k in PENALTIES.items() if k.default_a is not None)
    mixed = " and ".join(name for name, k in PENALTIES.items() if k.default_l1_ratio)
    # Each rule is an option, whether it is ruled out, and why. An option's first rule counts.
    rules = [
        ("penalty", unpenalized and not kind.is_absent, no_lin),
        ("lam", kind.is_blend, tunes_itself),
        ("select", kind.is_blend and o.select != "cv", tunes_itself),
        ("group", kind.is_blend and o.group, tunes_itself),
        ("loss", kind.is_blend and not loss.fits_quantiles, "a blend fits quantiles. Remove loss"),
        ("na", not has_lin and o.na in ("median", "drop_columns"), f"{no_lin}, or use na=impute"),
        ("kinship", not has_lin and o.has_kinship, f"it bears on the tests of lin(), and {no_lin}"),
        ("kinship", o.has_kinship and o.time is not None, in_time),
        ("lam", unpenalized and given.get("lam") != (0.0,), nothing),
        ("group", unpenalized and o.group, nothing),
        *(
            (name, unpenalized, nothing)
            for name in ("nlam", "max_size", "select", "alpha", "folds")
        ),
        ("a", kind.default_a is None, f"it belongs to {with_a}, not {o.penalty}"),
        ("l1_ratio", not kind.default_l1_ratio, f"it belongs to {mixed}, not {o.penalty}"),
        ("groups", not o.has_groups, "no term uses it. Write one as lin(genes*, groups=pathway)"),
        ("max_size", not kind.selects, keeps_all),
        ("select", not kind.selects and o.path.rule.tests_features, keeps_all),
        ("nlam", "lam" in given, own_grid),
        ("max_size", "lam" in given, own_grid),
        ("folds", not o.path.rule.cross_validates, f"select={o.select} uses none. Add select=cv"),
        (
            "alpha",
            kind.default_l1_ratio and not o.path.rule.tests_features,
            "it is the level of select=score. The lasso's share of the penalty is l1_ratio",
        ),
        ("alpha", not o.path.rule.tests_features, f"select={o.select} has none. Add select=score"),
        ("tau", not loss.fits_quantiles, no_quantiles),
        ("noncrossing", not loss.fits_quantiles and o.noncrossing, no_quantiles),
        ("solver", o.backend == "simplex", "it names a CVXPY solver. Remove backend=simplex"),
        (
            "backend",
            o.backend == "simplex" and choose_engines(o.demands, Backend())[0].name != o.backend,
            "the simplex takes neither squared loss nor Euclidean group norms. Use backend=auto "
            "or cvxpy",
        ),
    ]
    return {name: reason for name, applies, reason in reversed(rules) if applies and name in given}


def _with_defaults(given: Mapping[str, Any], lins: Sequence[Penalized]) -> Options:
    penalty = given.get("penalty", "scad" if lins else "none")
    kind, has_groups = PENALTIES[penalty], any(lin.groups for lin in lins)
    # With one lambda there is nothing to choose, so no folds are fitted unless asked for.
    choosing = "lam" not in given or len(given["lam"]) > 1 or "folds" in given
    rule = kind.default_rule if choosing else "tqbic"
    # A criterion would take the markers of families for effects. Only the tests know them apart.
    if choosing and rule == "tqbic" and kind.selects and given.get("kinship", False) is not False:
        rule = "score"
    defaults: dict[str, Any] = {
        "penalty": penalty,
        "select": rule,
        "a": kind.default_a or 0.0,
        "l1_ratio": kind.default_l1_ratio or (1.0 if kind.selects else 0.0),
        "group": "l2" if kind.is_sparse_group and not has_groups else False,
        "has_groups": has_groups,
        "lam": (0.0,) if kind.is_absent else None,
    }
    return Options(**{**defaults, **given})
