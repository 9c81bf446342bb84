"""The regression table that journals expect, for one fit or several."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import PlaqrError
from ..estimation.record import Record
from ..inference.method import choose_method
from ..results.intervals import features_by_name, infer_dataset, look_up
from .describe import by_importance, explained, interval_note
from .summary import Summary
from .text_table import TAU, Cell, Interval, TextTable, WithError


def publication_table(
    fits: dict[str, Record],
    digits: int | None,
    errors: str | None,
    features: Any,
    method: str | None,
    level: float,
) -> Summary:
    """Return the table of some ``fits``. The other arguments are as in `plaqr_formula.table`."""
    wanted = None if features is None else _named(fits, features)
    header, columns, notes = [""], [], []
    for name, record in fits.items():
        cells, note = _cells(record, wanted, errors, method, level)
        columns += cells
        notes += [f"{name}: {note}" if name else note] if note else []
        header += (tau if isinstance(tau, str) else f"{TAU} = {tau:g}" for tau in record.taus)
    shown = wanted or list(dict.fromkeys(feature for column in columns for feature in column))
    rows: list[list[Cell]] = [[name, *(column.get(name) for column in columns)] for name in shown]
    footer: dict[str, list[Cell]] = {}
    at, responses = 0, {record.blueprint.response for record in fits.values()}
    for record in fits.values():
        for facts in _facts(record, len(responses) > 1):
            for label, value in facts.items():
                footer.setdefault(label, [""] * len(columns))[at] = value
            at += 1
    table = TextTable(
        header,
        rows,
        footer=[[label, *cells] for label, cells in sorted(footer.items(), key=_place)],
        note=_note(fits, errors, level),
        groups=[(name, len(record.taus)) for name, record in fits.items() if len(fits) > 1 or name],
        significant=3,
        digits=digits,
        is_typeset=True,
    )
    formulas = {name or "Formula": str(record.recipe.formula) for name, record in fits.items()}
    title = {"se": ", with standard errors", "interval": ", with intervals", None: ""}[errors]
    return Summary(f"Coefficients{title}", formulas, {"": table}, notes)


def _place(row: tuple[str, list[Cell]]) -> int:
    """Return the key that puts the response first, then the curves, and the sizes after them."""
    return {"response": 0, "n": 2, "clusters": 3}.get(row[0], 1 if "(" in row[0] else 4)


def _note(fits: dict[str, Record], errors: str | None, level: float) -> str:
    """Say in one line what stands under the estimates of some ``fits``, at this ``level``."""
    if errors is None:
        return ""
    what = "Standard errors" if errors == "se" else f"{100 * level:g}% intervals"
    is_refitted = any(record.is_penalized for record in fits.values())
    is_related = any(record.recipe.options.has_kinship for record in fits.values())
    remarks = " They ignore kinship." * is_related + " Refitted without the penalty." * is_refitted
    return f"{what} in brackets.{remarks}"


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
    kind: Any = WithError if errors == "se" else Interval
    values = np.stack([found[part].sel(feature=shown) for part in kind._fields], axis=2).tolist()
    cells = [
        {name: kind(*cell) for name, cell in zip(shown, row, strict=True) if not np.isnan(cell[0])}
        for row in values
    ]
    return cells, interval_note(found, "Standard errors" if errors == "se" else None)


def _facts(record: Record, names_response: bool) -> list[dict[str, Cell]]:
    """Return the last rows of each tau's column."""
    facts: dict[str, Cell] = {"response": record.blueprint.response} if names_response else {}
    facts |= {curve.label: "yes" for curve in record.blueprint.smooths}
    facts["n"] = record.audit.n_used
    if record.audit.n_clusters is not None:
        facts["clusters"] = record.audit.n_clusters
    return [{**facts, record.loss.explained_name: f"{share:.3f}"} for share in explained(record)]
