"""Plots as data URIs, for a page that links to nothing."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Callable
from functools import partial

import matplotlib
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ..design.curves import Surface
from ..errors import PlaqrError
from ..estimation.record import Record
from ..inference.refit import Inference
from ..results.smooths import curve_dataset, curves_in_use
from . import describe
from .plots import by_curve, centiles
from .plots.style import Canvas, panels

# Text stays text in the SVG, and the fixed salt gives its elements the same ids on every run.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False}
# matplotlib's settings belong to the whole process, so only one thread draws at a time.
_DRAWING = threading.Lock()


def image(draw: Callable[[Canvas], Axes], width: float = 5.4, scale: float = 0.9) -> str:
    """Return the plot that ``draw`` makes as a data URI. In an img element an SVG runs no script.

    ``width`` is in inches, and ``scale`` multiplies the height that the plot asks for.
    """

    def fill(figure: Figure) -> Axes:
        def canvas(height: float) -> Axes:
            figure.set_size_inches(width, height * scale)
            return figure.subplots()

        return draw(canvas)

    return figure_image(fill)


def figure_image(fill: Callable[[Figure], Axes]) -> str:
    """Do as `image` does, for a plot that sizes and fills the figure itself."""
    figure, out = Figure(layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)), io.BytesIO()
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        fill(figure)
        figure.set_dpi(150)  # of the parts that are images
        # savefig would draw it all twice, the first time only to lay it out.
        FigureCanvasSVG(figure).print_svg(out, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def curve_images(record: Record, inference: Inference | None) -> list[tuple[str, str]]:
    """Return a caption and an image for each curve in the model, and for its fan of quantiles."""
    images = []
    fitted = "Fitted quantiles" if record.loss.fits_quantiles else "The fitted mean"
    for at, curve in curves_in_use(record).items():
        if isinstance(curve, Surface):
            values, levels = curve_dataset(record, at), curve.width // curve.df
            for t in by_curve.shown_taus(record, 3):
                draw = partial(_surface_panels, record, curve, values, t, levels)
                caption = f"{curve.label} at {describe.tau_name(record.taus[t])}"
                images.append((caption, figure_image(draw)))
        else:
            values = curve_dataset(record, at, None, 0.95, inference)
            images.append((curve.label, image(partial(by_curve.smooth, record, curve, values))))
            if not curve.takes_new_levels:
                fans = _fan_images(record, curve.variable)
                images += [(f"{fitted} along {curve.variable}", fan) for fan in fans]
    return images


def _surface_panels(
    record: Record, curve: Surface, values: xr.Dataset, t: int, levels: int, figure: Figure
) -> Axes:
    """Draw on ``figure`` a panel for each of the ``levels`` of a surface, at the t-th tau."""
    return by_curve.surfaces(record, curve, values, [t], panels(levels, 2, figure))


def _fan_images(record: Record, variable: str) -> list[str]:
    """Return the fan of quantiles along a variable, for each level that has a curve of it."""
    try:
        plans = centiles.plan_fans(record, variable, None, None, one=False)
        return [image(partial(centiles.fan, record, plan, centiles.Look())) for plan in plans]
    except PlaqrError:  # the variable is no plain column, or the fit lacks its data
        return []
