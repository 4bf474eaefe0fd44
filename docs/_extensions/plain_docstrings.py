"""Lets docstrings be plain text, which reads well in `help()`, and not reStructuredText."""

import re
import textwrap

from sphinx.application import Sphinx

_MARKUP = re.compile(r"(`[^`]*`)|([*|]|_\b)")
_SECTION = re.compile(r"[A-Z][a-z]+( [A-Za-z]+)?:\n +\S")


def _escape(_app: Sphinx, _kind: str, _name: str, _obj: object, _options: object, lines: list[str]):
    """Keep a shape such as (time, *space) or a norm such as |x| as text, and an equation as set."""
    paragraphs, in_section = [], False
    for paragraph in "\n".join(lines).split("\n\n"):
        indented = paragraph.startswith(" ")
        in_section = bool(_SECTION.match(paragraph)) or (in_section and indented)
        if ">>> " in paragraph:
            paragraphs.append(paragraph)
        elif indented and not in_section:
            paragraphs.append("::\n\n" + textwrap.indent(paragraph, " "))
        else:
            escaped = _MARKUP.sub(lambda found: found[1] or "\\" + found[2], paragraph)
            # Napoleon itself escapes the stars of an entry for *args or **options.
            paragraphs.append(re.sub(r"^( +)((\\\*)+)(?=\w+:)", _bare, escaped, flags=re.MULTILINE))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _bare(found: re.Match[str]) -> str:
    return found[0].replace("\\", "")


def _skip(_app: Sphinx, _kind: str, _name: str, value: object, *_: object) -> bool | None:
    """Leave out the fields of a named tuple, which its own docstring describes."""
    return (getattr(value, "__doc__", None) or "").startswith("Alias for field") or None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-docstring", _escape, priority=400)  # Napoleon's is 500.
