"""Linear stochastic estimation: ridge regression from the probes to every node."""

from jaxfusion.methods.lse.model import LSEModel

__all__ = ["LSEModel"]
