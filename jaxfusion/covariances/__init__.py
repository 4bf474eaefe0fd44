"""Covariances of N-dimensional arrays, each as cheap as its structure allows.

They nest: a factor of a `Kronecker`, or the correlation of a `Scaled`, is any covariance.
"""

from jaxfusion.covariances.banded import Banded
from jaxfusion.covariances.base import Covariance
from jaxfusion.covariances.dense import Dense
from jaxfusion.covariances.diagonal import Diagonal
from jaxfusion.covariances.kronecker import Kronecker
from jaxfusion.covariances.low_rank import LowRank
from jaxfusion.covariances.scaled import Scaled
from jaxfusion.covariances.spectral import Spectral

__all__ = [
    "Banded",
    "Covariance",
    "Dense",
    "Diagonal",
    "Kronecker",
    "LowRank",
    "Scaled",
    "Spectral",
]
