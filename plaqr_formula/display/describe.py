"""The facts and tables that summaries and reports are made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.arrays import Ints
from ..design.blueprint import Blueprint
from ..design.build import Design
from ..design.code.algebra import label_of
from ..design.curves import Curve
from ..errors import count, listing
from ..estimation.curves.adequacy import LEVEL as CURVE_LEVEL
from ..estimation.evidence.calibration import dependence_of
from ..estimation.evidence.noise_check import LEVEL_ALONE
from ..estimation.evidence.scan import LEVEL
from ..estimation.record import Record
from ..formula.recipe import Recipe
from ..results.coefficients import structure_array
from .summary import Summary
from .text_table import Cell, Interval, TextTable

_MOST_NAMED = 30  # as many as the table of a summary shows


def tau_name(tau: Any) -> str:
    """Return a column heading for a quantile, or for the mean."""
    return tau if isinstance(tau, str) else f"tau={tau:g}"


def method_of(recipe: Recipe) -> str:
    """Describe the penalty, and how lambda is chosen."""
    options = recipe.options
    parts = [f"{options.penalty} (a={options.a:g})" if options.a else options.penalty]
    if options.penalty_kind.default_l1_ratio is not None:
        parts.append(f"l1_ratio={options.l1_ratio:g}")
    if options.has_groups and options.penalty_kind.selects and not options.penalty_kind.is_absent:
        parts.append("in groups")
    if options.group:
        parts.append(f"grouped across quantiles ({'L2' if options.group == 'l2' else 'L1'})")
    if options.penalty_kind.is_blend:
        parts.append("each quantile placed by held-out rows")
    elif options.path.rule.tests_features:
        parts.append(f"features chosen by {options.select} tests at alpha={options.alpha:g}")
    elif options.lam is None or len(options.lam) > 1:
        parts.append(f"lambda chosen by {options.select}")
    if not options.standardize and not options.penalty_kind.is_absent:
        parts.append("not standardized")
    if options.noncrossing:
        parts.append("non-crossing")
    return ", ".join(parts)


def title_of(recipe: Recipe) -> str:
    """Name the kind of regression."""
    kind = f"{recipe.options.loss_function.target} regression"
    return kind.capitalize() if recipe.options.penalty_kind.is_absent else f"Penalized {kind}"


def _rows_text(recipe: Recipe, used: int, given: int, clusters: int | None) -> str:
    grouped = "" if clusters is None else f", in {clusters:,} clusters"
    weighted = ", weighted" if recipe.options.weights is not None else ""
    return f"{used:,} used" + (f" of {given:,}" if used < given else "") + grouped + weighted


def _censoring_facts(
    blueprint: Blueprint, rows: int, censored: int | None, unreached: Sequence[float]
) -> dict[str, str]:
    """Count the events of any ``Surv()`` among some rows, and name the taus that are hidden."""
    if blueprint.event is None:
        return {}
    censored, side = censored or 0, "right" if blueprint.event.sign > 0 else "left"
    facts = {
        "Events": f"{count(rows - censored, 'event')}, and {censored:,} censored on the {side} "
        f"({censored / rows:.0%})"
    }
    if unreached:
        facts["Unreached"] = f"no estimate at {', '.join(map(tau_name, unreached))}"
    return facts


def _time_fact(record: Record) -> dict[str, str]:
    """Say how tests and errors allow for any dependence in time."""
    if (block := record.audit.block) is None:
        return {}
    if record.training is None:
        return {"Time": f"Blocks of {count(block, 'period')}."}
    used = record.training.rows
    rows = dependence_of(len(used), record.clusters(used), 0, record.times(used), block)
    return {"Time": " ".join([rows.note, *rows.doubts])}


def _kinship_fact(recipe: Recipe) -> dict[str, str]:
    """Say where any kinship comes from, and what allows for it."""
    if not recipe.options.has_kinship:
        return {}
    source = "the genotypes" if recipe.options.kinship is True else "a matrix"
    return {
        "Kinship": f"from {source}. The tests and signals allow for it; the penalized "
        "coefficients, folds and refitted intervals do not"
    }


def _curve_text(curve: Curve) -> str:
    if curve.roughness is not None:
        return f"{curve.label} as {', '.join([curve.description, *curve.traits])}"
    return f"{curve.label} with {', '.join([f'{curve.df} df', *curve.traits])}"


def curve_notes(record: Record) -> list[str]:
    """Say which default splines gave way to penalized ones, and which hang on a single row."""
    curves, notes = record.blueprint.curves, []
    in_use = {label for label, edf in record.edf().items() if edf.max() > 1 + 1e-9}
    if labels := [
        c.label for c in curves if c.is_corrected and (c.line is None or c.label in in_use)
    ]:
        notes.append(
            f"Made flexible: {', '.join(labels)}. A test at {CURVE_LEVEL:.0%} found the default "
            "spline too stiff, so a penalized one took its place. Give df= to keep a fixed spline."
        )
    if record.audit.unsteady:
        notes.append(
            f"The end of {', '.join(record.audit.unsteady)} follows one or two far rows, and may "
            "fly off there. smooth=true is stiffer where the data are sparse."
        )
    return notes


def model_summary(recipe: Recipe, design: Design) -> Summary:
    """Say what a model understood, before it is fitted."""
    blueprint = design.blueprint
    # The unpenalized features come first in the design, before any block of lin() or auto().
    starts = [int(block.spans[0, 0]) for block in design.blocks if len(block.spans)]
    unpenalized = blueprint.features[: min(starts, default=len(blueprint.features))]
    rows: list[list[Cell]] = []
    if unpenalized:
        rows.append(["unpenalized", listing(unpenalized, 3), len(unpenalized)])
    for block in (block for block in design.blocks if len(block.spans)):
        names = blueprint.features[block.spans[0, 0] : block.spans[-1, 1]]
        rows.append([str(block.source), listing(names, 2), len(names)])
    # A df=auto term has several curves, side by side and with one label. The first stands for all.
    undecided = {spans[0].start for spans in design.roles.alternatives}
    shown = set()
    for curve, span in zip(blueprint.smooths, blueprint.spans, strict=False):
        if curve.label not in shown:
            shown.add(curve.label)
            what = ", ".join([curve.description, *curve.traits])
            rows.append([curve.label, what, "by BIC" if span.start in undecided else curve.width])
    for at in blueprint.offsets:
        rows.append([label_of(blueprint.inputs.codings[at].term), "a known part", 0])
    clusters = None if design.clusters is None else int(design.clusters.max()) + 1
    censored = int(blueprint.censored(design.table, design.rows, recipe.code).astype(bool).sum())
    facts = {
        "Formula": str(recipe.formula),
        "Rows": _rows_text(recipe, len(design.rows), len(design.table.frame), clusters),
        **_censoring_facts(blueprint, len(design.rows), censored, design.unreached),
        **_kinship_fact(recipe),
        "Quantiles": ", ".join(map(str, design.problem.loss.labels)),
        "Penalty": method_of(recipe),
    }
    table = TextTable(["term", "holds", "columns"], rows, labels=2)
    return Summary(
        f"{title_of(recipe)}, not yet fitted", facts, {"": table}, _warnings(design.notes)
    )


def _warnings(notes: list[str]) -> list[str]:
    return [f"Warning: {note}" for note in notes]


def facts_of(record: Record) -> dict[str, str]:
    """Return the lines above a fit's tables, each under its heading."""
    recipe, audit, features = record.recipe, record.audit, len(record.blueprint.features)
    facts = {
        "Formula": str(recipe.formula),
        "Rows": _rows_text(recipe, audit.n_used, audit.n_given, audit.n_clusters),
        **_censoring_facts(record.blueprint, audit.n_used, audit.n_censored, audit.unreached),
        **_kinship_fact(recipe),
        **_time_fact(record),
    }
    candidates = count(int(record.path.penalized[:features].sum()), "candidate")
    if "utility" in record.path.per_feature:
        candidates += (
            f", screened to {(record.path.kept & record.path.penalized)[0, :features].sum():,}"
        )
    facts["Penalty"] = method_of(recipe) + (
        f"; {candidates}" if record.path.penalized.any() else ""
    )
    if smooths := [_curve_text(curve) for curve in record.blueprint.smooths]:
        facts["Curves"] = "; ".join(smooths)
    if (names := record.blueprint.group_names) and record.has_lambda and not record.is_dense:
        used = (
            dict.fromkeys(names[j] for j in np.flatnonzero(row) if names[j])
            for row in record.selected()
        )
        pairs = zip(used, record.taus, strict=True)
        facts["Groups"] = "; ".join(
            f"{listing(list(g), 10) or 'none'} at {tau_name(t)}" for g, t in pairs
        )
    if record.audit.restricted:
        facts["Constraints"] = "the user's own, on coefficients"
    if len(record.taus) > 1 and record.path.blend is not None:
        facts["Crossing"] = "none, since each row's quantiles are sorted"
    elif len(record.taus) > 1:
        facts["Crossing"] = f"quantiles cross in {record.audit.crossing:.1%} of rows"
    if record.audit.plan.shortcuts or record.audit.plan.mode != "auto":
        facts["Plan"] = str(record.audit.plan)
    return facts


def explained(record: Record) -> list[float]:
    """Return the share of the best constant's loss that each tau's fit removes."""
    share = 1 - record.path.best("loss") / np.where(
        record.path.null_loss > 0, record.path.null_loss, np.nan
    )
    return list((share.round(12) + 0.0).tolist())  # adding zero makes a negative zero a plain one


def tuning_table(record: Record) -> TextTable:
    """Return each tau's lambda, size and fit."""
    loss = record.path.best("loss")
    rows: list[list[Cell]] = []
    if record.path.blend is not None:
        rows.append(["held-out check loss", *record.path.best("criterion").tolist()])
    elif record.has_lambda:
        rows.append(["lambda", *record.path.lams[record.path.chosen].tolist()])
        if not record.recipe.options.penalty_kind.selects:
            rows.append(["effective df", *record.path.best("df").tolist()])
        rows.append(["selected", *record.path.best("n_selected").astype(int).tolist()])
    rows += [[f"edf of {name}", *edf.sum(axis=1).round(1)] for name, edf in record.edf().items()]
    rows.append([record.loss.value_name, *loss.tolist()])
    rows.append([record.loss.explained_name, *explained(record)])
    return TextTable(["", *map(tau_name, record.taus)], rows)


def blend_table(record: Record) -> TextTable | None:
    """Return the weight of each member of a blend at each tau, or None for any other fit."""
    if (blend := record.path.blend) is None:
        return None
    weights = blend.weights_at(record.taus).round(2).T.tolist()
    rows: list[list[Cell]] = [
        [name, *(weight or None for weight in by_tau)]
        for name, by_tau in zip(blend.members, weights, strict=True)
    ]
    return TextTable(["member", *map(tau_name, record.taus)], rows, significant=2)


def placement_notes(record: Record) -> list[str]:
    """Say which quantiles had clearly the wrong share of held-out responses below them."""
    if not record.audit.misplaced:
        return []
    shares = (f"{share:.0%} at {tau_name(tau)}" for tau, share in record.audit.misplaced.items())
    return [
        f"In cross-validation, the share of held-out responses below the fit is off: "
        f"{', '.join(shares)}. To predict, penalty=blend places each quantile by held-out rows."
    ]


def by_importance(record: Record) -> Ints:
    """Return the positions of the features in use, in the order in which they are shown.

    The unpenalized ones come first. The selected ones follow, by their largest effect per SD at any
    tau.
    """
    shown = record.features_in_use()
    size = np.abs(record.path.coef()[:, shown]).max(axis=0) * record.path.sd[shown]
    terms = record.blueprint.origin[shown]
    # A term's columns, such as a factor's levels, stay together. Plain columns have the origin -1.
    for term in set(terms.tolist()) - {-1}:
        size[terms == term] = size[terms == term].max()
    return shown[np.argsort(np.where(record.path.penalized[shown], -size, -np.inf), kind="stable")]


def coefficient_table(record: Record, inferred: xr.Dataset | None = None) -> TextTable:
    """Return a row for each feature and a column for each tau.

    The cells hold the fit's coefficients, or the intervals of ``inferred``, a result of
    `Fit.infer`.
    """
    header, features = ["feature", *map(tau_name, record.taus)], record.blueprint.features
    order = by_importance(record)
    if inferred is None:
        coef = record.path.coef()[:, order].astype(object)
        coef[~(record.path.support()[:, order] | record.selected()[:, order])] = None
        return TextTable(header, [[features[j], *coef[:, at]] for at, j in enumerate(order)])
    # This is over (feature, tau, 3), with the estimate and its two bounds last.
    ends = np.stack([inferred[name].to_numpy().T for name in Interval._fields], axis=2).tolist()
    rows: list[list[Cell]] = [
        [name, *(None if np.isnan(cell[0]) else Interval(*cell) for cell in cells)]
        for name, cells in zip(inferred["feature"].to_numpy(), ends, strict=True)
    ]
    rank: dict[Cell, int] = {features[j]: at for at, j in enumerate(order)}
    return TextTable(header, sorted(rows, key=lambda row: rank.get(row[0], len(rank))))


def structure_table(record: Record) -> TextTable | None:
    """Return the auto() columns that are present at some tau."""
    if not len(record.path.automatic):
        return None
    structure = structure_array(record)
    pairs = zip(structure["variable"].to_numpy(), structure.to_numpy().T.tolist(), strict=True)
    rows = [[name, *kinds] for name, kinds in pairs if set(kinds) != {"absent"}]
    return TextTable(["variable", *map(tau_name, record.taus)], rows)


def interval_note(inferred: xr.Dataset, what: str | None = None) -> str:
    """Say how the intervals of a table, or ``what`` else it shows, were found."""
    attrs = inferred.attrs
    what = what or f"{100 * attrs['level']:g}% intervals"
    return f"{what} by method={attrs['method']}. {attrs['note']}"


def evidence_notes(record: Record) -> list[str]:
    """Say where nothing is selected because of noise, and which selected features may be noise."""
    notes = []
    if record.audit.emptied.any():
        taus = ", ".join(tau_name(record.taus[t]) for t in np.flatnonzero(record.audit.emptied))
        notes.append(
            f"Nothing is selected at {taus}. The criterion's choice there cannot be told from "
            f"noise, and no candidate has an adjusted p under {LEVEL_ALONE:g}. To predict from "
            "weak signals, use select=cv."
        )
    if record.audit.unconfirmed is not None and record.audit.unconfirmed.any():
        order, parts = by_importance(record), []
        for tau, marks in zip(record.taus, record.audit.unconfirmed, strict=True):
            terms, groups = (
                record.blueprint.terms(order[marks[order]]),
                record.blueprint.group_names,
            )
            tested = (
                f"group {groups[first]}" if groups and groups[first] else term
                for term, (first, *_) in terms.items()
            )
            if names := list(dict.fromkeys(tested)):
                more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
                parts.append(f"{', '.join(names[:_MOST_NAMED])}{more} at {tau_name(tau)}")
        notes.append(f"Selected, but may be noise (adjusted p > {LEVEL:g}): {'; '.join(parts)}.")
    return notes


def inflation_text(scan: xr.Dataset) -> str:
    """List the inflation of a scan at each tau that has one."""
    known = scan["inflation"].to_series().groupby("tau").first().dropna()  # where() repeats it
    return ", ".join(f"{value:.2f} at {tau_name(tau)}" for tau, value in known.items())


def limits_of_tests(record: Record) -> str:
    """Say what passing the adjusted test does not show."""
    units = "rows" if record.audit.n_clusters is None else "clusters"
    related = f"It takes the {units} as independent, and does not hold if they are related."
    if record.recipe.options.has_kinship:
        related = "It allows for the kinship of the rows."
    elif record.audit.block is not None:
        related = "It allows for dependence in time, in a panel as far as the periods suffice."
    return (
        "A feature that passes may stand for another that it is correlated with: the test bounds "
        f"the chance of naming pure noise, and not of naming such a stand-in. {related}"
    )


def _with_blanks(table: TextTable, record: Record) -> TextTable:
    """Give a table of a fit's taus an empty column for each that censoring hides."""
    header = [table.header[0], *map(tau_name, record.asked.options.loss_function.labels)]
    if len(header) == len(table.header):
        return table
    rows = (dict(zip(table.header, row, strict=True)) for row in table.rows)
    return replace(table, header=header, rows=[[r.get(h, np.nan) for h in header] for r in rows])


def fit_summary(record: Record, inferred: xr.Dataset | None = None) -> Summary:
    """Summarize a fit, with intervals if they are given."""
    tables = {"": tuning_table(record)}
    if members := blend_table(record):
        tables["The blend's weights (. = none):"] = members
    if (structure := structure_table(record)) and structure.rows:
        tables["Structure:"] = structure
    table = _with_blanks(coefficient_table(record, inferred), record)
    dots = any(cell is None for row in table.rows for cell in row)
    heading = "Coefficients (. = not in the model):" if dots else "Coefficients:"
    tables["Coefficients, the largest per SD first:" if record.is_dense else heading] = table
    notes = [] if inferred is None else [interval_note(inferred)]
    notes += curve_notes(record) + evidence_notes(record) + placement_notes(record)
    if record.recipe.options.path.rule.tests_features and record.selected().any():
        notes.append(limits_of_tests(record))
    notes += _warnings(record.audit.notes)
    return Summary(title_of(record.recipe), facts_of(record), tables, notes)
