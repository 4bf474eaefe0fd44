"""Fitting a method, and the loop that applies it to a record block by block."""

from jaxfusion.pipeline.fitting import fit
from jaxfusion.pipeline.fusing import fuse, fuse_to_file

__all__ = ["fit", "fuse", "fuse_to_file"]
