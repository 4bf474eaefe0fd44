"""Writing tables and figures as they come, and copying them into the manual."""

import dataclasses
import re
import shutil
from pathlib import Path

from matplotlib.figure import Figure

import jaxfusion as jf
from experiments.paper.drawing import save_figure
from experiments.paper.tables import Table


@dataclasses.dataclass
class Report:
    """A folder of results, and what this run has put in it."""

    folder: Path
    tables: list[Table] = dataclasses.field(default_factory=list)
    figures: list[str] = dataclasses.field(default_factory=list)

    def add_table(self, table: Table) -> None:
        table.save(self.folder)
        self.tables.append(table)
        print(f"## {table.name}\n\n{table.markdown()}", flush=True)

    def add_figure(self, name: str, figure: Figure) -> None:
        save_figure(figure, self.folder, name)
        self.figures.append(name)

    def refresh(self, page: Path) -> None:
        """Put each table between its marker comments, and each figure in figures/ by the page.

        A table that the page only links to goes into tables/, as CSV.
        """
        text = page.read_text(encoding="utf-8")
        for table in self.tables:
            if f"](tables/{table.name}.csv)" in text:
                (page.parent / "tables").mkdir(exist_ok=True)
                shutil.copy(self.folder / f"{table.name}.csv", page.parent / "tables")
                continue
            begin, end = (f"<!-- {edge} {table.name} -->" for edge in ("begin", "end"))
            old = re.search(f"{re.escape(begin)}.*?{re.escape(end)}", text, re.DOTALL)
            if not old:
                raise jf.InputError(f"{page}: it has no place for a table. Add {begin} and {end}.")
            text = text.replace(old[0], f"{begin}\n\n{table.markdown()}\n{end}")
        page.write_text(text, encoding="utf-8")
        (page.parent / "figures").mkdir(exist_ok=True)
        for name in self.figures:
            shutil.copy(self.folder / f"{name}.png", page.parent / "figures")
