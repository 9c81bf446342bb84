"""The CVXPY backend. Nothing imports it until a problem needs it."""
