import dataclasses
import io
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image, ImageSequence

import jaxfusion as jf
from jaxfusion import plots
from jaxfusion.cli import main
from jaxfusion.data.fields import Labels
from jaxfusion.plots.encoding import encoder_for

T, Y, X = np.arange(64) / 16, np.linspace(0, 1, 9), np.arange(16) / 8
WAVE = np.sin(2 * np.pi * (3 * T[:, None, None] - 2 * X)) + 0 * Y[:, None]
AXES = jf.Axis("y", Y), jf.Axis("x", X, period=2)
TRUTH = jf.Field({"u": WAVE}, T, AXES)
MEASURED = jf.subsample(TRUTH, 4, 8)
RESULT = jf.Reconstruction({"u": WAVE}, {"u": 0.1 + 0 * WAVE}, Labels(T, AXES, {}, {}))


def curves(panel):
    return {line.get_label(): line.get_xydata().T for line in panel.lines}


def frames(path):
    with Image.open(path) as movie:
        return np.array(
            [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(movie)]
        )


def test_a_trace_has_its_band_its_wire_and_its_snapshots():
    figure = plots.plot_trace(RESULT, {"x": 0.49, "y": 0.5}, measured=MEASURED, window=(1, 2))
    drawn, expected = curves(figure.axes[0]), np.array([T, WAVE[:, 4, 4]])[:, 16:33]
    assert list(drawn) == ["estimate", "probe 5", "snapshots"]
    for found, step in zip(drawn.values(), (1, 1, 8), strict=True):
        np.testing.assert_allclose(found, expected[:, ::step], atol=1e-6)
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(expected[1].max() + 0.196)


def test_spectra_peak_at_a_waves_frequencies_and_hold_its_variance_past_a_mask():
    masked = jf.Field({"u": np.where((Y[:, None] == 0) & (X < 1), np.nan, WAVE)}, T, AXES)
    in_time, _, along_x = plots.plot_spectra(masked, measured=MEASURED).axes
    for panel, peak in ((in_time, 3), (along_x, 2)):
        assert len(panel.lines) == 2
        for frequencies, density in curves(panel).values():
            assert frequencies[density.argmax()] == peak
            assert density.sum() * frequencies[0] == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    ("names", "components"), [("yx", "vu"), ("xy", "uv"), ("zy", "wv"), ("xz", "uw")]
)
def test_the_vorticity_of_a_rigid_rotation(names, components):
    lines = dict(zip(names, (Y[::-1], X), strict=True))
    nodes = dict(zip(names, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
    position = np.stack([nodes.get(name, 0 * nodes[names[0]]) for name in "xyz"], -1)
    velocity = np.cross([1.5 * (name not in names) for name in "xyz"], position)
    values = {name: velocity[None, ..., "uvw".index(name)] for name in components}
    axes = [jf.Axis(name, 1000 * line, "mm") for name, line in lines.items()]
    field = jf.Field(values, [0], axes, dict.fromkeys(components, "m/s"))
    mesh, arrows = plots.plot_vorticity(field).axes[0].collections[:2]
    np.testing.assert_allclose(mesh.get_array(), 3)
    radii = np.array([arrows.X - 1000 * X.mean(), arrows.Y - 1000 * Y.mean()])
    np.testing.assert_allclose((radii * [arrows.U, arrows.V]).sum(0), 0, atol=1e-9)


def test_long_names_stay_text_and_inside_the_picture():
    name = r"the streamwise velocity $\nosuch$ of the second run, less its drift" + "\x1b"
    field = jf.Field({name: WAVE}, T, AXES, {name: "$^$", "t": "seconds since 2024-05-01 $_$"})
    measured, point = jf.subsample(field, 4, 8), {"x": 1, "y": 0.1}
    for figure in (
        plots.plot_flow(field),
        plots.plot_trace(field, point, measured=measured),
        plots.plot_spectra(field, measured=measured, point=point),
        plots.plot_measurements(dataclasses.replace(measured, probe_names=[name] * 12)),
    ):
        figure.savefig(io.BytesIO())
        for text in (x for a in figure.axes for x in (a.title, a.xaxis.label, a.yaxis.label)):
            corners = text.get_window_extent().corners()
            assert not text.get_text() or figure.bbox.padded(1).count_contains(corners) == 4, text


def test_a_movie_keeps_one_colour_scale(tmp_path):
    level = np.array([1, -1, 0.5, -0.5, 1, -1])[:, None, None] + 0 * WAVE[0]
    plots.save_movie(jf.Field({"u": level}, T[:6], AXES), tmp_path / "flow.gif")
    movie = frames(tmp_path / "flow.gif")
    colours = movie[:, movie.shape[1] // 3, movie.shape[2] // 3].tolist()
    assert colours[:2] == colours[4:] == [[103, 0, 31], [5, 48, 97]]  # The ends of RdBu.
    assert len(colours) == 6 and colours[2] not in colours[:2]


def test_the_command_marks_the_measurements_that_a_file_came_from(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jf.save(MEASURED, "measured.h5")
    assert main("fuse measured.h5 fused.h5 --method time".split()) == 0
    assert main("plot fused.h5 marked.gif --window 0.8:1.2".split()) == 0
    orange = (frames("marked.gif") == (213, 94, 0)).all(-1).sum((1, 2))
    assert len(orange) == 7 and np.delete(orange, 3).min() > 0  # The cursor hides it in frame 3.
    assert "drawing" in capsys.readouterr().err

    shutil.move("measured.h5", "moved.h5")
    assert main("plot fused.h5 bare.gif --window 0.8:0.9".split()) == 0
    assert "--measurements" in capsys.readouterr().err
    assert not (frames("bare.gif") == (213, 94, 0)).all(-1).any()

    before = set(tmp_path.iterdir())
    for arguments, message in {
        "a.gif --at 1": "--at is for a picture of one instant",
        "a.png --point x=1": "coordinate along 'y'",
        "a.png --point x=1,y=7": "from 0 to 1",
        "a.gif --vorticity": "needs the velocity along x and y",
        "a.gif --window 8:9": "no instant lies",
        "a.gif --fps 0": "frame rate",
    }.items():
        assert main(["plot", "fused.h5", *arguments.split()]) == 2
        assert message in capsys.readouterr().err
    assert set(tmp_path.iterdir()) == before


def test_flows_side_by_side_are_matched_by_time(tmp_path):
    late = jf.Field({"u": WAVE[5:]}, T[5:], AXES)
    for name, other in (("same.gif", TRUTH), ("late.gif", late)):
        plots.save_movie({"a": TRUTH, "b": other}, tmp_path / name, window=(1, 1.1))
    assert (tmp_path / "same.gif").read_bytes() == (tmp_path / "late.gif").read_bytes()
    with pytest.raises(jf.InputError, match="lacks instants"):
        plots.save_movie({"a": TRUTH, "b": late}, tmp_path / "early.gif")


def test_a_line_moves_too(tmp_path):
    plots.save_movie(jf.Field({"u": WAVE[:2, 0]}, T[:2], {"x": X}), tmp_path / "line.gif")
    first, second = frames(tmp_path / "line.gif")[:, :300]
    assert (first != second).any()


def test_a_gif_is_exact_and_streams(tmp_path):
    rng = np.random.default_rng(0)
    palette = rng.integers(256, size=(200, 3), dtype=np.uint8)
    movie = palette[rng.integers(200, size=(20, 100, 120))]
    sizes = []

    def watched():
        for frame in movie:
            yield frame
            sizes.append((tmp_path / "a.gif").stat().st_size)

    encoder_for("a.gif")(watched(), tmp_path / "a.gif", 20)
    np.testing.assert_array_equal(frames(tmp_path / "a.gif"), movie)
    assert sizes[10] > 0.4 * sizes[-1], "frames are written as they come"


def test_an_mp4_without_ffmpeg_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(jf.InputError, match="needs ffmpeg"):
        plots.save_movie(TRUTH, tmp_path / "flow.mp4")


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="needs ffmpeg")
def test_an_mp4_has_every_frame(tmp_path):
    plots.save_movie(RESULT, path := tmp_path / "a: b.mp4", every=16)
    probe = "ffprobe -v error -count_frames -show_entries stream=nb_read_frames -of csv=p=0"
    assert subprocess.check_output([*probe.split(), path]).strip() == b"4"


@pytest.mark.parametrize(("start", "title"), [(0, "t = 0.000889"), (1e6, "t = 1000000.000889")])
def test_a_title_has_the_digits_that_tell_instants_apart(start, title):
    times = start + np.arange(64) / 2250
    assert (
        plots.plot_flow(jf.Field({"u": WAVE}, times, AXES), time=times[2]).get_suptitle() == title
    )
