"""A table of numbers in text, and reading its columns."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.programs import UNKNOWN, Program
from jaxfusion.lab.text.cells import as_number, as_seconds, filled, is_blank, is_stamp, split

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text that are yet to be parsed, and what stands above them.

    Attributes:
        lines: the rows, among which may be empty lines and comments. The first is a row.
        line_numbers: where each of those stands in the file.
        width: how many cells a row has.
        headings: one for each column, with its units, or none at all.
        heading_line: where the headings stand in the file.
        declared_rows: how many rows the header promises.
        time: the instant that the header states.
        program: the one that wrote it.
    """

    lines: Sequence[str]
    line_numbers: Sequence[int]
    delimiter: str | None
    width: int
    headings: tuple[str, ...] = ()
    heading_line: int = 1
    declared_rows: int | None = None
    time: float | None = None
    program: Program = UNKNOWN

    @functools.cached_property
    def first_row(self) -> list[str]:
        return (split(self.lines[0], self.delimiter) + [""] * self.width)[: self.width]

    def filled_width(self) -> int:
        """How many columns there are before those at the end that are empty throughout."""
        if (count := filled(self.first_row)) == self.width:
            return count
        return min(self.width, max(filled(split(row, self.delimiter)) for _, row in self._rows()))

    def empty_row(self) -> int | None:
        """The line of the first empty row between two others, unless all rows stand apart."""
        empty = [at for at, line in enumerate(self.lines) if not line.strip(' \t,;"')]
        last = len(self.lines) - 1
        while empty and empty[-1] == last:
            last = empty.pop() - 1
        return self.line_numbers[empty[0]] if 0 < 2 * len(empty) < last else None

    def line_of(self, row: int) -> int:
        return [number for number, _ in self._rows()][row]

    def at(self, row: int) -> str:
        """How a message points to a row."""
        return f"line {self.line_of(row)}: "

    def headed_by_first_row(self) -> "Table":
        numbers, lines = zip(*list(self._rows())[1:] or [(1, self.lines[0])], strict=True)
        return dataclasses.replace(
            self, lines=lines, line_numbers=numbers, headings=tuple(self.first_row)
        )

    def cells(self) -> list[list[str]]:
        """Every row's cells, as text."""
        rows = (split(line, self.delimiter) for _, line in self._rows())
        return [row + [""] * (self.width - len(row)) for row in rows]

    def words(self, column: int) -> np.ndarray:
        """Return a column as text."""
        parsed = self.parse({column: "U40"})
        if parsed and not any(
            is_blank(line) for line in self.lines if line[:1] not in "-0123456789"
        ):
            return parsed[column]
        return np.array([row[column] for row in self.cells()])

    def numbers(self, columns: Iterable[int]) -> dict[int, np.ndarray]:
        """Return columns as float64, with NaN for empty cells, and timestamps as seconds."""
        kinds = {column: "U48" if is_stamp(self.first_row[column]) else "f8" for column in columns}
        parsed = self.parse(kinds)
        if parsed is None:
            return self._cell_by_cell(list(kinds))
        return {
            column: self._seconds(cells.tolist()) if kinds[column] == "U48" else cells
            for column, cells in parsed.items()
        }

    def numbers_beside(
        self, spelled: Mapping[int, np.ndarray], columns: Sequence[int]
    ) -> dict[int, np.ndarray] | None:
        """Return columns quickly, if all rows are regular and other columns are `spelled` so."""
        texts = {column: text.dtype.str for column, text in spelled.items()}
        parsed = self.parse(dict.fromkeys(columns, "f8") | texts)
        if parsed and all(parsed.pop(c).tobytes() == text.tobytes() for c, text in spelled.items()):
            return parsed
        return None

    def parse(self, kinds: Mapping[int, str]) -> dict[int, np.ndarray] | None:
        """Return columns in the given dtypes at NumPy's speed, or None if any row is irregular."""
        fields = [(str(column), kinds.get(column, "S1")) for column in range(self.width)]
        quote = '"' if '"' in self.lines[0] else None
        try:
            rows = np.loadtxt(self.lines, fields, None, self.delimiter, quotechar=quote, ndmin=1)
        except ValueError:
            return None
        return {column: rows[str(column)] for column in kinds}

    def _rows(self) -> Iterable[tuple[int, str]]:
        numbered = zip(self.line_numbers, self.lines, strict=True)
        return ((number, line) for number, line in numbered if not is_blank(line))

    def _cell_by_cell(self, columns: Sequence[int]) -> dict[int, np.ndarray]:
        fewest = max(filled(self.first_row), filled(self.headings))
        cells: dict[int, list[str]] = {column: [] for column in columns}
        for number, line in self._rows():
            row = split(line, self.delimiter)
            if len(row) < fewest or filled(row) > self.width:
                raise InputError(
                    f"line {number}: expected {fewest} values, got {len(row)} in {line[:60]!r}. "
                    "If the file is cut off, export it again. If that line is no row of the "
                    "table, put # before it."
                )
            for column, collected in cells.items():
                collected.append(row[column] if column < len(row) else "")
        stamped = [column for column in columns if is_stamp(self.first_row[column])]
        times = {column: self._seconds(cells.pop(column)) for column in stamped}
        check_decimal_marks(list(cells.values()), self.line_of)
        return times | {column: self._floats(texts) for column, texts in cells.items()}

    def _floats(self, cells: Sequence[str]) -> np.ndarray:
        values = list(map(as_number, cells))
        if None in values:
            row = values.index(None)
            raise InputError(
                f"line {self.line_of(row)}: {cells[row][:40]!r} is not a number. Write numbers "
                "without units or thousands marks, and NaN where there is none."
            )
        return np.array(values, np.float64)

    def _seconds(self, cells: Sequence[str]) -> np.ndarray:
        seconds = as_seconds(cells)
        if np.isnan(seconds).any():
            row = int(np.argmax(np.isnan(seconds)))
            raise InputError(
                f"line {self.line_of(row)}: {cells[row][:40]!r} is not a timestamp. "
                "Write it as 2024-05-01 12:00:00.25."
            )
        return seconds


def with_points(body: list[str], delimiter: str | None) -> list[str]:
    """Turn decimal commas into points, where no point is there to be confused with them."""
    if delimiter == "," or not ("," in body[0] or "," in body[len(body) // 2]):
        return body
    text = "\n".join(body)
    return body if "." in text else text.replace(",", ".").split("\n")


def check_decimal_marks(columns: Sequence[Sequence[str]], line_of: Callable[[int], int]) -> None:
    """Refuse 1,234 beside 0.5, and 1.234 beside 0,5: the mark may part thousands."""
    marked = {
        mark: [(row, cell) for cells in columns for row, cell in enumerate(cells) if mark in cell]
        for mark in ",."
    }
    for mark, cells in marked.items() if all(marked.values()) else ():
        if all(_THOUSANDS.fullmatch(cell) for _, cell in cells):
            row, cell = cells[0]
            raise InputError(
                f"line {line_of(row)}: the {mark!r} in {cell!r} may part thousands, as other cells "
                "have another decimal mark. Export without thousands marks."
            )
