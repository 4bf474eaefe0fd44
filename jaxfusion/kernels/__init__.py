"""Kernels: stationary covariance functions over time and space, for the prior of kriging.

They add and multiply, and `Kernel.covariance` puts one on a grid.
"""

from jaxfusion.kernels.base import Kernel
from jaxfusion.kernels.gaussian_sum import GaussianSum
from jaxfusion.kernels.matern import Matern
from jaxfusion.kernels.prior import Prior

__all__ = ["GaussianSum", "Kernel", "Matern", "Prior"]
