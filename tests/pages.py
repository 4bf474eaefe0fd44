"""Running the Python blocks of a page of the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def run(page):
    names = {"__name__": "tutorial"}
    for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        exec(compile(block, page, "exec"), names)
    return names
