"""The methods, and the types that a method of your own is made of.

Each method is an object that holds its options. Its name stands for one with the defaults.
"""

from jaxfusion.data.geometry import Clocks, Rig, Window
from jaxfusion.methods import views  # noqa: F401  A model file may hold its class.
from jaxfusion.methods.auto import Auto
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.constrained import Constrained, Physics
from jaxfusion.methods.contract import Data, Needs, Setup
from jaxfusion.methods.diagonal import DiagonalFusion
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.methods.kriging import Kriging
from jaxfusion.methods.lse import LSE
from jaxfusion.methods.regression import Regression
from jaxfusion.methods.splines import SpaceSpline, TimeSpline
from jaxfusion.methods.structured import StructuredFusion

__all__ = [
    "LSE",
    "Auto",
    "Clocks",
    "Constrained",
    "Data",
    "DiagonalFusion",
    "HeldOut",
    "Kriging",
    "Method",
    "Model",
    "Needs",
    "Physics",
    "Regression",
    "Rig",
    "Setup",
    "SpaceSpline",
    "StructuredFusion",
    "TimeSpline",
    "Window",
]

BY_NAME: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (
        SpaceSpline,
        TimeSpline,
        LSE,
        DiagonalFusion,
        StructuredFusion,
        Kriging,
        Regression,
        Auto,
    )
}
METHODS = tuple(BY_NAME)
"""The names of the methods, which `fuse` and `fit` take."""
DEFAULT_METHOD = "auto"
