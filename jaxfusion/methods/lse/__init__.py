"""Linear stochastic estimation: ridge regression from the probes to every node."""

from jaxfusion.methods.lse.model import LSE, LSEModel

__all__ = ["LSE", "LSEModel"]
