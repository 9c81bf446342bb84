"""Checks that repeat the whole procedure, as in section 5 of the paper."""
