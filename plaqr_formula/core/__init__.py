"""The mathematics of a fit, on arrays alone: losses, columns, problems, penalties and rules."""
