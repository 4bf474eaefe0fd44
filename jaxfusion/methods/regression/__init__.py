"""A Gaussian process from the history of the probes and signals to the field."""

from jaxfusion.methods.regression.method import Regression
from jaxfusion.methods.regression.model import RegressionModel

__all__ = ["Regression", "RegressionModel"]
