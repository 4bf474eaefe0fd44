"""Choosing how to place probes: one by one if they are few, and all together if they are many."""

import dataclasses
import functools

import numpy as np

from jaxfusion.planning.greedy import Greedy
from jaxfusion.planning.rakes import Rake
from jaxfusion.planning.room import Room
from jaxfusion.planning.spreading import Spreading
from jaxfusion.planning.survey import Survey

_FEW = 48
"""The most probes that `Greedy` takes on. Its steps slow down as the square of their number."""


@dataclasses.dataclass(frozen=True, eq=False)
class Placer:
    """Adds probes to those that are `fixed`. `Greedy` describes the attributes."""

    survey: Survey
    room: Room
    fixed: Rake
    probed: np.ndarray
    weights: np.ndarray

    def __call__(self, count: int, polish: bool = True) -> Rake:
        """The fixed probes and `count` more, which the room must hold."""
        nodes: list[int] = []
        if count and count + len(self.fixed) <= _FEW:
            nodes = self._greedy(count, polish)
        room = self.room
        while len(nodes) < count:
            nodes = Spreading(self.survey, self.fixed.nodes, self.weights)(room, count)
            room = dataclasses.replace(room, free=room.packed)  # Only close packing fits them in.
        return self.fixed + Rake.on_nodes(self.survey, nodes, self.probed)

    @functools.cached_property
    def _greedy(self) -> Greedy:
        return Greedy(self.survey, self.room, self.fixed, self.probed, self.weights)
