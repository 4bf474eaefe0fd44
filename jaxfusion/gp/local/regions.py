"""A prior that changes over the grid, from one region of tiles to the next."""

import dataclasses

import numpy as np

from jaxfusion.gp.local.tiles import Tiling
from jaxfusion.kernels import Prior


@dataclasses.dataclass(frozen=True, eq=False)
class Regions:
    """Groups of tiles, each with a stationary prior.

    Attributes:
        of_tile: (tile,), the region of each.
        priors: one for each region.
        drifts: (region, axis), the nodes a period along which a region's tiles read the snapshots.
    """

    tiling: Tiling
    of_tile: np.ndarray
    priors: tuple[Prior, ...]
    drifts: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the region of each node (point, axis), which may lie off the grid."""
        return self.of_tile[self.tiling.nearest(nodes)]

    def shares(self, nodes: np.ndarray) -> np.ndarray:
        """Return each region's share (region, point) at nodes. It changes over one tile's width."""
        shares = np.ones((len(nodes), 1))
        for axis, along in enumerate(nodes.T):
            ramps = self.tiling.ramps(axis, along)
            shares = (shares[..., None] * ramps[:, None]).reshape(len(nodes), -1)
        return (shares @ np.eye(len(self.priors))[self.of_tile]).T
