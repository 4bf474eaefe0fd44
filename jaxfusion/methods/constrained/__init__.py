"""Holding another method's estimate to equations. `docs/physics.md` has the cost."""

from jaxfusion.methods.constrained.method import Constrained
from jaxfusion.methods.constrained.model import ConstrainedModel
from jaxfusion.methods.constrained.physics import Physics

__all__ = ["Constrained", "ConstrainedModel", "Physics"]
