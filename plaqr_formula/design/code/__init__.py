"""The code in a formula's terms: reading it, running it, and turning its values into columns."""
