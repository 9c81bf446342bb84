"""Sizes past which a request is refused before any memory is spent on it."""

FORMULA_LENGTH = 200_000  # characters
NESTING = 40  # brackets within brackets
TERMS = 10_000  # after interactions are expanded; a glob's numeric columns do not count
SPLINE_DF = 500
SPLINE_DEGREE = 10
LAMBDAS = 10_000
TAUS = 1_000
DESIGN_CELLS = 1_000_000_000  # rows times columns
PATH_CELLS = 1_000_000_000  # the coefficients of a whole path, as a dense array
REPEATS = 1_000_000  # folds, draws or partitions
