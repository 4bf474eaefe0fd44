"""The clock is the test's own, and so are the moments at which the line is drawn."""

import sys
import types

import pytest

from jaxfusion._support import progress


@pytest.fixture
def wait(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 1e6)

    def wait(seconds):
        for _ in range(seconds):
            clock.now += 1
            progress._DISPLAY.get()._draw()

    return wait


def test_a_terminal_counts_down_within_a_step_and_ignores_the_compiling(wait, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.showing_progress():
        for seconds in progress.tracked([30, 5, 5, 5], 4, "learning"):
            wait(seconds)
    shown = capsys.readouterr().err
    assert "2/4, 00:36 so far, 00:09 left" in shown and "2/4, 00:37 so far, 00:08 left" in shown
    assert "\n" not in shown and shown.endswith(" \r")


def test_a_log_gets_a_few_plain_lines(wait, capsys):
    with progress.showing_progress(), progress.stage("cleaning"):
        for _ in progress.tracked(range(600), 600):
            wait(1)
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert lines[0] == "jaxfusion: cleaning" and len(lines) == 7
    assert lines[-1] == "jaxfusion: cleaning: 319/600, 05:20 so far, 04:40 left"


def test_it_is_silent_unless_asked_for(capsys):
    with progress.showing_progress(), progress.showing_progress(False):
        progress.say("hidden")
        assert list(progress.tracked("ab", 2, "hidden")) == ["a", "b"]
    assert capsys.readouterr().err == ""


def test_a_log_does_not_list_the_parts_of_a_task(capsys):
    with progress.showing_progress():
        with progress.stage("fitting the model"), progress.stage("calibrating"):
            list(progress.tracked("ab", 2, "learning"))
        list(progress.tracked("ab", 2, "fusing the record"))
    assert capsys.readouterr().err == "jaxfusion: fitting the model\njaxfusion: fusing the record\n"
