"""The text of a table, from a text file or from a sheet of an Excel workbook."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.lab.opening import damage_reported, format_of, read_text

MOST_WORKBOOK_BYTES = 2**28
"""The most that a workbook may unpack to, and that a sheet may hold as text."""

T = TypeVar("T")


def parse_table(path: Path, parse: Callable[[str], T]) -> T:
    """Parse a file's text. Of a workbook, take the first sheet that `parse` accepts, as CSV."""
    kind = format_of(path)
    if kind == "text":
        return parse(read_text(path))
    if kind != "xlsx":
        raise InputError("it is not a table. Give one as text, or as an .xlsx workbook.")
    sheets, faults = dict(_sheets(path)), []
    for title, text in sheets.items():
        try:
            with naming(f"sheet {title!r}"):
                parsed = parse(text)
        except InputError as fault:
            faults.append(str(fault))
            continue
        if len(faults) + 1 < len(sheets):
            warn(f"{path}: it has several sheets, and only {title!r} is read.")
        return parsed
    raise InputError(" Also, ".join(faults[:3]) or "every sheet is empty. Check the file.")


def _sheets(path: Path) -> Iterator[tuple[str, str]]:
    import openpyxl

    # openpyxl warns of the styles and extensions that it does not keep.
    with damage_reported(), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        _check_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Not every program states them truly.
            rows, cells = [], 0
            for row in sheet.values:
                _check_size(cells := cells + 8 * (len(row) + 1))
                rows.append([" ".join(c.split()) if isinstance(c, str) else c for c in row])
            width = max(map(len, rows), default=0)
            _check_size(width * len(rows))
            text = io.StringIO()
            padded = (row + [None] * (width - len(row)) for row in rows)
            csv.writer(text, lineterminator="\n").writerows(padded)
            if text.getvalue().strip(',\n"'):
                yield sheet.title, text.getvalue()


def _check_size(size: int) -> None:
    if size > MOST_WORKBOOK_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MOST_WORKBOOK_BYTES} bytes for a workbook. "
            "Save the sheet as CSV."
        )
