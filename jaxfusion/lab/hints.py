"""What the user says about files that cannot tell it themselves."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from jaxfusion._support.errors import InputError
from jaxfusion.lab.names import COMPONENTS, SPACE
from jaxfusion.lab.skipping import Skips


@dataclasses.dataclass(frozen=True)
class Hints:
    """The arguments of `read_lab_files` that the readers need, checked."""

    columns: Mapping[str, str]
    skip: Skips
    axes: Sequence[str]
    spacing: Mapping[str, float]
    origin: Mapping[str, float]
    units: Mapping[str, str]
    fill_value: float | None
    needs_coordinates: bool

    def __post_init__(self) -> None:
        check_choices("--column", self.columns, (*SPACE, "t", *COMPONENTS, "valid", "invalid"))
        check_choices("--axes", self.axes, (*SPACE, "t", "component"))
        check_choices("--spacing", self.spacing, SPACE)
        check_choices("--origin", self.origin, SPACE)
        check_choices("--units", self.units, (*SPACE, "t", *COMPONENTS))
        if len(set(self.axes)) < len(self.axes):
            raise InputError(f"--axes {','.join(self.axes)} repeats a name. Name each axis once.")
        for name, step in self.spacing.items():
            if not math.isfinite(step) or step == 0:
                raise InputError(f"--spacing {name}={step:g} is no step. Give a non-zero number.")


def check_choices(option: str, given: Iterable[str], choices: Sequence[str]) -> None:
    for name in given:
        if name not in choices:
            raise InputError(f"{option} cannot take {name!r}. Choose from {', '.join(choices)}.")
