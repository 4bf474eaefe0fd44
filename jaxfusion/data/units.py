"""Converting between units of time, of length and of speed."""

import datetime
import re
import unicodedata

import numpy as np

from jaxfusion._support.errors import InputError

_SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "sek", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "μs", "usec", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}
_METRES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimeters", "centimetre", "centimetres"], 1e-2),
    **dict.fromkeys(["mm", "millimeter", "millimeters", "millimetre", "millimetres"], 1e-3),
    **dict.fromkeys(["um", "μm", "micron", "microns", "micrometer", "micrometre"], 1e-6),
    **dict.fromkeys(["in", "inch", "inches"], 0.0254),
    **dict.fromkeys(["ft", "feet"], 0.3048),
}
_SPEED = re.compile(
    r"(\w+?)(?: ?/ ?| per )(\w+)|(\w+)[ .*·⋅]+(\w+?){0}|(\w+?)(s|sec|h){0}".format(
        r"(?:\^|\*\*)?[{(]?[-−]1[})]?"
    )
)
_MEGA = re.compile(r"\bM(?=(?:[msVNWAJ]|(?i:pa|hz))\b)")
"""Letter case tells milli from mega. MM and MS are only mm and ms in capitals."""
_DATE = re.compile(
    r"(\d{1,4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:Z|UTC|GMT)? *(?:([-+]?)(\d\d?):?(\d\d)?)?"
)


def in_si(units: str) -> tuple[str, float] | None:
    """Return the quantity that `units` measure and their size in SI, if they are known.

    >>> in_si("mm s-1")
    ('speed', 0.001)
    """
    text = _normal(units)
    if text in _SECONDS:
        return "time", _SECONDS[text]
    if text in _METRES:
        return "length", _METRES[text]
    if speed := _SPEED.fullmatch(text):
        length, time = filter(None, speed.groups())
        if length in _METRES and time in _SECONDS:
            return "speed", _METRES[length] / _SECONDS[time]
    return None


def factor(source: str, target: str) -> float | None:
    """What turns values in `source` units into `target` units, or None if nothing does.

    Units that are not stated are taken to agree.
    """
    if source == target or not source.strip() or not target.strip():
        return 1.0
    if _normal(source) == _normal(target):
        return 1.0
    ours, theirs = in_si(source), in_si(target)
    return ours[1] / theirs[1] if ours and theirs and ours[0] == theirs[0] else None


def on_clock(times: np.ndarray, source: str, target: str) -> np.ndarray:
    """Convert times. Their units may count from a date, as in "seconds since 2024-05-01"."""
    (own_step, _, own_date), (step, _, date) = (x.partition(" since ") for x in (source, target))
    if (gain := factor(own_step, step)) is None:
        raise InputError(
            f"one clock is in {source!r}, but the snapshots use {target!r}. Convert one of them."
        )
    if not own_date or not date or own_date == date:
        return times * gain
    seconds = seconds_since_1970(own_date) - seconds_since_1970(date)
    return times * gain + seconds * (factor("s", step) or 1.0)


def seconds_since_1970(date: str) -> float:
    """Read the date in units such as "s since 1970-1-1 0:0:0" (CF conventions, section 4.4).

    >>> seconds_since_1970("1970-1-2 0:00:1.5 -6:00")
    108001.5
    """
    parts = _DATE.fullmatch(date.strip())
    try:
        year, month, day = map(int, parts.groups()[:3] if parts else ())
        days = (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days
    except ValueError:
        raise InputError(
            f"cannot read the date {date!r}. Write it as 2024-05-01 12:00:00."
        ) from None
    assert parts
    hours, minutes, seconds, sign, zone_hours, zone_minutes = parts.groups("0")[3:]
    east = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return 86400 * days + 3600 * int(hours) + 60 * (int(minutes) - east) + float(seconds)


def _normal(units: str) -> str:
    """One spelling of letter case, spaces, superscripts, the micro sign and pixels."""
    text = " ".join(_MEGA.sub("mega", unicodedata.normalize("NFKC", units)).lower().split())
    return re.sub(r"\b(pix|pixels?)\b", "px", text)
