"""Kriging: a Gaussian process over space and time, whose prior is learned from the measurements."""

from jaxfusion.methods.kriging.method import Kriging
from jaxfusion.methods.kriging.model import KrigingModel

__all__ = ["Kriging", "KrigingModel"]
