"""Sparse, partially linear additive quantile regression from a formula.

The public interface is what this module exports, and ``plaqr_formula.sklearn``.
"""

from importlib.metadata import version as _version

from . import datasets
from .analysis import Fit, load
from .comparison import compare
from .errors import PlaqrError, PlaqrWarning
from .model import Model, fit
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
    "read_table",
]
