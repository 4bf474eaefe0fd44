"""Kriging with a space-time covariance that is learned from the measurements alone."""

from jaxfusion.methods.kriging.model import Kriging, KrigingModel

__all__ = ["Kriging", "KrigingModel"]
