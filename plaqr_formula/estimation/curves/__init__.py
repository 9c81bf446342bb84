"""How flexible each curve is: the tuning of its penalty, and the test of a default spline."""
