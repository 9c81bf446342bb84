"""One self-contained HTML page on a fit, or on several."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib import resources
from typing import Any, TypeVar

import jinja2
import matplotlib
import numpy as np
import xarray as xr
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from .. import limits
from ..design.curves import Surface
from ..errors import PlaqrError, collecting_warnings, warn
from ..estimation.evidence.scan import with_unconfirmed
from ..estimation.record import Record
from ..files import PathLike, writable, write_text
from ..formula.literals import whole, write
from ..inference.method import choose_method
from ..inference.refit import Inference, infer
from ..results.analyses import (
    lack_of_fit_dataset,
    partitions_dataset,
)
from ..results.intervals import equal_slopes_dataset, inference_dataset
from ..results.smooths import curve_dataset
from . import describe
from .plots import by_curve, by_feature, by_lambda, by_response, centiles
from .plots.style import Canvas, panels
from .text_table import TextTable

T = TypeVar("T")

_MOST_PANELS = 12
_MOST_DENSE_ROWS = 50
# Text stays text in the SVG, and the fixed salt gives its elements the same ids on every run.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False}
# matplotlib's settings belong to the whole process, so only one thread draws at a time.
_DRAWING = threading.Lock()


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


def _image(draw: Callable[[Canvas], Axes], width: float = 5.4, scale: float = 0.9) -> str:
    """Return the plot that ``draw`` makes as a data URI. In an img element an SVG runs no script.

    ``width`` is in inches, and ``scale`` multiplies the height that the plot asks for.
    """

    def fill(figure: Figure) -> Axes:
        def canvas(height: float) -> Axes:
            figure.set_size_inches(width, height * scale)
            return figure.subplots()

        return draw(canvas)

    return _figure_image(fill)


def _figure_image(fill: Callable[[Figure], Axes]) -> str:
    """Do as `_image` does, for a plot that sizes and fills the figure itself."""
    figure, out = Figure(layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)), io.BytesIO()
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        fill(figure)
        figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _features_by_taus(record: Record) -> list[tuple[str, list[str]]]:
    """Group the selected features by the quantiles that select them, the most shared first."""
    selected = record.selected()
    groups: dict[tuple[int, ...], list[str]] = {}
    for j in describe.by_importance(record):
        if taus := tuple(np.flatnonzero(selected[:, j]).tolist()):
            groups.setdefault(taus, []).append(record.blueprint.features[j])

    def heading(taus: tuple[int, ...]) -> str:
        if len(taus) == len(selected):
            return "Shared by every quantile" if len(taus) > 1 else "Selected"
        return "Only at tau = " + ", ".join(f"{record.taus[t]:g}" for t in taus)

    return [(heading(taus), groups[taus]) for taus in sorted(groups, key=lambda t: (-len(t), t))]


def _slope_tests(record: Record) -> dict[str, Any]:
    """Return what the page shows of the tests of equal slopes, the least p-value first."""
    # A joint test needs more draws than one interval does.
    draws = 1000 if choose_method(record).name == "boot" else None
    tests = equal_slopes_dataset(record, None, None, draws, None).sortby("p_value")
    names, p_values = tests["feature"].to_numpy().tolist(), tests["p_value"].to_numpy()
    rows = zip(
        names, *(tests[k].to_numpy().tolist() for k in ("statistic", "df", "p_value")), strict=True
    )
    return {
        "method": tests.attrs["method"],
        "joint": float(tests["joint_p_value"]),
        "changing": [name for name, p in zip(names, p_values, strict=True) if p < 0.05],
        "table": TextTable(["effect", "F", "df", "p-value"], [list(row) for row in rows]),
    }


def _curve_images(record: Record, inference: Inference | None) -> list[tuple[str, str]]:
    """Return a caption and an image for each curve in the model, and for its fan of quantiles."""
    blueprint, coef, images = record.blueprint, record.coef(), []
    for at, (curve, span) in enumerate(zip(blueprint.curves, blueprint.spans, strict=True)):
        if isinstance(curve, Surface):
            values, levels = curve_dataset(record, at), curve.width // curve.df
            for t in by_curve.shown_taus(record, 3):
                draw = partial(_surface_panels, record, curve, values, t, levels)
                images.append(
                    (f"{curve.label} at {describe.tau_name(record.taus[t])}", _figure_image(draw))
                )
        elif curve.line is None or coef[:, span].any():
            values = curve_dataset(record, at, None, 0.95, inference)
            images.append((curve.label, _image(partial(by_curve.smooth, record, curve, values))))
            if not curve.takes_new_levels:
                fans = _attempt(partial(_fan_images, record, curve.variable)).value or []
                images += [(f"Fitted quantiles along {curve.variable}", fan) for fan in fans]
    return images


def _surface_panels(
    record: Record, curve: Surface, values: xr.Dataset, t: int, levels: int, figure: Figure
) -> Axes:
    """Draw on ``figure`` a panel for each of the ``levels`` of a surface, at the t-th tau."""
    return by_curve.surfaces(record, curve, values, [t], panels(levels, 2, figure))


def _fan_images(record: Record, variable: str) -> list[str]:
    """Return the fan of quantiles along a variable, for each level that has a curve of it."""
    plans = centiles.plan_fans(record, variable, None, None, one=False)
    return [_image(partial(centiles.fan, record, plan, True)) for plan in plans]


def _options_text(record: Record) -> str:
    """List the options that bear on this fit, defaults included, as a formula would give them."""
    options, shown = record.recipe.options, {}
    for field in fields(options):
        value = getattr(options, field.name)
        if value is not None and field.name not in ("n_jobs", "progress", "groups", "has_groups"):
            shown[field.name] = "(an array)" if hasattr(value, "shape") else write(value)
    unused = {
        "a": not options.a,
        "l1_ratio": options.penalty_kind.default_l1_ratio is None,
        "tau": not record.loss.fits_quantiles,
        "alpha": not options.path.rule.tests_features,
        "nlam": options.lam is not None,
        "folds": not options.path.rule.cross_validates,
        **dict.fromkeys(("select", "lam", "group"), not record.has_lambda),
    }
    return ", ".join(f"{name}={text}" for name, text in shown.items() if not unused.get(name))


def _section(name: str, record: Record, splits: xr.Dataset | int, draws: int) -> dict[str, Any]:
    """Gather everything the page says about the fit ``record``, under the heading ``name``.

    ``splits`` is a result of `Fit.partitions`, or the number of splits to run. ``draws`` is the
    number of refits for the lack-of-fit plot. A number that is 0 skips its part.
    """
    inferred = _attempt(lambda: infer(record, choose_method(record)))
    intervals = inference_dataset(record, inferred.value, 0.95) if inferred.value else None
    slopes = _attempt(partial(_slope_tests, record))
    held_out = Attempt(splits)
    if isinstance(splits, int):
        skipped = Attempt(reason="Not run, on request.")
        held_out = _attempt(partial(partitions_dataset, record, splits)) if splits else skipped
    qq = Attempt(reason="Not run, on request.")
    if draws:
        qq = _attempt(
            lambda: _image(partial(by_response.qq, record, lack_of_fit_dataset(record, draws)))
        )
    features = [record.blueprint.features[j] for j in by_feature.effects_of(record)]
    changing = slopes.value["changing"] if slopes.value else []
    # The effects that change with tau get their panels first.
    first = sorted(features, key=lambda feature: feature not in changing)[:_MOST_PANELS]
    penalized = record.has_lambda and bool(record.penalized.any())
    coefficients = describe.coefficient_table(record)
    most = _MOST_DENSE_ROWS if record.is_dense else len(coefficients.rows)
    section = {
        "name": name,
        "record": record,
        "penalized": penalized,
        "facts": describe.facts_of(record),
        "differences": [] if record.is_dense else _features_by_taus(record),
        "evidence": describe.evidence_notes(with_unconfirmed(record)),
        "curve_notes": describe.curve_notes(record),
        "slopes": slopes,
        "features": len(features),
        "panels": [
            (f, _image(partial(by_feature.effect, record, f, intervals), 3.2, 0.65))
            for f in (first if len(record.taus) > 1 else [])
        ],
        "coefficients": replace(coefficients, rows=coefficients.rows[:most]),
        "hidden": len(coefficients.rows[most:]),
        "inferred": inferred,
        "structure": describe.structure_table(record) if len(record.automatic) else None,
        "curves": _curve_images(record, inferred.value),
        "tuning": describe.tuning_table(record),
        "held": held_out,
        "qq": qq,
        "options": _options_text(record),
        "gap": float(np.nanmax(record.stats["gap"])),
        "backends": sorted({one for joined in record.best("backend") for one in joined.split("+")}),
    }
    if intervals is not None:
        section["intervals"] = describe.coefficient_table(record, intervals)
        section["interval_note"] = describe.interval_note(intervals)
    if held_out.value is not None:
        section["held_table"] = describe.held_out_table({name: held_out.value}, {name: record})
        section["held_note"] = describe.splits_note(held_out.value)
    if penalized:
        section["selection"] = _image(partial(by_feature.selection, record), scale=1)
        section["criterion"] = _image(partial(by_lambda.criterion, record))
        section["path"] = _image(partial(by_lambda.path, record, None))
        if held_out.value is not None and not record.is_dense:
            section["stability"] = _image(partial(by_feature.stability, record, held_out.value, 20))
    return section


def write_report(
    path: PathLike,
    title: str | None,
    fits: dict[str, Record],
    splits: dict[str, xr.Dataset] | int,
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
        For a comparison, each fit's result of `Fit.partitions`. Otherwise, how many splits to run.
    draws
        The number of refits for each lack-of-fit plot.
    notes
        Warnings to show in every section.
    """
    writable(path)
    draws = whole(0, limits.REPEATS)("draws", draws)
    sections = []
    for name, record in fits.items():
        with collecting_warnings() as caught:
            section = _section(
                name, record, splits if isinstance(splits, int) else splits[name], draws
            )
        raised = list(dict.fromkeys(caught))
        for message in raised:
            warn(message)
        sections.append({**section, "warnings": [*(notes or []), *record.notes, *raised]})
    first = next(iter(fits.values()))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # A table escapes its own cells, so the template must not escape it again.
    environment.filters["table"] = lambda table: Markup(table.html())
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        title=title or f"{describe.title_of(first.recipe)} of {first.blueprint.response}",
        sections=sections,
        comparison=None if isinstance(splits, int) else describe.held_out_table(splits, fits),
    )
    write_text(path, page)
