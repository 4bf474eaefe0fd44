"""Converting between units of time, of length and of speed."""

_SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "µs", "μs", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hour", "hours"], 3600.0),
    **dict.fromkeys(["day", "days"], 86400.0),
}
_METRES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["cm"], 1e-2),
    **dict.fromkeys(["mm", "millimeter", "millimeters", "millimetre", "millimetres"], 1e-3),
    **dict.fromkeys(["um", "µm", "μm", "micron", "microns"], 1e-6),
    **dict.fromkeys(["in", "inch", "inches"], 0.0254),
    **dict.fromkeys(["ft", "feet"], 0.3048),
}


def in_si(units: str) -> tuple[str, float] | None:
    """Return the quantity that `units` measure and their size in SI, if they are known.

    >>> in_si("mm s-1")
    ('speed', 0.001)
    """
    text = units.strip().lower()
    if text in _SECONDS:
        return "time", _SECONDS[text]
    if text in _METRES:
        return "length", _METRES[text]
    length, time = text.partition("/")[::2]
    if text.endswith("-1") and len(words := text[:-2].rstrip("^*").replace(".", " ").split()) == 2:
        length, time = words
    if length.strip() in _METRES and time.strip() in _SECONDS:
        return "speed", _METRES[length.strip()] / _SECONDS[time.strip()]
    return None


def factor(source: str, target: str) -> float | None:
    """What turns values in `source` units into `target` units, or None if nothing does.

    Units that are not stated are taken to agree.
    """
    if not source.strip() or not target.strip() or source.strip() == target.strip():
        return 1.0
    ours, theirs = in_si(source), in_si(target)
    return ours[1] / theirs[1] if ours and theirs and ours[0] == theirs[0] else None
