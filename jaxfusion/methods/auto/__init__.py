"""The default method: a blend of other methods, as held-out snapshots decide."""

from jaxfusion.methods.auto.method import Auto
from jaxfusion.methods.auto.model import AutoModel

__all__ = ["Auto", "AutoModel"]
