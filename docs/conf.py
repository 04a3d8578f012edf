"""Sphinx's settings. Neither the build nor the site uses the network."""

import re

import mslt_xr

project = "mslt_xr"
author = copyright = "The mslt_xr developers"
release = mslt_xr.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
default_role = "py:obj"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mslt_xr {release}"
html_static_path = ["_static"]
html_show_search_summary = False  # A browser cannot read the excerpts from local files.
html_domain_indices = False

# Browsers draw MathML themselves, so KaTeX needs none of its own style sheet and fonts,
# which it would fetch.
katex_options = 'output: "mathml"'
katex_css_path = "manual.css"


def link_names(app, page, source):
    """Link the names in api.md to their docstrings, and leave the file itself plain Markdown."""
    if page == "api":
        names = "|".join(mslt_xr.__all__)
        source[0] = re.sub(rf"`({names})`", r"{py:obj}`~mslt_xr.\1`", source[0])


def setup(app):
    app.connect("source-read", link_names)
