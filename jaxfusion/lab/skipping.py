"""Which columns `--skip` leaves out, when the snapshots, probes and signals all have some."""

import dataclasses
import re
from collections.abc import Container, Sequence

from jaxfusion._support.errors import warn
from jaxfusion.lab.names import folded, plain, role_of, split_units

_SOURCES = ("probes", "signals", "snapshots")
_NUMBER = re.compile(r"(?:column )?([0-9]{1,9})")


@dataclasses.dataclass(frozen=True)
class Skips:
    """The entries of `--skip`, as they apply to the files of one source.

    An entry such as "probes:4" applies to that source alone. A bare name applies to every source.
    A bare number applies only to the first source that has such a column.

    Attributes:
        source: "probes", "signals" or "snapshots".
        used_by: for each bare entry, the sources that it has matched. All sources share it.
    """

    entries: Sequence[str] = ()
    source: str = ""
    used_by: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    def of(self, source: str) -> "Skips":
        """Return the same entries, as they apply to another source."""
        return dataclasses.replace(self, source=source)

    def only(self, source: str, names: Sequence[str]) -> "Skips":
        """Return the entries, with `names` added for one source in place of their bare forms."""
        others = [entry for entry in self.entries if entry not in names]
        return dataclasses.replace(self, entries=[*others, *(f"{source}:{n}" for n in names)])

    def among(self, headings: Sequence[str], unnumbered: Container[int] = ()) -> set[int]:
        """Return the places to leave out. Those that are `unnumbered` go only by name."""
        places = set()
        for entry in self.entries:
            source, _, name = entry.partition(":")
            if source not in _SOURCES:
                source, name = "", entry
            if source not in ("", self.source):
                continue
            found, number = _named(name, headings), _NUMBER.fullmatch(name)
            if number and not found and (place := int(number[1]) - 1) not in unnumbered:
                found = [place] if 0 <= place < len(headings) else []
            if found and (source or self._applies(name, bool(number), headings[found[0]])):
                places.update(found)
        return places

    def named(self, names: Sequence[str]) -> set[int]:
        """Return the places to leave out among things that have no numbers, such as wires."""
        return self.among(names, range(len(names)))

    def _applies(self, entry: str, is_number: bool, heading: str) -> bool:
        """Whether a bare entry leaves out a column here. Warn if it has matched another source."""
        sources = self.used_by.setdefault(entry, [self.source])
        first = sources[0]
        if self.source not in sources:
            sources.append(self.source)
            if is_number:
                warn(
                    f"--skip {entry} leaves out a column of the {first} only. For that of the "
                    f"{self.source}, write --skip {self.source}:{entry}."
                )
            elif self.source == "snapshots" and role_of(heading):
                warn(
                    f"--skip {entry} leaves out {heading!r} of the snapshots too. "
                    f"To keep that, write --skip {first}:{entry}."
                )
        return first == self.source or not is_number


def _named(name: str, headings: Sequence[str]) -> list[int]:
    """The places of a name. Its exact spelling comes first, so that T leaves t alone."""
    for spell in (plain, folded):
        found = [
            place
            for place, heading in enumerate(headings)
            if heading and spell(name) in (spell(heading), spell(split_units(heading)[0]))
        ]
        if found:
            return found
    return []
