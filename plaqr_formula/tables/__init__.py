"""Data in every accepted form, brought to one. This stage knows no formula."""
