"""The table that journals expect, of the coefficients of fits or of contrasts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import PlaqrError, listing, suggest
from ..estimation.record import Record
from ..inference.method import IGNORES_KINSHIP, choose_method
from ..results.intervals import features_by_name, infer_dataset, look_up
from .contrast_parts import kind, parts, settings
from .describe import by_importance, explained, interval_note, tau_name
from .summary import Summary
from .text_table import TAU, Cell, Interval, OneLine, TextTable, WithError

CELLS: dict[str, Any] = {"se": WithError, "interval": Interval, "inline": OneLine}

# What fills some columns: a fit, or results of `Fit.contrast` one below another.
Source = Record | list[xr.Dataset]


@dataclass(frozen=True)
class _Contrast:
    """The row of one contrast, at some ``settings``. ``remarks`` part it from its like."""

    variable: str
    contrast: str
    settings: tuple[tuple[str, str], ...]
    remarks: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.variable}: {self.contrast}"

    @property
    def words(self) -> list[str]:
        """All that a label may replace."""
        return [self.name, self.variable, self.contrast, *sum(self.settings, self.remarks)]

    def text(self, labels: Mapping[str, str], is_alone: bool) -> str:
        """Name the row. If its variable ``is_alone``, the contrast's label needs no prefix."""
        _, variable, contrast, *_ = (labels.get(word, word) for word in self.words)
        is_whole = is_alone and self.contrast in labels and self.variable not in labels
        head = labels.get(self.name, contrast if is_whole else f"{variable}: {contrast}")
        where = (" = ".join(labels.get(word, word) for word in pair) for pair in self.settings)
        return ", ".join([head, *where, *(labels.get(word, word) for word in self.remarks)])


@dataclass(frozen=True)
class _Column:
    """One ``tau``: its ``cells`` by row, that of other features, and the last ``facts``."""

    tau: Any
    cells: dict[Any, Cell]
    absent: Cell
    facts: dict[str, Cell]


def publication_table(
    sources: dict[str, Source],
    digits: int | None,
    errors: str | None,
    features: Any,
    method: str | None,
    level: float,
    labels: Mapping[str, str],
) -> Summary:
    """Return the table of some ``sources``. The other arguments are as in `plaqr_formula.table`."""
    fits = {name: source for name, source in sources.items() if isinstance(source, Record)}
    results = [one for source in sources.values() if isinstance(source, list) for one in source]
    wanted = None if features is None else _named(fits, features)
    responses = {record.blueprint.response for record in fits.values()}
    names_response = len(responses | {one.attrs["response"] for one in results}) > 1
    columns, groups, notes, formulas = [], [], [], {}
    for name, source in sources.items():
        if isinstance(source, Record):
            cells, note = _cells(source, wanted, errors, method, level)
            each = zip(source.taus, cells, _facts(source, names_response), strict=True)
            own, said = [_Column(tau, at, None, facts) for tau, at, facts in each], [note]
            if lost := ", ".join(map(tau_name, source.audit.unreached)):
                said.append(f"Censoring leaves no estimate at {lost}.")
            formulas[name or "Formula"] = str(source.recipe.formula)
        else:
            own, what = _contrast_columns(source, errors, names_response), _what(errors, level)
            said = [interval_note(one, what) for one in source if errors]
            formulas[name or "Formula"] = "; ".join({one.attrs["formula"]: 0 for one in source})
        columns += own
        groups += [(name, len(own))] if len(sources) > 1 or name else []
        notes += [f"{name}: {note}" if name else note for note in dict.fromkeys(said) if note]
    keys = list(dict.fromkeys(key for column in columns for key in column.cells))
    contrasts = [key for key in keys if isinstance(key, _Contrast)]
    shown = wanted or [key for key in keys if isinstance(key, str)]
    facts = sorted({label: 0 for column in columns for label in column.facts}, key=_place)
    words = [*facts, *(word for row in contrasts for word in row.words)]
    words += [c.facts["response"] for c in columns if "response" in c.facts]  # type: ignore[misc]
    named = _feature_labels(fits, labels, words)
    is_alone = len({row.variable for row in contrasts}) == 1
    rows = [[named.get(k, k), *(c.cells.get(k, c.absent) for c in columns)] for k in shown]
    rows += [[k.text(labels, is_alone), *(c.cells.get(k, "") for c in columns)] for k in contrasts]
    footer = [[labels.get(k, k), *(c.facts.get(k, "") for c in columns)] for k in facts]
    if "response" in facts:
        footer[0][1:] = [labels.get(str(name), name) for name in footer[0][1:]]
    table = TextTable(
        ["", *(c.tau if isinstance(c.tau, str) else f"{TAU} = {c.tau:g}" for c in columns)],
        rows,
        footer=footer,
        note=_note(fits, results, errors, level),
        groups=groups,
        significant=3,
        digits=digits,
        is_typeset=True,
    )
    title = "Coefficients" + " and contrasts" * bool(results) if fits else "Contrasts"
    title += {"se": ", with standard errors", None: ""}.get(errors, ", with intervals")
    return Summary(title, formulas, {"": table}, notes)


def _contrast_columns(
    results: list[xr.Dataset], errors: str | None, names_response: bool
) -> list[_Column]:
    """Return the columns that some ``results`` share. What differs among them names the rows."""
    about = [{"response": one.attrs["response"], "effect": kind(one)} for one in results]
    shared = {key: value for key, value in about[0].items() if all(a[key] == value for a in about)}
    by_tau: dict[Any, dict[Any, Cell]] = {}
    fields = ["estimate"] if errors is None else list(CELLS[errors]._fields)
    for result, own in zip(results, about, strict=True):
        remarks = tuple(value for key, value in own.items() if key not in shared)
        for part in parts(result, [dim for dim in result["estimate"].dims if dim != "tau"]):
            names = result.attrs["variable"], str(part["contrast"].item())
            row = _Contrast(*names, tuple(settings(part).items()), remarks)
            values = np.column_stack([part[field] for field in fields]).tolist()
            for tau, cell in zip(result.indexes["tau"].tolist(), values, strict=True):
                if row in (cells := by_tau.setdefault(tau, {})):
                    raise PlaqrError(
                        f"Two results hold {row.text({}, False)!r}. Set them side by side by "
                        "name, as in {'first': result1, 'second': result2}."
                    )
                made = cell[0] if errors is None else CELLS[errors](*cell)
                cells[row] = "no estimate" if np.isnan(cell[0]) else made
    facts = {key: value for key, value in shared.items() if names_response or key != "response"}
    taus = sorted(by_tau, key=lambda tau: 2 if isinstance(tau, str) else tau)
    return [_Column(tau, by_tau[tau], "", facts) for tau in taus]


def _feature_labels(
    fits: dict[str, Record], labels: Mapping[str, str], words: list[str]
) -> dict[str, str]:
    """Return ``labels``, and those that a factor's gives to its levels and interactions.

    Each must be for a feature, term or response of the ``fits``, or for one of the ``words``.
    """
    known, derived = dict.fromkeys(words), {}
    for record in fits.values() if labels else []:
        by_name = features_by_name(record)
        known |= dict.fromkeys([*by_name, record.blueprint.response])
        for term in labels.keys() & by_name.keys():
            for feature in (record.blueprint.features[j] for j in by_name[term]):
                levels = ", ".join(re.findall(r"\[(?:T\.)?(.*?)\](?=:|$)", feature))
                derived[feature] = f"{labels[term]}: {levels}" if levels else labels[term]
        for feature in set(record.blueprint.features) - derived.keys():  # interactions
            factors = [labels.get(part) or derived.get(part, part) for part in feature.split(":")]
            if factors != feature.split(":"):
                derived[feature] = " \N{MULTIPLICATION SIGN} ".join(factors)
    for name in labels:
        if name not in known:
            hint = suggest(f"C({name})" if f"C({name})" in known else name, known)
            raise PlaqrError(
                f"labels has {name!r}, which is no feature, term or contrast of the table.{hint} "
                f"It can name {listing([*known][::-1])}."
            )
    return derived | dict(labels)


def _place(label: str) -> int:
    """Return the key that puts the response first, then the curves, and the sizes after them."""
    places = {"response": 0, "n": 2, "events": 3, "censored": 4, "clusters": 5}
    return places.get(label, 1 if "(" in label else 6)


def _what(errors: str | None, level: float) -> str:
    return "Standard errors" if errors == "se" else f"{100 * level:g}% intervals"


def _note(
    fits: dict[str, Record], results: list[xr.Dataset], errors: str | None, level: float
) -> str:
    """Say in one line what stands by the estimates of some ``fits`` and ``results``."""
    if errors is None:
        return ""
    is_refitted = any(record.is_penalized for record in fits.values())
    is_related = any(record.recipe.options.has_kinship for record in fits.values())
    is_related |= any(IGNORES_KINSHIP in one.attrs["note"] for one in results)
    is_adjusted = errors != "se" and any(one.attrs["pairwise"] for one in results)
    remarks = " They ignore kinship." * is_related + " Refitted without the penalty." * is_refitted
    remarks += " Those of pairwise contrasts are adjusted for their number." * is_adjusted
    return f"{_what(errors, level)} in brackets.{remarks}"


def _named(fits: dict[str, Record], names: Any) -> list[str]:
    """Return the features that a user names. A factor's name stands for all of its levels."""
    known: dict[str, list[str]] = {}
    for record in fits.values():
        for name, columns in features_by_name(record).items():
            known.setdefault(name, []).extend(record.blueprint.features[j] for j in columns)
    return look_up(names, known, "any model")


def _cells(
    record: Record, wanted: list[str] | None, errors: str | None, method: str | None, level: float
) -> tuple[list[dict[str, Cell]], str]:
    """Return each tau's cells by feature, and a note on how they were estimated.

    ``wanted`` names any features to show. The other arguments are as in `publication_table`.
    """
    names, order = record.blueprint.features, by_importance(record)
    if errors is None:
        pairs = zip(record.path.coef(), record.path.support(), strict=True)
        return [{names[j]: float(coef[j]) for j in order if used[j]} for coef, used in pairs], ""
    try:
        how = choose_method(record, method, may_debias=True)
    except PlaqrError as error:
        raise PlaqrError(
            f"{error} With errors=None, the table shows the estimates alone."
        ) from None
    asked = [names[j] for j in order] if wanted is None else sorted(set(wanted) & set(names))
    found = infer_dataset(record, how, level, asked if how.debiased else None, adjusted=False)
    rank = {names[j]: at for at, j in enumerate(order)}
    shown = sorted(found["feature"].to_numpy(), key=lambda name: rank.get(name, len(rank)))
    make = CELLS[errors]
    values = np.stack([found[part].sel(feature=shown) for part in make._fields], axis=2).tolist()
    cells = [
        {name: make(*cell) for name, cell in zip(shown, row, strict=True) if not np.isnan(cell[0])}
        for row in values
    ]
    return cells, interval_note(found, _what(errors, level))


def _facts(record: Record, names_response: bool) -> list[dict[str, Cell]]:
    """Return the last rows of each tau's column."""
    facts: dict[str, Cell] = {"response": record.blueprint.response} if names_response else {}
    facts |= {curve.label: "yes" for curve in record.blueprint.smooths}
    facts["n"] = record.audit.n_used
    if record.blueprint.event is not None:
        censored = record.audit.n_censored or 0
        facts |= {"events": record.audit.n_used - censored, "censored": censored}
    if record.audit.n_clusters is not None:
        facts["clusters"] = record.audit.n_clusters
    return [{**facts, record.loss.explained_name: f"{share:.3f}"} for share in explained(record)]
