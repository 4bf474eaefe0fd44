"""Running the Python blocks of a page of the manual.

A run keeps what each block prints and draws. The site shows that under the block, and runs the page
itself only if the page or the package has changed since.
"""

import ast
import contextlib
import hashlib
import io
import json
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
OUTPUTS = DOCS / "_build" / "outputs"
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)

plt.switch_backend("agg")


def run(page):
    """Run a page's blocks in order, and return the names that they define."""
    names, shown, record = {"__name__": "tutorial"}, [], _record(page)
    record.parent.mkdir(parents=True, exist_ok=True)
    for number, block in enumerate(_blocks(page)):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            figures = _execute(block, page, names)
        pictures = [f"{record.stem}-{number}-{k}.png" for k in range(len(figures))]
        for figure, picture in zip(figures, pictures, strict=True):
            figure.savefig(OUTPUTS / picture, dpi=110, bbox_inches="tight")
        shown.append({"text": printed.getvalue(), "pictures": pictures})
    record.write_text(json.dumps({"key": _key(page), "blocks": shown}))
    return names


def outputs(page):
    """For each block, the "text" that it prints and its "pictures", which are in `OUTPUTS`."""
    record = _record(page)
    if not record.exists() or json.loads(record.read_text())["key"] != _key(page):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
    return json.loads(record.read_text())["blocks"]


def _execute(block, page, names):
    """Return pyplot's figures, and the value of a last expression if that is a figure."""
    code, value = ast.parse(block, page), None
    last = code.body.pop() if code.body and isinstance(code.body[-1], ast.Expr) else None
    exec(compile(code, page, "exec"), names)
    if last:
        value = eval(compile(ast.Expression(last.value), page, "eval"), names)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return [*figures, value] if isinstance(value, Figure) and value not in figures else figures


def _blocks(page):
    return BLOCK.findall((DOCS / page).read_text("utf-8"))


def _record(page):
    return OUTPUTS / (re.sub(r"\W", "_", str(page)) + ".json")


def _key(page):
    package = b"".join(map(Path.read_bytes, sorted(DOCS.parent.glob("jaxfusion/**/*.py"))))
    return hashlib.sha256(repr(_blocks(page)).encode() + package).hexdigest()
