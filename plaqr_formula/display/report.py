"""One self-contained HTML page on a fit, or on several."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib import resources
from typing import Any, TypeVar

import jinja2
import numpy as np
import xarray as xr
from markupsafe import Markup

from .. import limits
from ..errors import PlaqrError, collecting_warnings, warn
from ..estimation.evidence.inflation import INFLATED
from ..estimation.evidence.scan import LEVEL
from ..estimation.evidence.scan_setup import ScanSetup, setup_of
from ..estimation.record import Record
from ..files import PathLike, writable, write_text
from ..formula.literals import whole, write
from ..inference.method import IGNORES_KINSHIP
from ..inference.refit import infer
from ..results.analyses import check_dataset, lack_of_fit_dataset, partitions_dataset
from ..results.effects import effects_across, quick_method
from ..results.intervals import inference_dataset
from ..results.scans import both_scans, least_adjusted
from ..results.signals import signals_dataset
from . import describe, findings, headline
from .findings import Evidence
from .held_out import has_given_terms, held_out_table, paired_notes, paired_table, splits_note
from .images import curve_images, figure_image, image
from .plots import by_effect, by_feature, by_lambda, by_signal, by_test, manhattan
from .plots.style import thinned
from .text_table import TextTable

T = TypeVar("T")

_MOST_PANELS, _MOST_CHECKS, _MOST_DENSE_ROWS = 12, 4, 50
_MOST_SIGNAL_PANELS = 5
_PATIENCE = 30  # seconds
_SKIPPED = "Not run, on request."


@dataclass(frozen=True)
class Attempt:
    """A part of the page as ``value``, or else the ``reason`` that this fit cannot have it."""

    value: Any = None
    reason: str = ""


def _attempt(compute: Callable[[], T]) -> Attempt:
    """Compute a part of the page. If the library refuses, keep its message as the reason."""
    try:
        return Attempt(compute())
    except PlaqrError as error:
        return Attempt(reason=str(error))


def _options_text(record: Record) -> str:
    """List the options that bear on this fit, defaults included, as a formula would give them."""
    options, shown = record.asked.options, {}
    for field in fields(options):
        value = getattr(options, field.name)
        if value is not None and field.name not in ("n_jobs", "progress", "groups", "has_groups"):
            shown[field.name] = "(an array)" if hasattr(value, "shape") else write(value)
    unused = {
        "a": not options.a,
        "l1_ratio": options.penalty_kind.default_l1_ratio is None,
        "tau": not record.loss.fits_quantiles,
        "alpha": not options.path.rule.tests_features,
        "kinship": not options.has_kinship,
        "nlam": options.lam is not None,
        "folds": not options.path.rule.cross_validates,
        **dict.fromkeys(("select", "lam", "group"), not record.has_lambda),
        "noncrossing": record.path.blend is not None,
    }
    return ", ".join(f"{name}={text}" for name, text in shown.items() if not unused.get(name))


def _usual_splits(record: Record) -> int:
    """Return a number of splits that keeps a report quick, and is the same on every machine."""
    # The pivots along a path take time in proportion to this. Bands cap the rows that they read.
    if min(record.audit.n_used, 4000) * np.nansum(record.path.stats["df"] ** 2) > 1e9:
        return 3
    cells = record.audit.n_used * record.path.coefs.shape[1] * len(record.taus)
    return 20 if cells <= 300_000 else 10 if cells <= 1_000_000 else 5


def _held_out(record: Record, splits: xr.Dataset | int | None) -> Attempt:
    """Return the result of `Fit.partitions`, given that or the number of ``splits``, if any."""
    if isinstance(splits, xr.Dataset):
        return Attempt(splits)
    number = _usual_splits(record) if splits is None else splits

    def announce(seconds: float) -> None:
        if (total := seconds * (number + 4)) > _PATIENCE:  # the rest takes about four refits
            print(
                f"plaqr_formula: the report will take about {total:.0f} s, with its {number} "
                "refits. To shorten it, give partitions=0 and draws=0, or fit with n_jobs.",
                file=sys.stderr,
            )

    if not number:
        return Attempt(reason=_SKIPPED)
    return _attempt(partial(partitions_dataset, record, number, on_first=announce))


def _effects(record: Record, evidence: Evidence) -> dict[str, Any]:
    """Return the panels of the effects against tau, and the tests of whether they change."""
    columns, width = evidence.columns(_MOST_PANELS), len(record.blueprint.features)
    if not len(columns):
        raise PlaqrError("The model has no effect besides the intercept, so nothing to compare.")
    with collecting_warnings():  # each term's model would repeat those of the table of intervals
        found = effects_across(record, columns, 0.95)
    tests = findings.change_table(evidence, found)
    terms = record.blueprint.terms(columns[columns < width])
    changing = findings.changing(tests)
    first = sorted(
        terms, key=lambda n: (n not in changing, n not in evidence.passing, n in evidence.doubtful)
    )
    panels = []
    for name in first[:_MOST_PANELS]:
        draw = partial(by_effect.term_panel, record, name, np.array(terms[name]), found.intervals)
        remark = (
            "changes" if name in changing else "may be noise" if name in evidence.doubtful else ""
        )
        panels.append((name, remark, image(draw, 3.2, 0.65)))
    every = {**evidence.forced, **evidence.passing, **evidence.doubtful}
    number = sum(term[0] < width for term in every.values())
    return {"tests": tests, "panels": panels, "number": number, "method": found.method.name}


def _checks(found: xr.Dataset) -> dict[str, Any]:
    """Return the table of a check, and the images of the variables that fit worst."""
    found = found.sortby(found["p_value"].min("tau"))
    names, p = found["variable"].to_numpy().tolist(), found["p_value"].to_numpy().T.tolist()
    rows = [[name, *by_tau] for name, by_tau in zip(names, p, strict=True)]
    header = ["variable", *map(describe.tau_name, found.indexes["tau"])]
    images = [(n, image(partial(by_test.check, found, n), 3.2, 0.7)) for n in names[:_MOST_CHECKS]]
    return {"table": TextTable(header, rows, significant=2), "images": images}


def _held_table(record: Record, splits: xr.Dataset) -> TextTable:
    """Return the held-out loss of the fit ``record`` on some ``splits``, against its baselines."""
    table = held_out_table({"": splits}, {"": record})
    header, rows = list(table.header), [list(row) for row in table.rows]
    if has_given_terms(splits):
        alone = splits["unpenalized_mean"]
        header.insert(-2, "vs unpenalized terms")
        for row, ratio in zip(rows, splits["loss_mean"] / alone.where(alone > 0), strict=True):
            row.insert(-2, float(ratio))
    if record.loss.fits_quantiles:
        header.insert(-2, "share below")
        for row, share in zip(rows, splits["below_mean"], strict=True):
            row.insert(-2, round(float(share), 3))
    shown = slice(None if record.is_penalized else -2)  # the last two count selected features
    return TextTable(header[shown], [row[shown] for row in rows])


def _passing(scan: xr.Dataset | None) -> list[str]:
    """Return the features that pass at some tau of a scan, or at all of them jointly."""
    if scan is None:
        return []
    return list(scan.indexes["feature"][least_adjusted(scan) <= LEVEL])


def _searches(record: Record) -> tuple[ScanSetup | None, Attempt, Attempt]:
    """Return a fit's candidates, and `both_scans` and the signals, which share that set-up."""
    if not record.is_penalized or record.path.blend is not None:  # a blend's page is on prediction
        return None, Attempt(), Attempt()
    ready = _attempt(partial(setup_of, record, "The search among the candidates"))
    if (setup := ready.value) is None:
        return None, ready, ready
    scans = Attempt() if record.is_dense else _attempt(partial(both_scans, record, setup))
    return setup, scans, _attempt(partial(signals_dataset, record, setup=setup))


def _quoted(
    record: Record,
    evidence: Evidence,
    signals: xr.Dataset | None,
    scan: xr.Dataset | None,
    intervals: xr.Dataset | None,
) -> dict[str, Any]:
    """Return the claims and the tables of `headline`, and the plot of any signals."""
    others = headline.other_effects(record, evidence, signals, intervals)
    most = _MOST_DENSE_ROWS if record.is_dense else len(others.rows)
    parts: dict[str, Any] = {
        "others": replace(others, rows=others.rows[:most]),
        "hidden": len(others.rows[most:]),
    }
    if signals is not None:
        parts["claims"] = headline.claims(record, signals, scan)
        parts["has_candidates"] = any(row[0] in signals.indexes["feature"] for row in others.rows)
        parts["leads"] = headline.signal_effects(signals)
        if len(taus := np.flatnonzero(signals["signal"].any("feature"))):
            shown = signals.isel(tau=taus[thinned(len(taus), _MOST_SIGNAL_PANELS)])
            parts["image"] = figure_image(partial(by_signal.signal_panels, shown))
    return parts


def _scan_images(record: Record, scans: list[xr.Dataset]) -> list[tuple[str, str]]:
    """Return a caption and an image for a fit's scan. A genome is first shown as it is alone."""
    given = ["the other selected features", "only the unpenalized terms"]
    pairs = list(zip(given, scans if "position" in scans[0].coords else scans[:1], strict=False))
    return [
        (
            f"Each candidate's test, given {what}. An outlined point passes the adjusted test.",
            figure_image(partial(manhattan.scan_figure, record.taus, scan, LEVEL)),
        )
        for what, scan in pairs[::-1]
    ]


def _section(
    name: str, record: Record, splits: xr.Dataset | int | None, draws: int
) -> dict[str, Any]:
    """Gather everything the page says about the fit ``record``, under the heading ``name``.

    ``splits`` is as in `_held_out`, and ``draws`` is the number of quantiles for the QQ plot. A
    number that is 0 skips its part.
    """
    held = _held_out(record, splits)  # this comes first, since it tells how long all will take
    penalized = record.is_penalized
    setup, scans, signals = _searches(record)
    scan = replace(scans, value=scans.value and scans.value[0])
    evidence = Evidence.of(record, scan.value)
    effects = _attempt(partial(_effects, record, evidence)) if len(record.taus) > 1 else Attempt()
    inferred = _attempt(lambda: infer(record, quick_method(record)))
    intervals = inference_dataset(record, inferred.value, 0.95) if inferred.value else None
    check, qq = _attempt(partial(check_dataset, record, setup)), Attempt(reason=_SKIPPED)
    if draws and record.loss.fits_quantiles:
        qq = _attempt(lambda: lack_of_fit_dataset(record, draws, retuned=False))
    coefficients = describe.coefficient_table(record)
    most = _MOST_DENSE_ROWS if record.is_dense else len(coefficients.rows)
    unrelated = partial(findings.taking_rows_as_unrelated, record)
    section = {
        "name": name,
        "record": record,
        "penalized": penalized,
        "findings": [
            *findings.on_selection(
                record, evidence, scan.value is not None, headline.in_sets(signals.value)
            ),
            *(findings.on_each_alone(evidence, scans.value[-1]) if evidence.passing else []),
            *unrelated(findings.on_forced(record, evidence, intervals)),
            *unrelated(findings.on_change(effects.value["tests"]) if effects.value else []),
            *unrelated(findings.on_prediction(record, held.value)),
            *unrelated(findings.on_shares(record, held.value)),
            *unrelated(findings.on_fit(check.value)),
        ],
        "signals": signals,
        "quoted": _quoted(record, evidence, signals.value, scan.value, intervals),
        "emptied": describe.evidence_notes(record.audited(unconfirmed=None)),
        "facts": describe.facts_of(record),
        "curve_notes": describe.curve_notes(record),
        "effects": effects,
        "scan": scan,
        "coefficients": replace(coefficients, rows=coefficients.rows[:most]),
        "hidden": len(coefficients.rows[most:]),
        "inferred": inferred,
        "structure": describe.structure_table(record),
        "members": describe.blend_table(record),
        "curves": curve_images(record, inferred.value),
        "tuning": describe.tuning_table(record),
        "held": held,
        "check": check,
        "qq": qq,
        "options": _options_text(record),
        "gap": float(np.nanmax(record.path.stats["gap"])),
        "backends": sorted(
            {one for joined in record.path.best("backend") for one in joined.split("+")}
        ),
    }
    if intervals is not None:
        section["interval_note"] = describe.interval_note(intervals)
    if scan.value is not None:
        section["scan_images"] = _scan_images(record, scans.value)
        section["inflation"] = describe.inflation_text(scan.value)
    if check.value is not None:
        section["checks"] = _checks(check.value)
    if qq.value is not None:
        section["qq_image"] = image(partial(by_test.qq, record.blueprint.response, qq.value))
    if held.value is not None:
        section["held_table"] = _held_table(record, held.value)
        section["has_given_terms"] = has_given_terms(held.value)
        section["held_note"] = splits_note(held.value)
    if penalized and record.path.blend is None:
        section["criterion"] = image(partial(by_lambda.criterion, record))
        section["path"] = image(partial(by_lambda.path, record, None))
        if held.value is not None and not record.is_dense:
            draw = partial(by_feature.stability, held.value, _passing(scan.value), 20)
            section["stability"] = image(draw)
    return section


def write_report(
    path: PathLike,
    title: str | None,
    fits: dict[str, Record],
    splits: dict[str, xr.Dataset] | int | None,
    draws: int,
    notes: list[str] | None = None,
) -> None:
    """Write the page, with a section for each fit.

    Parameters
    ----------
    path, title
        The file, and the page's heading. By default that names the regression and its response.
    fits
        The fits, by name.
    splits
        For a comparison, each fit's result of `Fit.partitions`. Otherwise, how many splits to run,
        or None for a number that suits the size of the data.
    draws
        The number of quantiles for each QQ plot.
    notes
        Warnings to show in every section.
    """
    writable(path)
    draws = whole(0, limits.REPEATS)("draws", draws)
    sections = []
    for name, record in fits.items():
        held = splits[name] if isinstance(splits, dict) else splits
        with collecting_warnings() as caught:
            section = _section(name, record, held, draws)
        raised = [note for note in dict.fromkeys(caught) if note != IGNORES_KINSHIP]
        for message in raised:
            warn(message)
        shown = dict.fromkeys([*(notes or []), *record.audit.notes, *raised])
        # This one undoes the findings, so it stands above them.
        inflated = next((note for note in shown if note.startswith(INFLATED)), None)
        sections.append({**section, "warnings": list(shown), "inflated": inflated})
    first = next(iter(fits.values()))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # A table escapes its own cells, so the template must not escape it again.
    environment.filters["table"] = lambda table, *rows: Markup(
        replace(table, rows=table.rows[slice(*rows or [None])]).html()
    )
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        title=title or f"{describe.title_of(first.recipe)} of {first.blueprint.response}",
        sections=sections,
        comparison=held_out_table(splits, fits) if isinstance(splits, dict) else None,
        paired=(paired_table(splits), paired_notes(splits)) if isinstance(splits, dict) else None,
    )
    write_text(path, page)
