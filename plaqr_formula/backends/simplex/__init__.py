"""A warm-started simplex for the weighted lasso LP. See docs/simplex.md."""
