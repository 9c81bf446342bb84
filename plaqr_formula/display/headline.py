"""What a report opens with: the signals in plain words, and one number for each effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Ints
from ..core.tolerances import ROUNDING
from ..design.genotypes import plain_chromosome
from ..errors import count
from ..estimation.record import Record
from .describe import coefficient_table, tau_name
from .findings import Evidence
from .text_table import Cell, Interval, TextTable

_MOST_OTHERS, _MOST_EFFECTS = 8, 3


@dataclass(frozen=True)
class Claim:
    """One signal, as the page words it.

    Attributes
    ----------
    opening, lead, remark
        The words before the most likely candidate, its name, and what follows in brackets.
    others, unnamed
        The set's other candidates, the likeliest first, and how many more it has.
    effect
        A sentence on the effect of the lead, after "Its".
    """

    opening: str
    lead: str
    remark: str
    others: list[str]
    unnamed: int
    effect: str


def claims(
    record: Record, signals: xr.Dataset, scan: xr.Dataset | None
) -> list[tuple[str, list[Claim]]]:
    """Return a heading and the claims for each tau, or once for the taus that have the same sets.

    The fit ``record`` names the candidates of its ``signals``, and a ``scan`` places any variants.
    """
    alike: dict[Any, list[int]] = {}
    for t in range(signals.sizes["tau"]):
        sets = _sets(signals.isel(tau=t))
        alike.setdefault(frozenset((at[0], frozenset(at.tolist())) for at in sets), []).append(t)
    blocks = []
    for taus in alike.values():
        part = signals.isel(tau=taus)
        sets, names = _sets(part.isel(tau=0)), ", ".join(f"{t:g}" for t in part.indexes["tau"])
        number = count(len(sets), "signal") if sets else "no signal can be named"
        words = [_claim(record, part.isel(feature=at), scan) for at in sets]
        blocks.append((f"At tau={names}, {number}{':' if sets else '.'}", words))
    return sorted(blocks, key=lambda block: not block[1])


def in_sets(signals: xr.Dataset | None) -> set[str]:
    """Return the features that are in a set at some tau, if there are any ``signals``."""
    if signals is None:
        return set()
    return set(signals["feature"].to_numpy()[(signals["signal"] > 0).any("tau").to_numpy()])


def _sets(signals: xr.Dataset) -> list[Ints]:
    """Return the positions of each set's features at one tau: the lead's, then the likeliest."""
    number, inside = signals["signal"].to_numpy(), np.flatnonzero(signals["signal"].to_numpy())
    inside = inside[
        np.lexsort([-signals["probability"].values[inside], ~signals["lead"].values[inside]])
    ]
    return [inside[number[inside] == each] for each in np.unique(number[inside])]


def _claim(record: Record, members: xr.Dataset, scan: xr.Dataset | None) -> Claim:
    """Word the set that has these ``members``, which are in the order of `_sets`."""
    features = members["feature"].to_numpy().tolist()
    lead, *others = _candidates(record, features)
    variant = scan.sel(feature=features[0]) if scan is not None and lead == features[0] else {}
    known = {k: variant[k].item() for k in ("chromosome", "position", "allele") if k in variant}
    noun = "variants" if known.get("allele") else "features"
    chances = members["probability"].isel(feature=0).to_numpy()
    # Rounding must not make a claim certain.
    ends = dict.fromkeys(f"{min(p, 0.99):.2f}" for p in (chances.min(), chances.max()))
    remark = f"probability {'over ' * bool(chances.min() > 0.99)}{' to '.join(ends)}"
    rivals = members["probability"].to_numpy()[:, ~members["lead"].to_numpy()[0]]
    if (rivals.max(axis=1, initial=0) >= chances - ROUNDING).all():
        remark += ", but the data cannot tell it from the next"
    if chromosome := plain_chromosome(known.get("chromosome", "")):
        remark += f"; chromosome {chromosome}"
        remark += f" at {known['position']:,.0f}" if known.get("position", 0) > 0 else ""
    opening = f"One of these {len(others) + 1:,} {noun}, most likely " if others else ""
    unit = f"copy of {known['allele']}" if known.get("allele") else "unit"
    effect = _effect(members.isel(feature=members["lead"].to_numpy()[0]), unit)
    named = others[:_MOST_OTHERS]
    return Claim(opening, lead, remark, named, len(others) - len(named), effect)


def _candidates(record: Record, features: list[str]) -> list[str]:
    """Name the candidates that some features make up: columns, whole factors, or groups."""
    blueprint = record.blueprint
    terms = blueprint.terms(pd.Index(blueprint.features).get_indexer(pd.Index(features)))
    groups = blueprint.group_names
    names = (f"group {groups[at[0]]}" if groups and groups[at[0]] else t for t, at in terms.items())
    return list(dict.fromkeys(names))


def _effect(lead: xr.Dataset, unit: str) -> str:
    """Say what each ``unit`` of a set's ``lead`` does, if that takes few numbers."""
    if lead["estimate"].isnull().all():
        return "effect is not one slope."
    if lead.sizes["feature"] > 1 or lead.sizes["tau"] > _MOST_EFFECTS:
        return "effects are in the table below."
    table, parts = _table([], []), []
    for tau, (cell,) in zip(lead.indexes["tau"], _cells(lead), strict=True):
        where = f" at {tau_name(tau)}" * (lead.sizes["tau"] > 1)
        parts += [table.text_of(cell) + where] if cell else []
    return f"effect per {unit} is {'; '.join(parts)}."


def _cells(signals: xr.Dataset) -> list[list[Interval | None]]:
    """Return the (tau, feature) effects of some signals, or None for a feature without one."""
    ends = np.stack([signals[name].to_numpy() for name in Interval._fields], axis=2).tolist()
    return [[None if np.isnan(cell[0]) else Interval(*cell) for cell in row] for row in ends]


def _table(taus: list[Any], rows: list[list[Cell]]) -> TextTable:
    return TextTable(["feature", *map(tau_name, taus)], rows, significant=3, is_typeset=True)


def signal_effects(signals: xr.Dataset) -> TextTable:
    """Return the effect of each set's lead, at the taus where it leads one."""
    leads = signals.isel(feature=signals["estimate"].notnull().any("tau").to_numpy())
    leads = leads.sortby(leads["signal"].where(leads["lead"]).min("tau"))
    pairs = zip(leads["feature"].to_numpy(), zip(*_cells(leads), strict=True), strict=True)
    return _table(leads.indexes["tau"].tolist(), [[name, *cells] for name, cells in pairs])


def other_effects(
    record: Record, evidence: Evidence, signals: xr.Dataset | None, intervals: xr.Dataset | None
) -> TextTable:
    """Return the effects that a fit's ``signals`` do not give, with any refitted ``intervals``.

    They are those of the unpenalized terms, and of the features that pass by the ``evidence`` but
    are in no set. Without signals, they are all of them.
    """
    table = coefficient_table(record, intervals)
    table = (
        _table(record.taus, [list(row) for row in table.rows]) if intervals is not None else table
    )
    if signals is None:
        return table
    features, width = record.blueprint.features, len(record.blueprint.features)
    passing = {features[j] for term in evidence.passing.values() for j in term if j < width}
    left_out = set(signals["feature"].to_numpy()) - (passing - in_sets(signals))
    return replace(table, rows=[row for row in table.rows if row[0] not in left_out])
