"""How fast a movie plays, and what is said when it cannot be written."""

import errno
import io
import subprocess

import numpy as np
import pytest
from PIL import Image, ImageSequence

import jaxfusion as jf
from jaxfusion.plots import encoding

FRAMES = np.random.default_rng(0).integers(0, 2, (12, 4, 4, 3), np.uint8) * 255


def seconds(path):
    with Image.open(path) as gif:
        return sum(frame.info["duration"] for frame in ImageSequence.Iterator(gif)) / 1000


@pytest.mark.parametrize("rate", [7, 30, 40, 50])
def test_a_gif_plays_at_its_rate(tmp_path, rate):
    encoding.encoder_for("a.gif")(iter(FRAMES), tmp_path / "a.gif", rate)
    assert seconds(tmp_path / "a.gif") == pytest.approx(12 / rate, abs=0.005)


def test_a_gif_that_cannot_keep_up_says_so(tmp_path):
    with pytest.warns(jf.FusionWarning, match="at most 50"):
        encoding.encoder_for("a.gif")(iter(FRAMES), tmp_path / "a.gif", 60)
    assert seconds(tmp_path / "a.gif") == pytest.approx(12 / 50)


@pytest.mark.parametrize("code", [errno.EPIPE, errno.EINVAL], ids=["POSIX", "Windows"])
def test_a_dead_ffmpeg_is_quoted(tmp_path, monkeypatch, code):
    class Dead(io.BytesIO):
        def __init__(self, command, stdin, stderr):
            stderr.write(b"Unknown encoder\n")
            self.stdin = self

        def write(self, _):
            raise OSError(code, "dead")

        def wait(self):
            return 1

    monkeypatch.setattr(subprocess, "Popen", Dead)
    monkeypatch.setattr("shutil.which", str)
    with pytest.raises(jf.InputError, match=r"ffmpeg failed \(Unknown encoder\)"):
        encoding.encoder_for("a.mp4")(iter(FRAMES), tmp_path / "a.mp4", 20)
