"""The paper's estimate, with covariances that are correlated in time and space."""

from jaxfusion.methods.structured.method import StructuredFusion
from jaxfusion.methods.structured.model import StructuredModel

__all__ = ["StructuredFusion", "StructuredModel"]
