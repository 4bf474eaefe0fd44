"""The site. `sphinx-build -W docs docs/_build/html` builds it, and needs no network."""

import sys
from importlib import metadata
from pathlib import Path

import numpy.typing
from sphinx.util import logging

sys.path[:0] = [str(Path(__file__).parents[1]), str(Path(__file__).parent / "_extensions")]

# Sphinx would spell this alias out at each parameter, as three lines of NumPy's private types.
numpy.typing.ArrayLike = type("ArrayLike", (), {"__module__": "builtins"})

project = "jaxfusion"
release = metadata.version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "constants",
    "plain_docstrings",
    "shown_outputs",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
highlight_language = "text"
smartquotes = False  # Quotes in docstrings are those of Python strings.

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
shown_outputs = ["tutorials/*", "covariances", "method", "realisations", "reusing", "viewing"]

default_role = "code"
autosummary_ignore_module_all = False
autosummary_imported_members = True  # The package's own names are imported lazily.
autodoc_inherit_docstrings = False
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    "special-members": "__call__",
}
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
add_module_names = False
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
html_show_copyright = False


def _check_the_reference(_app, env):
    import jaxfusion

    for name in jaxfusion.__all__:
        if f"jaxfusion.{name}" not in env.get_domain("py").objects:
            logging.getLogger(__name__).warning("the reference lacks jaxfusion.%s", name)


def setup(app):
    app.connect("env-check-consistency", _check_the_reference)
