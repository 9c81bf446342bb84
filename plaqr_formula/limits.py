"""Sizes past which a request is refused before any memory is spent on it."""

from .errors import PlaqrError

FORMULA_LENGTH = 200_000  # characters
NESTING = 40  # brackets within brackets
TERMS = 10_000  # after interactions are expanded; a glob's numeric columns do not count
LEVELS = 200_000  # the columns of all terms together; plain columns in lin() do not count
SPLINE_DF = 500
SPLINE_DEGREE = 10
LAMBDAS = 10_000
TAUS = 1_000
DESIGN_CELLS = 1_000_000_000  # rows times columns, of what is held as a dense block of floats
PATH_CELLS = 1_000_000_000  # the coefficients of a whole path, as a dense array
SAVED_BYTES = 8 * 2**30  # of one matrix that is saved with a fit
REPEATS = 1_000_000  # folds, draws or partitions


def check_cells(rows: int, columns: int) -> None:
    """Refuse a dense block of the design that is too large, before it is allocated."""
    if rows * columns > DESIGN_CELLS:
        raise PlaqrError(
            f"The design would have {rows:,} rows x {columns:,} columns; the limit is "
            f"{DESIGN_CELLS:,} cells held as floats. Use fewer columns, levels or interactions, or "
            "give many columns as one matrix in lin()."
        )


def check_levels(columns: int) -> None:
    """Refuse terms that would make too many columns, even as a sparse matrix."""
    if columns > LEVELS:
        raise PlaqrError(
            f"The terms would make {columns:,} columns; the limit is {LEVELS:,}. Use fewer levels "
            "or interactions, or give them as one sparse matrix in lin()."
        )
