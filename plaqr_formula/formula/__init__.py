"""Text to terms and validated options. This stage sees no data."""
