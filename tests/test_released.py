"""What has been released keeps working. `released.txt` lists it, and lines are only ever added.

A line is a name, a call with its parameters ("=" marks a default), or a command with its flags.
"""

import functools
import inspect
import re
from pathlib import Path

import pytest

import jaxfusion.plots
from jaxfusion.cli import main

LINES = (Path(__file__).parent / "released.txt").read_text("utf-8").splitlines()
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("jaxfusion ")]
CALLS = [line for line in LINES if line.startswith("jaxfusion.")]


def faults(function, released):
    """How the calls that the `released` parameters allowed would now fail, or change meaning."""
    now = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    by_name, kinds = {p.name: p for p in now}, {p.kind.name for p in now}
    positional = [p.name for p in now if p.kind is p.POSITIONAL_OR_KEYWORD]
    by_keyword, required = False, set()
    for place, word in enumerate(released):
        name = word.strip("*=")
        if word.startswith("*"):
            by_keyword = True
            if name and ("VAR_KEYWORD" if word.startswith("**") else "VAR_POSITIONAL") not in kinds:
                yield f"{word} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        elif not by_keyword and positional[place : place + 1] != [name]:
            yield f"{name} has moved"
        elif not word.endswith("="):
            required.add(name)
    for p in now:
        if p.default is p.empty and "VAR" not in p.kind.name and p.name not in required:
            yield f"{p.name} is now required"


def test_every_name_and_keyword():
    for line in CALLS:
        path, _, parameters = line.partition("(")
        found = functools.reduce(getattr, path.split(".")[1:], jaxfusion)
        if parameters:
            assert list(faults(found, re.findall(r"[*\w=]+", parameters))) == [], line


def test_a_break_would_be_caught():
    found = faults(lambda b, a, c, *, e: None, ["a", "b", "c=", "*", "d="])
    assert {"a has moved", "d is gone", "c is now required", "e is now required"} <= set(found)


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0])
def test_every_command_and_flag(words, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([words[0], "--help"])
    assert set(words[1:]) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
