"""Scores with no truth.

Every fourth snapshot is held out, and the method estimates it. That measures the error in the
middle of a gap twice as long as the real one. The real error is that one, scaled by how much
smaller the error is expected to be at the real gaps and phases:

- by the method's own error bar, if it has one;
- by the paper's σt² σs² / (σt² + σs²) if it interpolates the snapshots, with σt² measured at the
  probes for both gaps;
- otherwise only as far as it has learned the snapshots by heart, as LSE does.

Where the sensors show that the snapshots are far apart, σt² is what a spline misses of the sensors,
and a method with an error bar that leans on the snapshots gets a warning.
"""

from jaxfusion.validation.scoring import Validation, compare_methods, validate

__all__ = ["Validation", "compare_methods", "validate"]
