"""Choosing which of a file's columns or arrays hold the snapshots."""

import dataclasses
import re
from collections.abc import Sequence

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.units import in_si
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.names import COMPONENTS, FLAGS, folded, role_of, split_units
from jaxfusion.lab.programs import Program

_NOT_NEEDED = re.compile(
    r"[|'/^]|^\W*(?:[ijkp]|id|row|col)?\W*$|index|unnamed|note|comment|remark|snr|s2n|noise|qual|peak"
    r"|corr|uncert|err|resid|std|rms|mean|avg|length|mag|speed|vort|omega|div|shear|strain|swirl|press"
    r"|pix|dcev|criterion|direction|filtered|smoothed",
    re.IGNORECASE,
)
"""Headings of what is derived from the vectors or said of them, and is left out without a word."""


@dataclasses.dataclass(frozen=True)
class Roles:
    """Places among a file's columns or arrays.

    Attributes:
        places: that of each coordinate, clock and component.
        flags: the kind of flag at each place that holds one.
        unknown: those that are left out, although they might matter.
    """

    places: dict[str, int]
    flags: dict[int, str]
    unknown: list[int]


def assign_roles(headings: Sequence[str], hints: Hints, program: Program) -> Roles:
    """Give each heading its role: the one that the user gave it, or its program's, or its own."""
    given = {role: find_heading(name, headings) for role, name in hints.columns.items()}
    spelled: dict[str | None, list[int]] = {}
    known, skipped = {}, hints.skip.among(headings)
    for place, heading in enumerate(headings):
        name = split_units(heading)[0]
        if place in given.values() or place in skipped:
            continue
        if kind := program.flags.get(name.lower()):
            known[place] = kind
        else:
            spelled.setdefault(role_of(heading), []).append(place)
    unknown = [place for place in spelled.pop(None, []) if not is_needless(headings[place])]
    flags = {place: role for role in FLAGS for place in spelled.pop(role, [])}
    if sorted(folded(headings[place]) for place in flags) == ["flags", "mask"]:  # OpenPIV's pair
        flags = dict.fromkeys(flags, "invalid")
    flags |= known | {given.pop(role): role for role in FLAGS if role in given}
    places = given | {
        role: _only(role, rivals, headings)
        for role, rivals in spelled.items()
        if role and role not in given
    }
    if not places.keys() & set(COMPONENTS):
        raise InputError(
            f"none of {listed(headings)} is a velocity that jaxfusion knows. "
            "Say which is, as in --column u=NAME, with a name or a column's number."
        )
    return Roles(dict(sorted(places.items())), flags, unknown)


def is_needless(heading: str) -> bool:
    """Whether a heading is that of a remark, a quality or a derived quantity."""
    return bool(_NOT_NEEDED.search(split_units(heading)[0]))


def mention_unknown(names: Sequence[str]) -> None:
    if names:
        warn(
            f"{listed(names)} is not understood, and is left out. If it is a velocity or a flag, "
            "say so, as in --column w=NAME or --column valid=NAME. If not, use --skip NAME."
        )


def find_heading(wanted: str, headings: Sequence[str]) -> int:
    """The place of a heading, given as it is written, without its units, or by number."""
    for spellings in (headings, [split_units(heading)[0] for heading in headings]):
        for spell in (str, folded):
            found = [place for place, name in enumerate(spellings) if spell(name) == spell(wanted)]
            if len(found) == 1:
                return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(headings):
        return int(wanted) - 1
    raise InputError(
        f"{wanted!r} is not one of {listed(headings)}. "
        f"Give one of those, or a number from 1 to {len(headings)}."
    )


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return f"[{shown}{', ...' if len(names) > most else ''}]"


def _only(role: str, rivals: Sequence[int], headings: Sequence[str]) -> int:
    """Of a column in pixels and the same in physical units, take the second."""
    physical = [place for place in rivals if in_si(split_units(headings[place])[1])]
    if len(physical or rivals) > 1:
        raise InputError(
            f"each of {listed([headings[place] for place in rivals])} could be {role}. "
            f"Choose one with --column {role}=NAME."
        )
    return (physical or rivals)[0]
