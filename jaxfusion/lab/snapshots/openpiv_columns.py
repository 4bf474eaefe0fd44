"""What the columns of a table without headings are, by OpenPIV's custom."""

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.snapshots.parts import is_matrix
from jaxfusion.lab.text.cells import filled
from jaxfusion.lab.text.tables import Table

_FLAG_CODES = (-3, -2, -1, 0, 1, 2, 3)


def openpiv_headings(table: Table, hints: Hints) -> tuple[str, ...]:
    """x, y, u and v, and then flags or qualities, unless the user has numbered those four."""
    count = filled(table.first_row)
    headings = [f"column {place + 1}" if place < count else "" for place in range(table.width)]
    if hints.columns.keys() & set("xyzuv"):
        return tuple(headings)
    if count > 4 and is_matrix(table) and all(map(np.ptp, table.numbers([0, 1]).values())):
        raise InputError(
            f"line {table.heading_line}: the {count} columns have no headings, and the first two "
            "are no grid of x and y. If this is a matrix of one component, give --axes y,x and "
            "--spacing. If not, number the columns, as in --column x=1 --column u=3."
        )
    if count == len(table.program.headings):
        return (*table.program.headings, *[""] * (table.width - count))
    headings[: min(count, 4)] = "xyuv"[:count]
    given, skipped = hints.columns.values(), hints.skip.among(headings)
    extra = [at for at in range(4, count) if str(at + 1) not in given and at not in skipped]
    columns = table.numbers([2, *extra]) if extra else {}
    for place in extra:
        values = columns[place][np.isfinite(columns[place])]
        if np.isin(values, _FLAG_CODES).all():
            headings[place] = f"flag (column {place + 1})"
        # A quality is never negative, and a third column that never changes is rather z than u.
        elif (values < 0).any() or not np.ptp(columns[2]):
            raise InputError(
                f"line {table.heading_line}: the {count} columns have no headings, and do not "
                "look like x, y, u, v and a quality. Number each one, as in --column x=1 "
                "--column u=3. For one that is negative at bad vectors, use --column valid=NUMBER."
            )
        else:
            headings[place] = f"quality (column {place + 1})"
            warn(
                f"column {place + 1} has no heading, and is left out as a quality. "
                f"If it is a velocity, use --column w={place + 1}."
            )
    return tuple(headings)
