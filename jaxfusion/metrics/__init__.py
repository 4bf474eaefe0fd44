"""Scores of an estimate against the true field, and the scales and spectra of a flow."""

from jaxfusion.metrics.cells import CellErrors, cell_errors
from jaxfusion.metrics.error import Score, score
from jaxfusion.metrics.scales import energy_loss, split_scales
from jaxfusion.metrics.spectra import Spectrum, spectrum

__all__ = [
    "CellErrors",
    "Score",
    "Spectrum",
    "cell_errors",
    "energy_loss",
    "score",
    "spectrum",
    "split_scales",
]
