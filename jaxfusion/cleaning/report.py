"""What cleaning found."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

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
