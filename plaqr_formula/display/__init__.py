"""Summaries, tables, plots and the report. matplotlib and Jinja2 load only when used."""
