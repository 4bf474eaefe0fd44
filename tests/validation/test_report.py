"""The report of `validate`, and the numbers behind its pictures."""

import base64
import dataclasses
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.methods import TimeSpline
from jaxfusion.validation.report.sensors import channels
from jaxfusion.validation.report.wire import HeldOutWire
from jaxfusion.validation.trial import Trial
from tests.flows import gaussian_flow, probes_at

MARKUP = '<b onclick="x">$a_$ & </li>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


def run(seed):
    measured = probes_at(gaussian_flow((961, 60), (8, 5), seed=seed), range(3, 60, 10), 12)
    names = [f"{MARKUP}{number}" for number in range(6)]
    return dataclasses.replace(measured, probe_names=names, units={"u": MARKUP, "t": MARKUP})


def test_the_command_writes_one_page_of_evidence_in_which_text_is_text(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    first, second = run(0), run(1)
    second.probes["u"][300:340, 2] = np.nan
    jf.save(first, "one.h5")
    jf.save(second, "two&.h5")
    flags = "--method kriging --homogeneous z --json --report report.html"
    assert not main(["validate", "one.h5", "two&.h5", *flags.split()])
    (found,) = json.loads(capsys.readouterr().out).values()
    assert found["caveats"] == [] and 0.9 < found["coverage"] < 0.99

    page = Page(tmp_path / "report.html")
    for words in f"{found['nrmse']:.3f}", f"{found['coverage']:.1%}", "two&.h5: ", f"{MARKUP}2":
        assert words in page.text
    assert not {"b", "script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 7
    for source in sources:
        picture = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert imread(io.BytesIO(picture))[..., :3].std() > 0.03


def test_a_volume_with_no_sensor_and_no_error_bar_says_what_it_lacks(tmp_path):
    measured = jf.subsample(gaussian_flow((33, 4, 5, 6), (6, 2, 2, 2)), 1, 2, probed=[])
    jf.validate(measured, "time", report=tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    for words in "no sensor", "no error bar", "No wire could be held out", "Cleaning was not run":
        assert words in text


@pytest.mark.parametrize(
    ("name", "message"), [("old.html", "exists"), ("r.pdf", "in .html"), ("no/r.html", "folder")]
)
def test_a_report_that_cannot_be_written_is_refused_before_the_work(tmp_path, name, message):
    (tmp_path / "old.html").touch()
    with pytest.raises(jf.InputError, match=message):
        jf.validate(None, report=tmp_path / name)


def test_a_spline_in_time_resolves_a_wire_below_half_the_snapshot_rate_and_not_above():
    t, x = np.arange(1601.0), np.arange(5.0)
    waves = np.sin(2 * np.pi * t / 50) + np.sin(2 * np.pi * t / 6.25)
    flow = jf.Field({"u": np.outer(waves, 1 + x)}, t, {"x": x})
    wire = HeldOutWire.of(Trial.of(probes_at(flow, [1, 3], 10), (), None, False), TimeSpline())
    frequencies, (measured, _, error) = wire.spectra()
    assert wire.probe == 1
    assert np.interp([1 / 50, 1 / 6.25], frequencies, 1 - error / measured) == pytest.approx(
        [1, 0], abs=0.05
    )


def test_a_channels_drift_and_spectrum_are_those_that_it_was_given():
    t = np.arange(8192) / 100
    values = np.stack([np.sin(2 * np.pi * 12.5 * t) + 0.01 * t, np.nan * t], 1)
    measured = jf.Measurements(signals={"p": values}, signal_times=t)
    one, other = channels([measured, measured], "signal", "p")
    assert one.frequencies[one.density.argmax()] == pytest.approx(12.5)
    assert one.rms == pytest.approx(0.5**0.5, rel=0.01)
    np.testing.assert_allclose(one.means, 0.01 * one.times, atol=1e-3)
    np.testing.assert_allclose(other.times, one.times + t[-1])
