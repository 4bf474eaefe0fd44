"""Telling a file's format from its first bytes, decoding text, and the limits on size."""

import codecs
import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxfusion._support.errors import InputError, naming
from jaxfusion.io.hdf5 import MOST_NODES

MOST_TEXT_BYTES = 2**32
MOST_VALUES = 2**32
"""The largest array that has to be read whole."""
MOST_PACKING = 2000
"""The most values a file may declare for each of its bytes. Deflate packs at most 1032 to 1."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"TDSm": "tdms",
    **dict.fromkeys([b"RIFF", b"RIFX", b"RF64"], "wav"),
    b"MATLAB 5": "matlab 5",
    b"MATLAB 7.3": "matlab 7.3",
    _HDF5: "hdf5",
}
_CLOSED = {
    ".plt .szplt": "this is Tecplot's binary format. In Tecplot, write the data as ASCII (.dat).",
    ".xls .xlsx .xlsb .ods": "this spreadsheet is not a plain .xlsx. Save it as one, or as CSV.",
    ".im7 .imx": "this is a DaVis image, and not a vector field. Give the .vc7 files.",
    ".pkl .pickle": "this is a pickle, which can run code. Save the arrays with numpy.savez.",
}
_FOREIGN = {
    rb"# vtk DataFile|(?:<\?xml[^>]*>\s*)?<VTKFile": (
        "this is a VTK file, which jaxfusion does not read. "
        "In ParaView, use Save Data to write CSV, with all time steps."
    ),
    rb" {4}-1 *\r?\n +\d{2,4}(?:b .*| *)\r?\n(?! *-?\d+ *\r?\n)": (
        "this is a Universal File (UFF or UNV), which jaxfusion does not read. "
        "Export the channels as CSV, WAV or MATLAB, or convert them with pyuff."
    ),
    rb"\s*<(?:\?xml|!DOCTYPE|html)": "this is XML or HTML. Export the data as a text table.",
    rb"CDF\x05": "this is NetCDF's 64-bit data format. Convert it with nccopy -k nc4.",
    rb"\x1f\x8b": "this file is compressed with gzip. Unpack it first.",
}
"""Formats that are not read, by their first bytes. Some are text, and would pass for cut off."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong with it."""
    with naming(path):
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot read it ({cause}). Check the path and the file.") from None
        except MemoryError:
            raise InputError("it does not fit in memory. Split it, or save it as HDF5.") from None


@contextlib.contextmanager
def damage_reported() -> Iterator[None]:
    """Wrap a call to a library's parser: each fails on a damaged file in ways of its own."""
    try:
        yield
    except (InputError, MemoryError, PermissionError, BlockingIOError):
        raise
    except Exception as error:
        raise InputError(f"it is cut off or damaged ({error}). Copy or save it again.") from None


def format_of(path: Path) -> str:
    """Return "text", or the binary format of a file. Refuse those that cannot be read."""
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError("line 1: the file is empty. Export it again.")
    for signature, message in _FOREIGN.items():
        if re.match(signature, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(message)
    if path.suffix.lower() in (".vc7", ".set"):
        return "davis"
    if path.suffix.lower() in (".xlsx", ".xlsm") and head.startswith(b"PK"):
        return "xlsx"
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    if head[512:].startswith(_HDF5):
        kind = kind or "hdf5"
    if kind is None and not any(c in head.decode(_encoding(head), "replace") for c in "\0\1\2\3\4"):
        return "text"
    for suffixes, message in _CLOSED.items():
        if path.suffix.lower() in suffixes.split():
            raise InputError(message)
    if kind is None:
        raise InputError(
            "this binary format is not one that jaxfusion reads. "
            "Export the data as a text table, or as MATLAB, NumPy, NetCDF-4 or HDF5."
        )
    return kind


def read_text(path: Path) -> str:
    """A file's text, with "\\n" for every kind of line end."""
    if (size := path.stat().st_size) > MOST_TEXT_BYTES:
        raise InputError(
            f"it has {size} bytes, above the limit of {MOST_TEXT_BYTES} for text. Save it as HDF5."
        )
    stored = path.read_bytes()
    encoding = _encoding(stored)
    try:
        text = stored.decode(encoding)
    except UnicodeDecodeError:
        # Digits are alike in all code pages, and names only have to agree with one another.
        text = stored.decode("cp1252" if encoding == "utf-8-sig" else encoding, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _encoding(stored: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if stored.startswith(mark):
            return encoding
    for high_bytes, low_bytes, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if not any(stored[high_bytes:16:2]) and all(stored[low_bytes:16:2]) and len(stored) > 1:
            return encoding
    return "utf-8-sig"


def check_declared(name: str, shape: Sequence[int], path: Path, *, whole: bool) -> None:
    """Refuse an array that its file cannot hold, or that is too large to read `whole`."""
    count, stored = math.prod(shape), path.stat().st_size
    if count > max(2**24, MOST_PACKING * stored) or (whole and count > MOST_VALUES):
        raise InputError(
            f"{name!r} declares {count} values in a file of {stored} bytes, above the limit of "
            f"{min(MOST_PACKING * stored, MOST_VALUES)}. Save the file again, or split it."
        )


def check_nodes(count: int) -> None:
    if count > MOST_NODES:
        raise InputError(
            f"it declares {count} vectors a frame, above the limit of {MOST_NODES}. "
            "Check the file, or crop the field."
        )
