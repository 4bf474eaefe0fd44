"""Puts what a page's Python blocks print and draw under them, as the tests' run left it."""

import fnmatch
import re

from sphinx.application import Sphinx

from tests import pages


def _insert(app: Sphinx, name: str, source: list[str]) -> None:
    if not any(fnmatch.fnmatch(name, pattern) for pattern in app.config.shown_outputs):
        return
    outputs, folder = iter(pages.outputs(f"{name}.md")), pages.OUTPUTS.relative_to(pages.DOCS)

    def with_output(block: re.Match[str]) -> str:
        output, parts = next(outputs), [block[0]]
        if output["text"]:
            parts.append(f"````{{code-block}} text\n:class: output\n\n{output['text']}\n````")
        for picture in output["pictures"]:
            parts.append(f"![What the code above draws](/{folder.as_posix()}/{picture})")
        return "\n\n".join(parts)

    source[0] = pages.BLOCK.sub(with_output, source[0])


def setup(app: Sphinx) -> None:
    app.add_config_value("shown_outputs", [], "env")
    app.connect("source-read", _insert)
