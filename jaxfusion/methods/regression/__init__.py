"""A Gaussian process from the history of the probes and signals to the field."""

from jaxfusion.methods.regression.fitting import LeftOut, Regression, fit_regression
from jaxfusion.methods.regression.model import RegressionModel

__all__ = ["LeftOut", "Regression", "RegressionModel", "fit_regression"]
