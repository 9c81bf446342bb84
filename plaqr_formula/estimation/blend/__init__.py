"""``penalty=blend``: an average of shrunken fits, with each quantile placed by held-out rows."""
