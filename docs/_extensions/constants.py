"""Gives a constant that a module only imports the docstring from where it is defined."""

import sys

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer


def _describe(
    _app: Sphinx, kind: str, path: str, value: object, _options: object, lines: list[str]
):
    if kind != "data":
        return
    name, lines[:] = path.rpartition(".")[2], []
    for home, module in list(sys.modules.items()):
        if home.startswith("jaxfusion.") and vars(module).get(name) is value:
            lines[:] = ModuleAnalyzer.for_module(home).find_attr_docs().get(("", name), lines)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _describe, priority=300)
