"""Writing frames to a movie as they come, so that its length costs no memory."""

import errno
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.io.atomic import PathLike

Encoder = Callable[[Iterator[np.ndarray], Path, float], None]
"""It takes frames (row, column, RGB), a file, and the frames a second."""

_FASTEST_GIF = 50
"""Browsers slow down a frame that lasts under two hundredths of a second."""
_UNCHANGED = 255
"""The transparent entry of a GIF's palette."""


def is_movie(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".gif", ".mp4")


def encoder_for(path: PathLike) -> Encoder:
    if not is_movie(path):
        raise InputError(f"{path}: unknown kind of movie. End the name in .gif or .mp4.")
    if Path(path).suffix.lower() == ".gif":
        return _write_gif
    if not shutil.which("ffmpeg"):
        raise InputError(f"{path}: an MP4 needs ffmpeg. Install it, or end the name in .gif.")
    return _write_mp4


def _write_gif(frames: Iterator[np.ndarray], path: Path, rate: float) -> None:
    """The first frame gives the palette, since its colour bars hold every colour.

    Pillow's `save` would keep all frames until the last, so they are written one by one.
    """
    from PIL import GifImagePlugin, Image

    if rate > _FASTEST_GIF:
        warn(f"a GIF plays at most {_FASTEST_GIF} frames a second. For {rate:g}, write an .mp4.")
    period = 100 / min(rate, _FASTEST_GIF)
    first = next(frames)
    colours, counts = np.unique(first.reshape(-1, 3), axis=0, return_counts=True)
    # The commonest colours are those of the bars. The rest blend the edges of letters.
    colours = colours[np.argsort(-counts, kind="stable")[:_UNCHANGED]]
    palette = np.resize(colours, (_UNCHANGED + 1, 3)).tobytes()
    indices = _Palette(colours)
    earlier = None
    with path.open("wb") as file:
        for number, frame in enumerate(itertools.chain([first], frames)):
            now = indices(frame)
            changes = now if earlier is None else np.where(now == earlier, _UNCHANGED, now)
            image = Image.fromarray(changes.astype(np.uint8))
            image.putpalette(palette)
            if earlier is None:
                file.writelines(GifImagePlugin.getheader(image, info={"loop": 0})[0])
            # A GIF counts hundredths of a second, so 40 frames a second last 2 and 3 in turn.
            duration = 10 * (int((number + 1) * period + 0.5) - int(number * period + 0.5))
            file.writelines(
                GifImagePlugin.getdata(
                    image, transparency=_UNCHANGED, duration=duration, disposal=1
                )
            )
            earlier = now
        file.write(b";")


class _Palette:
    """Finds the nearest of some colours. Pillow's own search is too coarse to keep white white."""

    def __init__(self, colours: np.ndarray) -> None:
        self._colours = colours.astype(np.int32)
        self._nearest = np.full(2**24, _UNCHANGED, np.uint8)

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        red, green, blue = np.moveaxis(frame, -1, 0).astype(np.int32)
        codes = red << 16 | green << 8 | blue
        new = np.unique(codes[self._nearest[codes] == _UNCHANGED])
        unpacked = new[:, None, None] >> np.array([16, 8, 0], np.int32) & 255
        self._nearest[new] = ((unpacked - self._colours) ** 2).sum(-1).argmin(1)
        return self._nearest[codes]


def _write_mp4(frames: Iterator[np.ndarray], path: Path, rate: float) -> None:
    first = next(frames)
    height, width, _ = first.shape
    command = [
        *("ffmpeg", "-loglevel", "error", "-y", "-f", "rawvideo", "-pixel_format", "rgb24"),
        *("-video_size", f"{width}x{height}", "-framerate", str(rate), "-i", "pipe:"),
        # Most players need this pixel format, and it needs even sides.
        *("-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-pix_fmt", "yuv420p"),
        *("-f", "mp4", f"file:{path}"),
    ]
    with tempfile.TemporaryFile() as log:
        ffmpeg = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log)
        try:
            with ffmpeg:
                assert ffmpeg.stdin
                for frame in itertools.chain([first], frames):
                    ffmpeg.stdin.write(frame.tobytes())
        except OSError as error:
            # Writing to an ffmpeg that has died is EPIPE, or on Windows EINVAL. Its log says why.
            if error.errno not in (errno.EPIPE, errno.EINVAL) or not ffmpeg.wait():
                raise
        if ffmpeg.wait():
            log.seek(0)
            cause = log.read().decode(errors="replace").strip().partition("\n")[0]
            raise InputError(f"ffmpeg failed ({cause}). Check the disk's space, or write a .gif.")
