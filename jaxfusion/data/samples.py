"""The flow that ships with the package."""

from pathlib import Path


def sample_path() -> Path:
    """The field file of a small turbulent channel flow: u on (t 601, y 64, z 72), z periodic."""
    return Path(__file__).parent / "channel_sample.h5"
