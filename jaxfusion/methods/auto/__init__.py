"""The default method: kriging, regression or a blend of them, as held-out snapshots decide."""

from jaxfusion.methods.auto.method import Auto
from jaxfusion.methods.auto.model import AutoModel

__all__ = ["Auto", "AutoModel"]
