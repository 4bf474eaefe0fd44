"""Finding and mending faults of the sensors. Methods never repair data, so this comes first."""

from jaxfusion.cleaning.report import Finding, Report
from jaxfusion.cleaning.steps import STEPS, clean

__all__ = ["STEPS", "Finding", "Report", "clean"]
