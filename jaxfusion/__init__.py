"""Fuse snapshots and probes into a flow resolved in space and time."""

from jaxfusion.errors import FusionWarning, InputError
from jaxfusion.fields import Field, Reconstruction
from jaxfusion.grid import Axis
from jaxfusion.measurements import Measurements, subsample
from jaxfusion.trees import pytree, static

__all__ = [
    "Axis",
    "Field",
    "FusionWarning",
    "InputError",
    "Measurements",
    "Reconstruction",
    "pytree",
    "static",
    "subsample",
]
