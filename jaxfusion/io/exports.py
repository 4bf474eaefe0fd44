"""Handing a flow to ParaView and to Tecplot."""

from collections.abc import Sequence

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import instants_within
from jaxfusion.data.cartesian import velocity_components
from jaxfusion.data.fields import Field, Reconstruction
from jaxfusion.data.measurements import Measurements, check_has_snapshots
from jaxfusion.io.atomic import PathLike, check_output, whole_file
from jaxfusion.io.files import load_as
from jaxfusion.io.hdf5 import open_file
from jaxfusion.io.tecplot import write_tecplot
from jaxfusion.io.writing import as_datasets
from jaxfusion.io.xdmf import write_xdmf

_XDMF, _TECPLOT = (".xdmf", ".xmf", ".xmf2"), (".dat", ".tec")


def export(
    source: PathLike,
    path: PathLike,
    *,
    window: tuple[float, float] | None = None,
    every: int = 1,
    velocity: Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a flow's file for ParaView or Tecplot, an instant at a time.

    Args:
        source: the file of a field, a reconstruction, or measurements, whose snapshots are taken.
        path: the file to write. ".xmf2" is an XDMF index for ParaView, which points into `source`
            and copies no data. So is ".xdmf", but ParaView's default reader for that name shows
            neither the vector nor packed variables. ".dat" is Tecplot's ASCII format.
        window: keep the instants from its first time to its last.
        every: keep one in this many of those instants, starting with the first.
        velocity: for XDMF, the variables along x, y and z that make the vector, where "" skips
            one. The default is those with names such as u, v and w, or Vx, Vy and Vz.
        overwrite: whether to replace a file that exists.
    """
    loaded = load_as(source, Field, Reconstruction, Measurements)
    suffix = check_output(path, overwrite, source).suffix.lower()
    if suffix not in _XDMF + _TECPLOT:
        raise InputError(
            f"{path}: unknown kind of export. End the name in .xmf2 for ParaView, or .dat for "
            "Tecplot."
        )
    with naming(source):
        field = _all_arrays(loaded)
        instants = instants_within(field.times, window, every)
        components = velocity_components(field.values, velocity)
    with whole_file(path, overwrite) as growing, naming(source):
        if suffix in _TECPLOT:
            write_tecplot(growing, field, instants)
            return
        with open_file(source) as file:
            group = file["snapshots"] if isinstance(loaded, Measurements) else file
            write_xdmf(growing, field, group, instants, components, portable=suffix != ".xmf2")


def _all_arrays(loaded: Field | Reconstruction | Measurements) -> Field:
    """A file's arrays on the grid, by their names in it. An error bar is one more variable."""
    if isinstance(loaded, Measurements):
        check_has_snapshots(loaded, "an export")
        return Field(loaded.snapshots, loaded.snapshot_times, loaded.axes, loaded.units)
    if isinstance(loaded, Field):
        return loaded
    units = loaded.units | {f"{name}_std": loaded.units.get(name, "") for name in loaded.std}
    return Field(as_datasets(loaded.mean, loaded.std), loaded.times, loaded.axes, units)
