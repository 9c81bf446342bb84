"""Terms and data to matrices through formulaic, and the same again on new data."""
