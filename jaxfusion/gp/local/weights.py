"""The weights that turn an interval's measurements into the posterior mean at its knots."""

import dataclasses

import numpy as np
from scipy.interpolate import PchipInterpolator

from jaxfusion._support.pytrees import Array, pytree, static, storable

Missing = tuple[bool, ...]
"""Which of a pattern's snapshots and probe times an interval does not have."""


@storable("jaxfusion.Pattern")
@dataclasses.dataclass(frozen=True)
class Pattern:
    """The times of an interval's outputs and inputs, counted from its start.

    Attributes:
        knots: where the flow is estimated. The last is the interval's length.
        snapshots: the two that bound the interval, and one more on each side.
        probes: where the probes are read.
    """

    knots: tuple[float, ...]
    snapshots: tuple[float, ...]
    probes: tuple[float, ...]

    @property
    def length(self) -> float:
        return self.knots[-1]

    def knot_index(self, phases: np.ndarray) -> np.ndarray:
        """Where phases lie among the knots. The map is smooth, and the knots are even in it."""
        return PchipInterpolator(self.knots, np.arange(len(self.knots)))(phases * self.length)


@pytree
class Update:
    """The second stage, which adds `gain · (probes − forecast · snapshots)` to a tile's estimate.

    Attributes:
        kind: (tile,).
        forecast: (kind, probe input, snapshot input).
        gain: (kind, output, probe input).
        imputation: for each of the table's `missing`, the matrices (kind, missing input, other
            probe input) by which the probes' departure from their forecast corrects those inputs.
    """

    kind: Array
    forecast: Array
    gain: Array
    imputation: tuple[Array, ...]


@pytree(tag="jaxfusion.Weights")
class Weights:
    """The weights of one pattern. The outputs of a tile are (node, variable, knot), flattened.

    Attributes:
        rows: (tile, input), where each input is in an interval's column.
        kind: (tile,), for the first stage.
        weights: (kind, output, input of the first stage).
        imputation: for each of `missing`, the matrices (kind, missing input, other input) that
            estimate the first stage's missing inputs.
        deviations: (1 + missing, knot, variable, grid node), the posterior standard deviations of
            the scaled fluctuation.
        missing: the masks of the inputs that intervals may lack.
        sizes: how many inputs come from each snapshot, and from each probe time.
        update: the second stage, if there is one.
        batches: (batch, k), tiles of one kind that take one product, and -1 for none. By default
            each tile takes its own.
    """

    rows: Array
    kind: Array
    weights: Array
    imputation: tuple[Array, ...]
    deviations: Array
    pattern: Pattern = static()
    missing: tuple[Missing, ...] = static()
    sizes: tuple[int, ...] = static()
    update: Update | None = None
    batches: Array | None = None
