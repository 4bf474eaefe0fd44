"""What is known of the programs that write lab files. Where a file names one, these facts hold."""

import dataclasses
import re
from collections.abc import Mapping

from jaxfusion.data.units import factor
from jaxfusion.lab.text.cells import as_number, as_seconds, is_stamp


@dataclasses.dataclass(frozen=True)
class Program:
    """One program's conventions.

    Attributes:
        sign: a pattern that tells its files. It is sought in the name, header and closing lines of
            a text file, and in the names of a binary file's arrays, which stand one a line.
        flags: the kind of each flag, as `screening` knows them, by its heading in lower case.
        zeros_are_masked: whether it writes zeros for a masked vector.
        headings: those of a table that has none.
        units: what a label of units really stands for.
        time: a pattern for the frame's time, which its group holds.
        dimensions: those of one frame's arrays.
        has_peaks: whether a third dimension holds further correlation peaks.
        refusal: why its files are not read, and what to do instead.
    """

    sign: str = ""
    flags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    zeros_are_masked: bool = False
    headings: tuple[str, ...] = ()
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    time: str = ""
    dimensions: tuple[str, ...] = ()
    has_peaks: bool = False
    refusal: str = ""

    def time_in(self, header: str) -> float | None:
        """The frame's time in seconds, if the header states it."""
        stated = re.search(self.time, header, re.MULTILINE) if self.time else None
        if stated is None:
            return None
        if is_stamp(stated[1]):
            return float(as_seconds([stated[1]])[0])
        number, *units = re.split(r" *([^\W\d]+)$", stated[1])
        value, gain = as_number(number), factor("".join(units), "s")
        return gain * value if gain and value is not None else None


PROGRAMS = {
    "Dantec DynamicStudio": Program(
        r"DSExport|DynamicStudio|>>\*HEADER\*<<",
        flags={"status": "invalid"},
        time=r"TimeStamp[:=][ \t\"]*(?:#\d+, *)?(-?\d.*?)[\s\",;]*$",
    ),
    "DaVis": Program(r"(?i)#DaVis", zeros_are_masked=True),
    "JPIV": Program(
        r"(?i)\.jvc$", headings=("x", "y", "u", "v", "peak height"), flags={"peak height": "signed"}
    ),
    "PIVlab, as a session": Program(
        r"^resultslist$",
        refusal="this is a session of PIVlab, whose vectors are not yet calibrated. Load it in "
        "PIVlab, and export all frames as a MAT file or as text.",
    ),
    "PIVlab, as Tecplot": Program(r"\bisNaN\b", units={"m/frame": "m/s"}),
    "PIVlab": Program(r"PIVlab|^typevector_"),
    "PIVMat": Program(r"^unitvx$", zeros_are_masked=True, dimensions=("x", "y")),
    "PIVview": Program(r"PIVTEC|PIVview", flags={"flag": "PIVview", "flags": "PIVview"}),
    "PIVview, as NetCDF": Program(
        r"^piv_flags$",
        refusal="this is PIVview's own NetCDF layout, which has no lists of coordinates. "
        "In PIVview, export the vectors as Tecplot ASCII (.dat).",
    ),
    "PRANA": Program(r'^Eval$|"Eval"', flags={"eval": "invalid"}, has_peaks=True),
    "UVMAT": Program(
        r"^Civ\d_X$",
        refusal="these are UVMAT's raw vectors, which lie on no grid. "
        "In UVMAT, project them on a plane with a regular grid, and import that.",
    ),
}
UNKNOWN = Program()
_SIGNS = [(re.compile(program.sign, re.MULTILINE), program) for program in PROGRAMS.values()]


def program_of(evidence: str) -> Program:
    """The first program whose sign is in `evidence`, or `UNKNOWN`."""
    return next((program for sign, program in _SIGNS if sign.search(evidence)), UNKNOWN)
