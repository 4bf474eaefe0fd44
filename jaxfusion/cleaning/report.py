"""What cleaning found."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfusion.data.measurements import Measurements, probe_label


@dataclasses.dataclass(frozen=True)
class Finding:
    """One correction: the step that made it, the variable, a sentence, and its numbers."""

    step: str
    variable: str
    message: str
    details: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Report:
    """The corrections that `clean` made. It is false if there were none."""

    findings: tuple[Finding, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.findings)

    def __str__(self) -> str:
        return "\n".join(finding.message for finding in self.findings) or "nothing to correct"

    def to_json(self) -> str:
        return json.dumps([dataclasses.asdict(finding) for finding in self.findings])


def listed(measured: Measurements, probes: Iterable[int]) -> str:
    """Name a few probes, and count the rest."""
    first = list(probes)
    rest = f" and {len(first) - 3} more" if len(first) > 3 else ""
    return ", ".join(probe_label(measured, probe) for probe in first[:3]) + rest


def channels_listed(measured: Measurements, kind: str, name: str, channels: Iterable[int]) -> str:
    """Name some "probes" of a variable, or some channels of one of the "signals"."""
    if kind == "probes":
        return f"{name} of {listed(measured, channels)}"
    names = measured.signal_names.get(name)
    first = [repr(names[channel]) if names else str(channel) for channel in channels]
    rest = f" and {len(first) - 6} more" if len(first) > 6 else ""
    return f"channel{'s' * (len(first) > 1)} {', '.join(first[:6])}{rest} of the signal {name!r}"


def sensor_finding(
    measured: Measurements,
    kind: str,
    name: str,
    step: str,
    action: str,
    channels: np.ndarray,
    **numbers: np.ndarray,
) -> Finding:
    """A finding whose sentence is an `action` and then the channels, with `numbers` for each."""
    details = {"probes" if kind == "probes" else "channels": channels, **numbers}
    message = f"{action} {channels_listed(measured, kind, name, channels)}"
    return Finding(step, name, message, {key: x.tolist() for key, x in details.items()})
