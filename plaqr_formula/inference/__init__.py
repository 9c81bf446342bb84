"""Standard errors, tests and prediction intervals, as functions of arrays and fits."""
