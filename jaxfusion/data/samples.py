"""The flows that ship with the package."""

from pathlib import Path

from jaxfusion._support.errors import InputError

_FILES = {
    "channel": "channel_sample.h5",
    "wake": "wake_sample.h5",
    "wake_truth": "wake_sample_truth.h5",
}


def sample_path(name: str = "channel") -> Path:
    """Find a packaged flow, for `load`.

    Args:
        name: "channel" is the field of a turbulent channel: u on (t 601, y 64, z 72), z periodic.
            "wake" is an experiment behind three cylinders: 401 snapshots of u and v on
            (y 18, x 30), 5 wires and 12 pressure taps. "wake_truth" is its field at 361 instants.

    Returns:
        The file.
    """
    if name not in _FILES:
        raise InputError(f"there is no sample {name!r}. Choose from {', '.join(_FILES)}.")
    return Path(__file__).parent / _FILES[name]
