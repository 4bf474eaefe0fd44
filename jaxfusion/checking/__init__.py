"""Checks of the solvers against the analytic solution, on whatever device JAX finds."""

from jaxfusion.checking.compare import Agreement, compare_solvers

__all__ = ["Agreement", "compare_solvers"]
