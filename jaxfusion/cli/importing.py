"""Turn a lab's PIV frames, hot-wire samples and signals into a measurements file.

docs/lab-formats.md lists the formats. Most files need only the options for time.
"""

import argparse
import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxfusion._support.errors import InputError
from jaxfusion.cli.options import add_overwrite


class _Once(argparse.Action):
    """Stores a value, and refuses another that would replace it."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, value):
            raise argparse.ArgumentError(self, "it is given twice, but takes one value")
        setattr(namespace, self.dest, value)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.register("action", None, _Once)
    add = parser.add_argument
    # It may stand after --probes FILE, which then takes it for one more file: see `run`.
    add("measurements", metavar="MEASUREMENTS", help="the file to write").required = False
    files: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    add("--snapshots", help="the frames, or their folder; without them, sensors alone", **files)
    add("--probes", help="the wires' samples", **files)
    add("--positions", metavar="FILE", help="a table of each wire's name and coordinates")
    add("--signals", help="fast records with no position, such as pressures", **files)
    add("--calibration", metavar="FILE", help="a table of speeds, and each wire's volts at them")
    add("--calibration-law", metavar="LAW", help="king or polynomial (default: by their fits)")
    _add_pairs(parser, "--period", "AXIS=LENGTH", float, "a periodic axis")
    add_overwrite(parser)

    add = parser.add_argument_group("time").add_argument
    add("--snapshot-rate", type=float, metavar="HZ", help="frame numbers a second")
    add("--probe-rate", type=float, metavar="HZ", help="the probes' samples a second")
    add("--signal-rate", type=float, metavar="HZ", help="the signals' samples a second")
    add(
        "--snapshot-start",
        type=float,
        metavar="SECONDS",
        help="from the first sample to the first snapshot",
    )
    add("--trigger", metavar="CHANNEL", help="the laser's pulses, which time the snapshots")
    add(
        "--trigger-edge",
        choices=("rising", "falling"),
        help="the edge at which the laser fires (default: the one that leaves the resting level)",
    )
    add("--first-pulse", type=int, metavar="N", help="the first frame's pulse, counted from 1")

    group = parser.add_argument_group("what a file does not tell")
    add = group.add_argument
    _add_pairs(
        group,
        "--column",
        "ROLE=NAME",
        str,
        "the snapshots' column or array for x, y, z, t, u, v, w, valid or invalid",
    )
    add("--probe-time", metavar="NAME", help="the probes' or signals' column of times")
    add(
        "--skip",
        action="append",
        default=[],
        metavar="NAME",
        help="a column, array or wire to leave out, as in T or probes:4; may be repeated",
    )
    _add_pairs(group, "--units", "NAME=UNITS", str, "the snapshots' units, as in x=mm")
    add("--fill-value", type=float, metavar="NUMBER", help="what stands for a bad vector or sample")
    add("--axes", metavar="ORDER", help="an array's dimensions, as in t,y,x or t,y,x,component")
    _add_pairs(group, "--spacing", "AXIS=STEP", float, "an array's step, negative if it falls")
    _add_pairs(group, "--origin", "AXIS=FIRST", float, "an array's first coordinate")


def run(options: argparse.Namespace) -> None:
    from jaxfusion.cli.describing import describe
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import save
    from jaxfusion.lab.importing import read_lab_files
    from jaxfusion.lab.probes.series import record_files
    from jaxfusion.lab.snapshots.numbering import list_files

    if options.measurements is None:
        if len(options.probes) != 2:
            raise InputError(
                "there is no file to write. Name it first: jaxfusion import OUT.h5 ..."
            )
        options.measurements = options.probes.pop()
    out = Path(options.measurements)
    probes, signals = record_files(options.probes), record_files(options.signals)
    others = [*probes, *signals, *filter(None, (options.positions, options.calibration))]
    files = list_files(options.snapshots, others) if options.snapshots else []
    check_output(out, options.overwrite, *files, *others, writes_measurements=True)
    with _printing_log():
        measured = read_lab_files(
            files or None,
            probes,
            options.positions,
            signals=signals,
            calibration=options.calibration,
            calibration_law=options.calibration_law,
            snapshot_rate=options.snapshot_rate,
            probe_rate=options.probe_rate,
            signal_rate=options.signal_rate,
            snapshot_start=options.snapshot_start,
            trigger=options.trigger,
            trigger_edge=options.trigger_edge,
            first_pulse=options.first_pulse,
            periods=_by_name("--period", options.period),
            columns=_by_name("--column", options.column),
            probe_time=options.probe_time,
            skip=options.skip,
            units=_by_name("--units", options.units),
            fill_value=options.fill_value,
            axes=options.axes.replace(",", " ").lower().split() if options.axes else (),
            spacing=_by_name("--spacing", options.spacing),
            origin=_by_name("--origin", options.origin),
            scratch=out.parent,
            progress=True,
        )
    save(measured, out, overwrite=options.overwrite)
    print(describe(measured, options.measurements))


@contextlib.contextmanager
def _printing_log() -> Iterator[None]:
    log, handler = logging.getLogger("jaxfusion.lab"), logging.StreamHandler(sys.stdout)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _by_name(flag: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    for name, value in pairs:
        if value != values[name]:
            raise InputError(f"{flag} gives {name} twice, as {value} and {values[name]}. Give one.")
    return values


def _add_pairs(
    parser: Any, flag: str, metavar: str, convert: Callable[[str], Any], meaning: str
) -> None:
    def pair(text: str) -> tuple[str, Any]:
        try:
            name, value = text.split("=", 1)
            return name.strip().lower(), convert(value)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {metavar}, got {text!r}") from None

    meaning += "; may be repeated"
    parser.add_argument(flag, type=pair, action="append", default=[], metavar=metavar, help=meaning)
