"""Sparse, partially linear additive quantile regression from a formula.

The public interface is what this module exports, and ``plaqr_formula.sklearn``.
"""

from importlib.metadata import version as _version

from . import datasets
from .api.comparison import compare
from .api.fit import Fit, load
from .api.model import Model, fit
from .api.tables import table
from .display.plots.methods import plot_scan
from .errors import PlaqrError, PlaqrWarning
from .tables.join import join_expression
from .tables.read import read_table

__version__ = _version("plaqr_formula")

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
