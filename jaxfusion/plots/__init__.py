"""Pictures. Each function returns a matplotlib figure, and needs the `plot` extra."""

from jaxfusion.plots.flows import plot_comparison, plot_flow
from jaxfusion.plots.measurements import plot_measurements
from jaxfusion.plots.style import METHOD_STYLES

__all__ = ["METHOD_STYLES", "plot_comparison", "plot_flow", "plot_measurements"]
