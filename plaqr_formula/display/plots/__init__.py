"""Plots. Only ``methods`` may be imported early, since the other modules import matplotlib."""
