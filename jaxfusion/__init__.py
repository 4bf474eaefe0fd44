"""Fuse snapshots and probes into a flow resolved in space and time."""

from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.checking import compare_solvers
from jaxfusion.cleaning import clean
from jaxfusion.cost import Cost, Term, fusion_cost
from jaxfusion.data.axes import Axis
from jaxfusion.data.fields import Field, Reconstruction
from jaxfusion.data.measurements import ImputationVariance, Measurements
from jaxfusion.data.samples import sample_path
from jaxfusion.data.subsampling import subsample
from jaxfusion.io.files import load, save
from jaxfusion.lab.importing import read_lab_files
from jaxfusion.lab.labelled import from_xarray
from jaxfusion.learning import learn
from jaxfusion.methods import METHODS
from jaxfusion.methods.base import Method, Model, Schedule
from jaxfusion.metrics import score
from jaxfusion.pipeline import fit, fuse, fuse_to_file
from jaxfusion.solvers import Solution, closed_form, conjugate_gradients, minimize
from jaxfusion.validation import validate

__all__ = [
    "METHODS",
    "Axis",
    "Cost",
    "Field",
    "FusionWarning",
    "ImputationVariance",
    "InputError",
    "Measurements",
    "Method",
    "Model",
    "Reconstruction",
    "Schedule",
    "Solution",
    "Term",
    "clean",
    "closed_form",
    "compare_solvers",
    "conjugate_gradients",
    "fit",
    "from_xarray",
    "fuse",
    "fuse_to_file",
    "fusion_cost",
    "learn",
    "load",
    "minimize",
    "pytree",
    "read_lab_files",
    "sample_path",
    "save",
    "score",
    "static",
    "subsample",
    "validate",
]
