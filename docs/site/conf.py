"""Sphinx's settings. ``make docs`` runs it on the pages that ``gather.py`` has laid out."""

import tracemesh

project, release, copyright = "tracemesh", tracemesh.__version__, "the tracemesh developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # so that reading the site needs no network either
]
exclude_patterns = ["README.md"]  # index.rst takes it in
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument may be
napoleon_use_ivar = True
html_theme, html_title = "furo", f"tracemesh {release}"
html_static_path, html_css_files = ["wide.css"], ["wide.css"]
html_show_sourcelink = html_copy_source = False
