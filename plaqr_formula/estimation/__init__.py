"""From a design to a fitted path: screening, the grid, LLA, criteria and cross-validation."""
