"""Credible sets: the distinct signals at a quantile, and which candidates may carry each."""
