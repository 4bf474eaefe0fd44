"""Pictures and movies. They need the `plot` extra. Each `plot_` function returns a figure."""

from jaxfusion.plots.flows import plot_comparison, plot_flow, plot_vorticity
from jaxfusion.plots.measurements import plot_measurements
from jaxfusion.plots.movies import save_movie
from jaxfusion.plots.spectra import plot_spectra
from jaxfusion.plots.style import METHOD_STYLES
from jaxfusion.plots.traces import plot_trace

__all__ = [
    "METHOD_STYLES",
    "plot_comparison",
    "plot_flow",
    "plot_measurements",
    "plot_spectra",
    "plot_trace",
    "plot_vorticity",
    "save_movie",
]
