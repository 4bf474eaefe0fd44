"""The table of methods. A new method is one file or folder, and one line here."""

from jaxfusion.methods.base import Model
from jaxfusion.methods.diagonal import DiagonalModel
from jaxfusion.methods.splines import SpaceModel, TimeModel

METHODS: dict[str, type[Model]] = {
    "space": SpaceModel,
    "time": TimeModel,
    "diagonal": DiagonalModel,
}
DEFAULT_METHOD = "diagonal"
