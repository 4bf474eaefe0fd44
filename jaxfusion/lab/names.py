"""What the heading of a column, or the name of an array, stands for."""

import functools
import re
import unicodedata

from jaxfusion.data.units import in_si

SPACE = ("x", "y", "z")
COMPONENTS = ("u", "v", "w")
FLAGS = ("valid", "invalid", "type", "flag")
"""Marks of bad vectors: above 0 is good, 0 is good, PIVlab's vector type, and not known which."""

_AXIS = "{0} {0}pos pos{0} {0}position position{0} {0}coord {0}coordinate coordinate{0} {0}grid"
_COMPONENT = (
    "{0} {0}vel vel{0} {0}velocity velocity{0} {0}component {0}original "
    "v{1} u{1} {1}vel vel{1} {1}velocity velocity{1} velocityv{1}"
)
_SPELLINGS = {
    **{axis: _AXIS.format(axis) for axis in SPACE},
    **{name: _COMPONENT.format(name, axis) for name, axis in zip(COMPONENTS, SPACE, strict=True)},
    "t": "t time times timestamp timestamps datetime epoch epochtime timeepoch unixtime "
    "elapsed elapsedtime reltime relativetime abstime absolutetime timeutc utc "
    "second seconds solutiontime zeit temps tiempo",
    "date": "date datum",
    "frame": "frame frames framenumber frameno snapshot",
    "valid": "valid isvalid validity good chc vtkvalidpointmask",
    "invalid": "invalid isinvalid isnan masked ismasked bad outlier outliers rejected",
    "type": "vectortype typevector typevectororiginal typevectorfiltered",
    "flag": "flag flags mask status",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_BRACKETS = re.compile(r"(.*?)((?:\s*(?:\[[^\[\]]*\]|\([^()]*\)))+)")
_NUMBERED = re.compile(r"(?:(points)|u|velocity):([012])", re.IGNORECASE)  # as ParaView writes
_PIXELS = re.compile(r"(px|pix|pixels?)(/(frame|dt|s))?", re.IGNORECASE)
_COUNTS = re.compile(
    r"1|#|(frame|snapshot|image|sample|(time ?)?step|count|iteration)s?"
    r"([ _](number|index|no\.?))?|index",
    re.IGNORECASE,
)


def plain(text: str) -> str:
    """Text on one line, without colour codes or other control characters."""
    words = re.sub(r"\x1b\[[\d;]*m", "", text).split()
    return "".join(filter(str.isprintable, unicodedata.normalize("NFC", " ".join(words)))).strip()


def folded(text: str) -> str:
    """The letters and digits of a name, in one case."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", plain(text)).casefold()))


def is_units(text: str) -> bool:
    return bool(in_si(text) or _PIXELS.fullmatch(text))


def is_count(units: str) -> bool:
    """Whether a clock in these units counts frames or samples, and so holds no times."""
    return bool(_COUNTS.fullmatch(units))


@functools.lru_cache(4096)
def split_units(heading: str) -> tuple[str, str]:
    """Return the name and the units in a heading.

    >>> [split_units(heading) for heading in ("u [m/s]", "X mm", "t_ms", "wire_1")]
    [('u', 'm/s'), ('X', 'mm'), ('t', 'ms'), ('wire_1', '')]
    """
    heading = plain(heading).translate(str.maketrans("（）［］", "()[]"))
    if bracketed := _BRACKETS.fullmatch(heading):
        units = re.split(r"[\[(]", bracketed[2])[-1][:-1].strip()
        return split_units(bracketed[1].rstrip("/ "))[0], "" if units == "-" else units
    for gap in re.finditer(r"(?<=\S)(?: in |[ _/]+)", heading):
        name, tail = heading[: gap.start()], re.sub("_per_|_", "/", heading[gap.end() :])
        role = _ROLES.get(folded(name))
        # Only units of the right kind are split off, or u_min would be u in minutes.
        quantity = "time" if role == "t" else "length" if role in SPACE else "speed"
        tail = re.sub("^(c|m|)mp?s$", r"\1m/s", tail) if quantity == "speed" else tail
        if _PIXELS.fullmatch(tail) or (in_si(tail) or ("",))[0] == quantity:
            return name, tail
    return heading, ""


@functools.lru_cache(4096)
def role_of(heading: str) -> str | None:
    """The coordinate, component, clock or flag that a heading stands for, if any.

    >>> [role_of(heading) for heading in ("Velocity u [m/s]", "VY", "|V|", "sig2noise")]
    ['u', 'v', None, None]
    """
    name = split_units(heading)[0]
    if vector := _NUMBERED.fullmatch(name):
        return (SPACE if vector[1] else COMPONENTS)[int(vector[2])]
    # |V|, u'v' and d/dx are derived quantities, whose letters alone would pass for others.
    return None if re.search(r"[|'/^]", name) else _ROLES.get(folded(name))
