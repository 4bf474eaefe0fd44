"""The cells in a line of text: where they part, and the numbers and times that they spell."""

import csv
import datetime
import functools
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

NUMBER_FIRST = re.compile(r"\s*([-+]?\.?\d|nan\b)", re.IGNORECASE)
_SHEET_ERRORS = r"#(?:N/[AV]|NV|DIV/0!|VALUE!|WERT!|NUM!|REF!)"
_MISSING = re.compile(
    rf"|-+|n/?a|null|none|{_SHEET_ERRORS}|[-+]?nan\(\w*\)|[-+]?1[.,]#[a-z]+\d*", re.IGNORECASE
)
_COMMA_NUMBER = re.compile(r"[-+]?(\d+(,\d+)?(e[-+]?\d+)?|nan|inf)|[\d:./-]+(,\d+)?", re.IGNORECASE)
_STAMP = re.compile(
    r"(?P<date>\d{1,4}[-/. ](?:\d{1,2}|[a-z]{3,9})[-/. ]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d)?[T ,]*"
    r"(?:(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|(?P<sign>[-+])(?P<east>\d\d):?(?P<east_minutes>\d\d)?)?)?",
    re.IGNORECASE,
)
_MINUTES = re.compile(r"(\d{1,4}):([0-5]\d(?:[.,]\d+)?)")
_DATE_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%d %m %y", "%m %d %y")
_DAY = 86400


def delimiter_of(line: str) -> str | None:
    """What parts the cells of a row. None stands for any run of spaces and tabs."""
    bare = re.sub(r'"[^"]*"', "0", line) if '"' in line else line
    if ",\t" in bare:
        return ","
    for mark in ";\t|":
        if mark in bare.strip(" ") and not (mark == "\t" and "\t" not in bare.strip()):
            return mark
    words = bare.split()
    if "," not in bare or (len(words) > 1 and all(map(_COMMA_NUMBER.fullmatch, words))):
        return None
    return ","


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def filled(cells: Sequence[str]) -> int:
    """How many cells there are before the empty ones at the end."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def is_blank(line: str) -> bool:
    """Whether a line is empty, a comment, or bare separators."""
    text = line.strip(' \t\xa0,;|"\x1a')
    return not text or (text.startswith(("#", "%", "//")) and not re.match(_SHEET_ERRORS, text))


def as_number(cell: str) -> float | None:
    """The number in a cell, NaN for a sign of a missing one, and None for anything else.

    >>> [as_number(cell) for cell in ("1,5e3", "−2", "#N/A", "1,234.5")]
    [1500.0, -2.0, nan, None]
    """
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        if _MISSING.fullmatch(cell):
            return math.nan
    text = unicodedata.normalize("NFKC", cell).lower().replace("−", "-")
    text = re.sub(r"(?<=[\d.])d(?=[-+]\d)", "e", text)  # Fortran's exponent
    if text in ("true", "false"):
        return float(text == "true")
    return None if text == cell else as_number(text)


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, both, or minutes and seconds."""
    if _MINUTES.fullmatch(cell):
        return True
    match = _STAMP.fullmatch(cell)
    return bool(match and (match["hours"] or (match["date"] and any(_midnights(match["date"])))))


def as_seconds(stamps: Sequence[str]) -> np.ndarray:
    """Seconds since 1970, and NaN for what is no timestamp. A missing time zone is UTC.

    If 01/02 could be in January or in February, the reading with the shorter record is taken.
    Times of day without a date may pass midnight. 15:20 is a time of day, unless it stands beside
    the like of 15:20.01, which is minutes and seconds, and may pass the hour.

    >>> np.diff(as_seconds(["2024-05-01T12:00:00Z", "01.05.2024 14:00:00,5+02:00"]))
    array([0.5])
    """
    clock, dates = np.full(len(stamps), np.nan), [""] * len(stamps)
    if any(re.fullmatch(r"\s*\d+:\d\d[.,]\d+\s*", stamp) for stamp in stamps[:1000]):
        for row, stamp in enumerate(stamps):
            if match := _MINUTES.fullmatch(stamp.strip()):
                clock[row] = 60 * int(match[1]) + float(match[2].replace(",", "."))
        return clock + 3600 * np.cumsum(np.diff(clock, prepend=clock[:1]) < -1800)
    for row, stamp in enumerate(stamps):
        if (match := _STAMP.fullmatch(stamp.strip())) and (match["hours"] or match["date"]):
            clock[row], dates[row] = _time_of_day(match), match["date"] or ""
    if not any(dates):
        midnights_passed = np.cumsum(np.diff(clock, prepend=clock[:1]) < -_DAY / 2)
        return _midnights("2000-01-01")[0] + _DAY * midnights_passed + clock
    distinct, which = np.unique(dates, return_inverse=True)
    readings = np.array([_midnights(date) for date in distinct], float).T
    readings[readings == 0] = np.nan
    readings = np.where(np.isnan(readings), np.fmax.reduce(readings), readings)
    spans = np.fmax.reduce(readings, 1) - np.fmin.reduce(readings, 1)
    return readings[np.argmin(spans)][which] + clock


def _time_of_day(match: re.Match[str]) -> float:
    hours, minutes = int(match["hours"] or 0), int(match["minutes"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    if match["sign"]:
        east = 60 * int(match["east"]) + int(match["east_minutes"] or 0)
        minutes -= east if match["sign"] == "+" else -east
    return 3600 * hours + 60 * minutes + float((match["seconds"] or "0").replace(",", "."))


@functools.lru_cache(256)
def _midnights(date: str) -> tuple[float, ...]:
    """When a date begins, read in each of the orders, and 0 where it cannot be read so."""

    def read(order: str) -> float:
        try:
            day = datetime.datetime.strptime(re.sub(r"[-/.]", " ", date), order)
        except ValueError:
            return 0.0
        return day.replace(tzinfo=datetime.UTC).timestamp()

    return tuple(map(read, _DATE_ORDERS))
