"""Where probes may stand: on allowed nodes, and no closer together than a least distance."""

import dataclasses
import functools

import numpy as np
from scipy.spatial import KDTree

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis

_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Room:
    """The nodes that are free for a probe.

    Attributes:
        axes: the grid.
        free: (node,), flat.
        spacing: the least distance between probes, in the units of the axes.
    """

    axes: tuple[Axis, ...]
    free: np.ndarray
    spacing: float

    def beside(self, places: np.ndarray) -> "Room":
        """What is left once probes stand at `places` (probe, axis), in the units of the axes."""
        free = self.free.copy()
        for near in self._tree.query_ball_point(places, self._reach):
            free[near] = False
        return dataclasses.replace(self, free=free)

    def near(self, node: int) -> list[int]:
        """The nodes that a probe on a flat node rules out, which include its own."""
        return self._tree.query_ball_point(self._tree.data[node], self._reach)

    def without(self, nodes: np.ndarray) -> np.ndarray:
        """The mask (node,) of what is free once probes stand on some flat nodes."""
        return self.beside(self._tree.data[nodes]).free

    @functools.cached_property
    def packed(self) -> np.ndarray:
        """A mask (node,) of as many probes as fit when they are set down row by row."""
        if not self.spacing:
            return self.free
        free, taken = self.free.copy(), np.zeros_like(self.free)
        for node in np.flatnonzero(free).tolist():
            if free[node]:
                taken[node], free[self.near(node)] = True, False
        return taken

    @property
    def capacity(self) -> int:
        """How many probes fit."""
        return int(self.packed.sum())

    def check_holds(self, count: int) -> None:
        """Refuse more probes than fit."""
        if (most := self.capacity) < count:
            apart = f", {self.spacing:g} apart" if self.spacing else ""
            remedy = "widen the region" + ", or lessen the spacing" * bool(self.spacing)
            raise InputError(
                f"the region has room for {most} probe{'s' * (most != 1)} on its unmasked "
                f"nodes{apart}, and not for {count}. "
                + (f"Ask for at most {most}, or {remedy}." if most else f"{remedy.capitalize()}.")
            )

    @property
    def _reach(self) -> float:
        """Coordinates are often rounded, so a pair that is a hair too close may stand."""
        steps = [abs(np.diff(axis.coordinates)).min() for axis in self.axes if len(axis) > 1]
        return max(self.spacing * (1 - _ROUNDING), _ROUNDING * min(steps, default=1.0))

    @functools.cached_property
    def _tree(self) -> KDTree:
        grid = np.meshgrid(*(axis.coordinates for axis in self.axes), indexing="ij")
        places = np.stack([line.ravel() for line in grid], 1)
        return periodic_tree(places, np.array([axis.period or 0.0 for axis in self.axes]))


def periodic_tree(places: np.ndarray, periods: np.ndarray) -> KDTree:
    """A search tree of places (place, axis), where a period of 0 means that an axis has none."""
    sizes = np.where(periods > 0, periods, 1)
    # A tiny negative number wraps to the period itself, which the tree refuses: so wrap twice.
    return KDTree(np.where(periods > 0, places % sizes % sizes, places), boxsize=periods)
