"""One self-contained HTML page on a fit, or on several."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Callable
from dataclasses import dataclass, fields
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
from ..errors import PlaqrError, collecting_warnings, warn
from ..estimation.record import Record
from ..files import PathLike, writable, write_text
from ..formula.literals import whole, write
from ..inference.method import choose_method
from ..inference.refit import Inference, infer
from ..results.analyses import (
    equal_slopes_dataset,
    inference_dataset,
    lack_of_fit_dataset,
    partitions_dataset,
)
from ..results.smooths import curve_dataset
from . import describe
from .plots import by_feature, by_lambda, by_response
from .plots.style import Canvas
from .text_table import TextTable

T = TypeVar("T")

_MOST_PANELS = 12
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False}
_DRAWING = threading.Lock()  # matplotlib's settings belong to the whole process


@dataclass(frozen=True)
class Outcome:
    """A part of the page, or the reason that this fit cannot have it."""

    value: Any = None
    reason: str = ""


def _attempt(compute: Callable[[], T]) -> Outcome:
    try:
        return Outcome(compute())
    except PlaqrError as error:
        return Outcome(reason=str(error))


def _image(draw: Callable[[Canvas], Axes], width: float = 5.4, scale: float = 0.9) -> str:
    """Return a plot as a data URI. In an img element an SVG can run no script."""
    figure = Figure(layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06))

    def canvas(height: float) -> Axes:
        figure.set_size_inches(width, height * scale)
        return figure.subplots()

    out = io.BytesIO()
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        draw(canvas)
        figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _differences(fitted: Record) -> list[tuple[str, list[str]]]:
    """Group the selected features by the quantiles that select them, the most shared first."""
    selected = fitted.selected()
    groups: dict[tuple[int, ...], list[str]] = {}
    for j in describe.by_importance(fitted):
        if taus := tuple(np.flatnonzero(selected[:, j]).tolist()):
            groups.setdefault(taus, []).append(fitted.blueprint.features[j])

    def heading(taus: tuple[int, ...]) -> str:
        if len(taus) == len(selected):
            return "Shared by every quantile" if len(taus) > 1 else "Selected"
        return "Only at tau = " + ", ".join(f"{fitted.taus[t]:g}" for t in taus)

    return [(heading(taus), groups[taus]) for taus in sorted(groups, key=lambda t: (-len(t), t))]


def _slopes(fitted: Record) -> dict[str, Any]:
    # A joint test needs more draws than one interval does.
    draws = 1000 if choose_method(fitted).name == "boot" else None
    tests = equal_slopes_dataset(fitted, None, None, draws, None).sortby("p_value")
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


def _curves(fitted: Record, inference: Inference | None) -> list[tuple[str, str]]:
    blueprint, coef, images = fitted.blueprint, fitted.coef(), []
    for at, (curve, span) in enumerate(zip(blueprint.curves, blueprint.spans, strict=True)):
        if not curve.penalized or coef[:, span].any():
            values = curve_dataset(fitted, at, None, 0.95, inference)
            images.append((curve.label, _image(partial(by_response.smooth, fitted, curve, values))))
            fan = _attempt(partial(_image, partial(by_response.fan, fitted, curve.variable, True)))
            images += [(f"Fitted quantiles along {curve.variable}", fan.value)] * bool(fan.value)
    return images


def _options(fitted: Record) -> str:
    options, shown = fitted.recipe.options, {}
    for field in fields(options):
        value = getattr(options, field.name)
        if value is not None and field.name not in ("n_jobs", "progress"):
            shown[field.name] = "(an array)" if hasattr(value, "shape") else write(value)
    unused = {"a": not options.a, "l1_ratio": options.penalty != "enet", "tau": options.squared}
    unused |= {"nlam": options.lam is not None, "folds": not options.cross_validated}
    unused |= dict.fromkeys(("select", "lam", "group"), options.penalty == "none")
    return ", ".join(f"{name}={text}" for name, text in shown.items() if not unused.get(name))


def _section(name: str, fitted: Record, splits: xr.Dataset | int, draws: int) -> dict[str, Any]:
    """Gather everything the page says about one fit."""
    inferred = _attempt(lambda: infer(fitted, choose_method(fitted)))
    intervals = inference_dataset(fitted, inferred.value, 0.95) if inferred.value else None
    slopes = _attempt(partial(_slopes, fitted))
    held = Outcome(splits)
    if isinstance(splits, int):
        skipped = Outcome(reason="Not run, on request.")
        held = _attempt(partial(partitions_dataset, fitted, splits)) if splits else skipped
    qq = Outcome(reason="Not run, on request.")
    if draws:
        qq = _attempt(
            lambda: _image(partial(by_response.qq, fitted, lack_of_fit_dataset(fitted, draws)))
        )
    features = [fitted.blueprint.features[j] for j in by_feature.effects_of(fitted)]
    changing = slopes.value["changing"] if slopes.value else []
    panels = sorted(features, key=lambda feature: feature not in changing)[:_MOST_PANELS]
    penalized = fitted.recipe.options.penalty != "none" and bool(fitted.penalized.any())
    section = {
        "name": name,
        "fitted": fitted,
        "penalized": penalized,
        "facts": describe.facts_of(fitted),
        "differences": _differences(fitted),
        "slopes": slopes,
        "features": len(features),
        "panels": [
            (f, _image(partial(by_feature.effect, fitted, f, intervals), 3.2, 0.65))
            for f in (panels if len(fitted.taus) > 1 else [])
        ],
        "coefficients": describe.coefficient_table(fitted),
        "inferred": inferred,
        "structure": describe.structure_table(fitted) if len(fitted.automatic) else None,
        "curves": _curves(fitted, inferred.value),
        "tuning": describe.tuning_table(fitted),
        "held": held,
        "qq": qq,
        "options": _options(fitted),
        "gap": float(np.nanmax(fitted.stats["gap"])),
        "backends": sorted({b for cell in fitted.best("backend") for b in cell.split("+")}),
    }
    if intervals is not None:
        section["intervals"] = describe.coefficient_table(fitted, intervals)
        section["interval_note"] = describe.interval_note(intervals)
    if held.value is not None:
        section["held_table"] = describe.held_out_table({name: held.value}, {name: fitted})
        section["held_note"] = describe.splits_note(held.value)
    if penalized:
        section["selection"] = _image(partial(by_feature.selection, fitted), scale=1)
        section["criterion"] = _image(partial(by_lambda.criterion, fitted))
        section["path"] = _image(partial(by_lambda.path, fitted, None))
        if held.value is not None:
            section["stability"] = _image(partial(by_feature.stability, fitted, held.value, 20))
    return section


def write_report(
    path: PathLike,
    title: str | None,
    fits: dict[str, Record],
    splits: dict[str, xr.Dataset] | int,
    draws: int,
    notes: list[str] | None = None,
) -> None:
    """Write the page. ``splits`` is a comparison's results, or how many splits to run."""
    writable(path)
    draws = whole(0, limits.REPEATS)("draws", draws)
    sections = []
    for name, fitted in fits.items():
        with collecting_warnings() as caught:
            section = _section(
                name, fitted, splits if isinstance(splits, int) else splits[name], draws
            )
        raised = list(dict.fromkeys(caught))
        for message in raised:
            warn(message)
        sections.append({**section, "warnings": [*(notes or []), *fitted.notes, *raised]})
    first = next(iter(fits.values()))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["table"] = lambda table: Markup(table.html())  # it escapes its own cells
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        title=title or f"{describe.title_of(first.recipe)} of {first.blueprint.response}",
        sections=sections,
        comparison=None if isinstance(splits, int) else describe.held_out_table(splits, fits),
    )
    write_text(path, page)
