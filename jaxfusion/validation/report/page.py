"""The report's words and tables. All text reaches the page through `_tag`, which escapes it."""

import base64
import html
import importlib.metadata
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import stage
from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import probe_label
from jaxfusion.io.atomic import PathLike, whole_file
from jaxfusion.methods import Method, Model
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.validation.report import figures
from jaxfusion.validation.report.sensors import channels
from jaxfusion.validation.report.wire import HeldOutWire
from jaxfusion.validation.scoring import Validation
from jaxfusion.validation.trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Validation of a reconstructed flow</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; overflow-wrap: break-word; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid; }
table { border-collapse: collapse; margin: 1rem 0; }
th, td { padding: 0.25rem 1.5rem 0.25rem 0; border-bottom: 1px solid #e4e4e4; text-align: left; }
figure { margin: 1rem 0; break-inside: avoid; }
figcaption { color: #555; font-size: 0.9rem; }
img { width: 100%; }
strong { color: #a31515; }
</style>
"""


def write_report(
    path: PathLike,
    overwrite: bool,
    trial: Trial,
    method: Method,
    model: Model,
    held: HeldOut,
    results: Mapping[str, Validation],
) -> None:
    """Write the page, given what `Trial.fit` returned for a method, and its scores."""
    with stage("drawing the report"):
        sections = {
            "The error": [*_summary(trial, model, results)],
            "Caveats": [*_caveats(results)],
            "The rig": [*_rig(trial, model.setup.rig)],
            "The sensors' spectra and drift": [*_sensors(trial)],
            "What was cleaned": [_cleaning(trial)],
            "Held-out snapshots": [*_snapshots(trial, held)],
            "Map of the error": [_error_maps(trial, held)],
            "Coverage of the error bar": [_coverage(trial, held)],
            "A held-out wire": [*_wire(trial, method)],
        }
    body = [line for title, parts in sections.items() for line in (_tag("h2", title), *parts)]
    page = "\n".join([_HEAD, _tag("h1", "Validation of a reconstructed flow"), *body, "</html>\n"])
    with whole_file(path, overwrite) as growing:
        growing.write_text(page, "utf-8", "replace")


def _tag(name: str, text: object) -> str:
    return f"<{name}>{html.escape(str(text))}</{name}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", heading) for heading in headings)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _figure(figure: "Figure", caption: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    image = f'<img alt="{html.escape(caption.partition(". ")[0])}" src="{source}">'
    return f"<figure>{image}{_tag('figcaption', caption)}</figure>"


def _summary(trial: Trial, model: Model, results: Mapping[str, Validation]) -> Iterator[str]:
    options = {key: value for key, value in json.loads(model.setup.options).items() if value != []}
    bounds = " and ".join(
        f"{axis.coordinates[at].min():g} ≤ {axis.name} ≤ {axis.coordinates[at].max():g}"
        for axis, at in zip(trial.measured.axes, np.nonzero(trial.nodes), strict=True)
    )
    version, total = importlib.metadata.version("jaxfusion"), len(trial.measured.snapshot_times)
    method = repr(model.method) + f" with {json.dumps(options, ensure_ascii=False)}" * bool(options)
    yield _tag(
        "p",
        f"jaxfusion {version} estimated {len(trial.indices)} of the {total} snapshots as if it had "
        f"not been shown them, by the method {method}. It scored {trial.nodes.sum():,} of the "
        f"{trial.nodes.size:,} nodes{f', where {bounds}' * (not trial.nodes.all())}.",
    )
    yield _table(
        ["variable", "NRMSE to expect", "held-out NRMSE", "in the 95% interval", "reliable"],
        [
            [
                name,
                f"{found.nrmse:.3f}" + ("" if found.reliable else " or more"),
                f"{found.held_out_nrmse:.3f}",
                "no error bar" if found.coverage is None else f"{found.coverage:.1%}",
                "yes" if found.reliable else "no",
            ]
            for name, found in results.items()
        ],
    )
    yield _tag(
        "p",
        "The NRMSE is the rms error over the rms of the fluctuation: 0 is exact, and the mean flow "
        "alone scores 1. A held-out snapshot has its own noise, and lies in a gap twice as long as "
        "the real one. The NRMSE to expect allows for the gap, and, if the method has an error "
        "bar, for the noise.",
    )


def _caveats(results: Mapping[str, Validation]) -> Iterator[str]:
    if caveats := dict.fromkeys(text for found in results.values() for text in found.caveats):
        yield f"<p>{_tag('strong', 'The figures on this page are not reliable:')}</p>"
        yield _list(text[:1].upper() + text[1:] for text in caveats)
    else:
        yield _tag("p", "No check found a reason to doubt these figures.")
    yield _tag("p", "No check sees an error that all snapshots share, such as a wrong calibration.")


def _rig(trial: Trial, rig: Rig) -> Iterator[str]:
    grid = "; ".join(
        f"{axis.name} from {axis.coordinates[0]:g} to {axis.coordinates[-1]:g} {axis.units or ''}"
        f" on {len(axis)} nodes"
        for axis in rig.axes
    )
    counts = [f"{len(own)} probes of {name}" for name, own in rig.columns.items()]
    counts += [f"{count} channels of the signal {name}" for name, count in rig.signals.items()]
    yield _tag("p", f"The snapshots hold {', '.join(rig.variables)}, with {grid}.")
    yield _tag("p", f"The sensors are {', '.join(counts)}." if counts else "There is no sensor.")

    def clock(times: np.ndarray) -> str:
        if len(times) < 2:
            return str(len(times) or "–")
        return (
            f"{len(times):,}, every {typical_step(times):.4g} {figures.time_unit(trial.measured)}"
        )

    yield _table(
        ["run", "snapshots", "samples of the probes", "samples of the signals"],
        [
            [
                Path(run.source).name or number,
                *map(clock, (run.snapshot_times, run.probe_times, run.signal_times)),
            ]
            for number, run in enumerate(trial.runs, 1)
        ],
    )
    yield _figure(figures.rig(trial), "The rms of each variable, with the probes that measure it.")


def _sensors(trial: Trial) -> Iterator[str]:
    measured = trial.measured
    if not measured.probes and not measured.signals:
        yield _tag("p", "There is no sensor, so nothing shows the flow between the snapshots.")
    for kind in ("probe", "signal"):
        for name in getattr(measured, f"{kind}s"):
            if not (found := channels(trial.runs, kind, name)):
                continue
            count = len({channel.name for channel in found})
            some = f": the {figures.MOST_CHANNELS} of {count} that drift most"
            yield _figure(
                figures.sensors(measured, found, name),
                f"The {kind}s of {name} before cleaning{some * (count > figures.MOST_CHANNELS)}. "
                "The dotted line is half the snapshot rate. On the right, a steady channel stays "
                "near 0." + " The runs are laid end to end." * (len(trial.runs) > 1),
            )


def _cleaning(trial: Trial) -> str:
    if trial.corrections:
        return _list(text.replace("cleaning: ", "", 1) for text in trial.corrections)
    return _tag("p", "Cleaning was not run." if trial.corrections is None else "Nothing was wrong.")


def _snapshots(trial: Trial, held: HeldOut) -> Iterator[str]:
    for name in held.mean:
        caption = f"The held-out snapshots of {name} whose errors are the median and the largest."
        yield _figure(figures.snapshots(trial, held, name), caption)


def _error_maps(trial: Trial, held: HeldOut) -> str:
    alike = " Where the error bar is right, the two maps are alike." * bool(held.std)
    return _figure(figures.error_maps(trial, held), f"The rms over the held-out snapshots.{alike}")


def _coverage(trial: Trial, held: HeldOut) -> str:
    if not held.std:
        return _tag("p", "This method has no error bar.")
    return _figure(
        figures.coverages(trial, held),
        "The share of the held-out values in the interval of each nominal level, with the high "
        "levels enlarged on the right. Below the dotted line, the error bar is too narrow. "
        "A method that calibrates its error bar on held-out snapshots has an advantage here, which "
        "it has not at the wire below.",
    )


def _wire(trial: Trial, method: Method) -> Iterator[str]:
    measured = trial.measured
    try:
        wire = HeldOutWire.of(trial, method)
    except InputError as refusal:
        cause = str(refusal).removeprefix(f"{measured.source}: ")
        yield _tag("p", f"No wire could be held out: {cause}")
        return
    inside = ""
    if wire.std is not None:
        errors = abs(wire.mean - wire.measured) - 1.96 * wire.std
        inside = f", and {np.mean(errors[np.isfinite(errors)] <= 0):.0%} lie in the 95% interval"
    yield _tag(
        "p",
        f"The method was fitted again without {probe_label(measured, wire.probe)}, where the flow "
        f"fluctuates most. Over {len(wire.times):,} samples of its {wire.variable}, the NRMSE is "
        f"{wire.nrmse:.3f}{inside}. This tests the instants between snapshots. It is a hard test: "
        "the rig has lost a probe at this very place, and the wire's own noise counts as error.",
    )
    yield _figure(figures.trace(measured, wire), "The wire's trace, and its estimate without it.")
    yield _figure(
        figures.resolved(measured, wire),
        "The share that is resolved at each frequency is 1 less the error's spectrum over the "
        "wire's, and no less than 0. The dotted line is half the snapshot rate, above which the "
        "snapshots alone resolve nothing at a fixed point.",
    )
