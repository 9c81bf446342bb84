"""Sparse, partially linear additive quantile regression from a formula.

The public interface is what this module exports, and ``plaqr_formula.sklearn``.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import datasets
    from .api.comparison import compare
    from .api.fit import Fit, load
    from .api.model import Model, fit
    from .api.tables import table
    from .display.plots.methods import plot_scan
    from .errors import PlaqrError, PlaqrWarning
    from .tables.join import join_expression
    from .tables.read import read_table

    __version__: str

# Each name is imported when it is first used, since SciPy, pandas and xarray take seconds.
_HOMES = {
    "Fit": "api.fit",
    "Model": "api.model",
    "PlaqrError": "errors",
    "PlaqrWarning": "errors",
    "compare": "api.comparison",
    "datasets": "datasets",
    "fit": "api.model",
    "join_expression": "tables.join",
    "load": "api.fit",
    "plot_scan": "display.plots.methods",
    "read_table": "tables.read",
    "table": "api.tables",
}

__all__ = [
    "Fit",
    "Model",
    "PlaqrError",
    "PlaqrWarning",
    "compare",
    "datasets",
    "fit",
    "join_expression",
    "load",
    "plot_scan",
    "read_table",
    "table",
]


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__")), "__version__"})


def _imported(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _import_module(f"{__name__}.{_HOMES[name]}")
    return globals().setdefault(name, home if name == _HOMES[name] else getattr(home, name))


if not TYPE_CHECKING:  # or else a type checker would accept any name
    __getattr__ = _imported
