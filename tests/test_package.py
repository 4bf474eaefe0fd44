"""The package against its manual."""

import ast
import importlib
import re
from pathlib import Path

import numpy as np
import pytest

import jaxfusion as jf
from tests.pages import BLOCK, DOCS, outputs, run

PACKAGE = Path(jf.__file__).parent


def test_imports_run_one_way():
    table = (DOCS / "architecture.md").read_text("utf-8").split("## Layers")[1].split("##")[0]
    rows = [re.findall(r"`(\w+)`", cell) for cell in re.findall(r"^\|(.*?)\|", table, re.MULTILINE)]
    rank = {name: number for number, row in enumerate(rows) for name in row}
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if own[:2] != "__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxfusion"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(name == own or rank[name] < rank[own] for name in used), (path, used)


def test_the_reference_names_everything_public():
    page = (DOCS / "api.md").read_text("utf-8")
    modules = set(re.findall(r"`(jaxfusion(?:\.\w+)?)`", page))
    assert len(modules) > 5
    for module in modules:
        for name in importlib.import_module(module).__all__:
            assert re.search(rf"`{name}\b", page), f"{module}.{name}"


@pytest.mark.parametrize(
    "page",
    [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("tutorials/*.md"))],
    ids=lambda p: p.name,
)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_example_of_the_reference():
    page = run("api.md")
    np.testing.assert_allclose(page["part"].mean["u"], page["u"][:81], atol=0.2)


def test_the_example_of_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("files.md")
    assert [(a.name, a.period) for a in jf.load("flow.h5").axes] == [("y", None), ("z", 16)]


def test_the_page_of_pictures_shows_each():
    run("viewing.md")
    assert [len(block["pictures"]) for block in outputs("viewing.md")] == [1, 1, 1, 1]


def test_the_examples_of_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(BLOCK.search((DOCS / "lab-guide.md").read_text("utf-8"))[1], {})  # It writes the files.
    page = run("../README.md")
    assert page["result"].units["pressure"] == "Pa"
    assert 0 < np.median(page["error_bar"]) < page["pressure"].std(0).max()
    exact = jf.closed_form(page["cost"]).value
    np.testing.assert_allclose(page["solution"].value, exact, atol=1e-3)
    assert np.std(exact - page["u"]) < min(np.std(page[x] - page["u"]) for x in "ab")
    assert np.std(page["batch"].mean["u"][0] - page["flow"].values["u"]) < 0.03
