"""A method's error with no true field, from snapshots that are held out.

The gap at a held-out snapshot is twice the real one, so the mean square error that is measured
there is scaled by what is expected at the real instants, over what is expected at the held-out
ones. Both come from the method's error bar (`scoring`), or else from the splines' errors (`gaps`).
"""

from jaxfusion.validation.scoring import Validation
from jaxfusion.validation.validating import compare_methods, validate

__all__ = ["Validation", "compare_methods", "validate"]
