"""What users hold: a model, a fit and a comparison. Each hands its work to the stages below."""
