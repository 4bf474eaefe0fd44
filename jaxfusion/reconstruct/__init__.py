"""Fitting a method, and the loop that applies it to a record block by block."""

from jaxfusion.reconstruct.fitting import fit, method_named
from jaxfusion.reconstruct.fusing import fuse, fuse_to_file

__all__ = ["fit", "fuse", "fuse_to_file", "method_named"]
