"""What a figure for a paper needs: limits, contours, bodies, slices, bands and PDF."""

import dataclasses
import json

import numpy as np
import pytest
import scipy.signal

import jaxfusion as jf
from jaxfusion import plots
from jaxfusion.cli import main
from jaxfusion.data.fields import Labels
from jaxfusion.plots.densities import in_time

Z, Y, X = np.arange(3.0), np.arange(8.0), np.arange(12.0)
z, y, x = np.meshgrid(Z, Y, X, indexing="ij")
BODY = (abs(x - 4.5) < 1) & (abs(y - 3) < 1.5)
VELOCITY = {"u": -y * (1 + z), "v": x * (1 + z), "w": 0 * x, "heat": x - 5}
VOLUME = jf.Field(
    {name: np.where(BODY, np.nan, values)[None] for name, values in VELOCITY.items()},
    [0],
    {"z": Z, "y": Y, "x": X},
)


def vertices(collection):
    return np.vstack([path.vertices for path in collection.get_paths()])


def test_one_panel_has_its_slice_its_limits_its_body_and_its_contours():
    look = {"limits": (-7, 7), "contours": "heat", "section": {"z": 2}, "length": {"D": 2}}
    figure = plots.plot_flow(VOLUME, variable="vorticity", **look)
    panel, _ = figure.axes
    mesh, _, outline, _, lines = panel.collections
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), np.where(BODY[0], np.nan, 6))
    assert mesh.get_clim() == (-7, 7)
    assert (panel.get_xlabel(), panel.get_xlim()) == ("x / D", (-0.25, 5.75))
    assert "z / D = 1" in figure.get_suptitle()
    corners = [reduce(vertices(outline), 0) for reduce in (np.min, np.max)]
    np.testing.assert_allclose(corners, [[1.75, 0.75], [2.75, 2.25]], atol=1e-3)
    drawn = [(at, path) for at, path in zip(lines.levels, lines.get_paths(), strict=True) if path]
    assert len(drawn) > 4
    for level, path in drawn:
        np.testing.assert_allclose(2 * path.vertices[:, 0] - 5, level)


def test_the_command_writes_a_pdf_with_real_fonts_and_names_bad_choices(tmp_path, capsys):
    jf.save(VOLUME, source := tmp_path / "volume.h5")
    flags = "--variable q --limits -2 9 --contours u --slice y=1 --length D=2"
    assert main(["plot", str(source), str(tmp_path / "a.pdf"), *flags.split()]) == 0
    written = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in written and b"/Type3" not in written
    for flags, message in {
        "--variable p": "there is no variable 'p'",
        "--limits 2 1": "the colour limits",
        "--slice z=9": "along 'z', from 0 to 2",
        "--slice r=1": "no space axis 'r'",
        "--length D=0": "the length is",
        "--spectra --limits 0 1": "--limits is for",
    }.items():
        assert main(["plot", str(source), str(tmp_path / "b.pdf"), *flags.split()]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("copies", [1, 8], ids=["independent places", "correlated places"])
@pytest.mark.parametrize("places", [1, 6])
def test_the_band_of_a_spectrum_holds_the_true_density(places, copies):
    random, inside = np.random.default_rng(0), []
    for _ in range(10):
        series = scipy.signal.lfilter([1], [1, -0.5], random.normal(size=(1024, places)), axis=0)
        frequencies, _, low, high = in_time(series.repeat(copies, 1), np.arange(1024) / 10)
        exact = 2 / 10 / abs(1 - 0.5 * np.exp(2j * np.pi * frequencies / 10)) ** 2
        inside.append(((low < exact) & (exact < high))[2:-1])
    assert 0.92 < np.mean(inside) < 0.98


def test_a_wire_is_drawn_only_near_the_point_and_as_it_was_cleaned():
    t = np.arange(400.0)
    wave = np.sin(0.2 * t[:, None, None] - 0.3 * X) + 0 * Y[:, None]
    measured = jf.subsample(jf.Field({"u": wave}, t, {"y": Y, "x": X}), 6, 10)
    spiked = np.array(measured.probes["u"])
    spiked[203, 0] = 50
    measured = dataclasses.replace(measured, probes={"u": spiked})
    made = {"cleaning": json.dumps([{"step": "spikes"}])}
    result = jf.Reconstruction({"u": wave}, {}, Labels(t, measured.axes, {}, made))

    def wires(plot, point):
        lines = plot(result, point=point, measured=measured).axes[0].lines
        return [line.get_ydata() for line in lines if line.get_label().startswith("probe")]

    for plot in (plots.plot_trace, plots.plot_spectra):
        assert not wires(plot, {"x": 3, "y": 3})
    (trace,), (density,) = (
        wires(plot, {"x": 1, "y": 0}) for plot in (plots.plot_trace, plots.plot_spectra)
    )
    assert trace.max() < 1.1 and density[-1] < 1e-3
