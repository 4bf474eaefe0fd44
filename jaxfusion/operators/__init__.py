"""Linear operators on N-dimensional arrays.

Each acts along one axis, whether that is time or space. Compose them with `@` for several axes.
The cost of each is linear in the length of an axis that is not periodic.
"""

from jaxfusion.operators.base import Identity, LinearOperator, dot_test
from jaxfusion.operators.delays import delay_embedding
from jaxfusion.operators.derivatives import derivative, time_derivative
from jaxfusion.operators.filtering import spline_filter
from jaxfusion.operators.interpolation import spline_interpolation
from jaxfusion.operators.observation import observation
from jaxfusion.operators.sampling import sampling

__all__ = [
    "Identity",
    "LinearOperator",
    "delay_embedding",
    "derivative",
    "dot_test",
    "observation",
    "sampling",
    "spline_filter",
    "spline_interpolation",
    "time_derivative",
]
