"""Tables, as CSV and as Markdown."""

import csv
import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxfusion.plots import METHOD_STYLES

Row = dict[str, Any]
"""Values by column. The paper's value for "name" is under "name_paper"."""


@dataclasses.dataclass(frozen=True)
class Section:
    """Columns that Markdown shows together, as headings by name. The CSV has all side by side."""

    title: str
    columns: Mapping[str, str]
    style: str = ".3f"
    bold_lowest: bool = False


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows, which the `keys` tell apart."""

    name: str
    keys: Mapping[str, str]
    sections: Sequence[Section]
    rows: Sequence[Row]

    def save(self, folder: Path) -> None:
        (folder / f"{self.name}.md").write_text(self.markdown(), encoding="utf-8")
        names = list(self.keys)
        for name in (name for section in self.sections for name in section.columns):
            names.append(name)
            if any(f"{name}_paper" in row for row in self.rows):
                names.append(f"{name}_paper")
        with (folder / f"{self.name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(names)
            writer.writerows([_text(row.get(name), ".6g") for name in names] for row in self.rows)

    def markdown(self) -> str:
        return "\n".join(self._markdown(section) for section in self.sections)

    def _markdown(self, section: Section) -> str:
        lines = [
            [*self.keys.values(), *section.columns.values()],
            ["---"] * len(self.keys) + ["--:"] * len(section.columns),
            *([str(row[key]) for key in self.keys] + _cells(row, section) for row in self.rows),
        ]
        body = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
        beside = any(f"{name}_paper" in row for row in self.rows for name in section.columns)
        return f"{section.title}{', with the paper’s in brackets' if beside else ''}:\n\n{body}"


def by_method(prefix: str, methods: Sequence[str]) -> dict[str, str]:
    return {f"{prefix}_{method}": METHOD_STYLES[method]["label"] for method in methods}


def _cells(row: Row, section: Section) -> list[str]:
    texts = [_text(row.get(name), section.style) for name in section.columns]
    lowest = min(filter(None, texts), key=float, default=None) if section.bold_lowest else None
    cells = []
    for name, text in zip(section.columns, texts, strict=True):
        paper = f" ({row[f'{name}_paper']:.2f})" if f"{name}_paper" in row else ""
        cells.append((f"**{text}**" if text == lowest else text or "–") + paper)
    return cells


def _text(value: Any, style: str) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else format(value, style)
    return "" if value is None else str(value)
