"""Rank-score tests of candidate columns, and the selection that rests on them."""
