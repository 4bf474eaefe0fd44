"""The table of methods. A new method is one file or folder, and one line here."""

from jaxfusion.methods.base import Model
from jaxfusion.methods.diagonal import DiagonalModel
from jaxfusion.methods.kriging import KrigingModel
from jaxfusion.methods.lse import LSEModel
from jaxfusion.methods.splines import SpaceModel, TimeModel
from jaxfusion.methods.structured import StructuredModel

METHODS: dict[str, type[Model]] = {
    "space": SpaceModel,
    "time": TimeModel,
    "lse": LSEModel,
    "diagonal": DiagonalModel,
    "structured": StructuredModel,
    "kriging": KrigingModel,
}
METHOD_NAMES = tuple(METHODS)
DEFAULT_METHOD = "kriging"
