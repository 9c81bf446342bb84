"""Settings for the manual, which ``sphinx-build -W docs build/manual`` builds."""

from importlib.metadata import version as installed

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

project, release = "plaqr_formula", installed("plaqr_formula")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"{project} {release}"
myst_heading_anchors = 3
smartquotes = False  # it would turn the two dashes of a flag into one

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar = True
default_role = "py:obj"

lexers["output"] = TextLexer()  # the tests compare such a block with what the code above it prints
