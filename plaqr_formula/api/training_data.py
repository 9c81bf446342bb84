"""The data to which a recipe is to be fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import PlaqrError
from ..formula.recipe import Recipe
from ..tables.convert import as_table
from ..tables.plink import is_fileset
from ..tables.relationships import Relationships
from ..tables.row_order import warn_if_renumbered
from ..tables.table import Table


def with_data(recipe: Recipe, data: Any) -> tuple[Recipe, Table]:
    """Return the data as a table, and a recipe that holds its own copy of any kinship matrix."""
    table = table_for(recipe, data)
    if not isinstance(given := recipe.options.kinship, bool):
        recipe = replace(recipe, given={**recipe.given, "kinship": Relationships.of(given, table)})
    return recipe, table


def table_for(recipe: Recipe, data: Any) -> Table:
    """Return any accepted kind of data as a table. One text in lin() must name genotypes."""
    for name in (piece.span.text for lin in recipe.formula.penalized for piece in lin.pieces):
        value = data[name] if isinstance(data, Mapping) and name in data else None
        if isinstance(value, str) and not is_fileset(value):
            raise PlaqrError(
                f"{name!r} is the text {value!r}, which names no PLINK files. Give the prefix of "
                "a .bed file, or the values: read_table() reads other files."
            )
    table = as_table(data, recipe.hints)
    for name, values in recipe.arrays.items():
        if isinstance(values, pd.Series):
            warn_if_renumbered(values.index, table.frame.index, name)
    return table
