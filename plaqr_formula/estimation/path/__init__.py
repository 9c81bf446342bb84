"""The path of fits over lambda: its grid, the walk down it, and the choice of one fit."""
