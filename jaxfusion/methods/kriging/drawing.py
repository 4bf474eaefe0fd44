"""Drawing from the prior: white noise under each region's filter, blended across the regions.

The filters act by FFT. In time they reach only so far, so a tick gets the same value from any chunk
that holds its noise. In space the grid is padded, and taken as periodic.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import Axis
from jaxfusion.gp.local.points import PROBE, SNAPSHOT, Layout
from jaxfusion.gp.local.regions import Regions
from jaxfusion.gp.sampling import labelled_noise
from jaxfusion.kernels import Prior
from jaxfusion.methods.kriging.lattice import TimeLattice
from jaxfusion.methods.kriging.spectra import square_root_filter
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.readings import node_stencil

_MARGIN, _MOST_MARGIN = 8, 48
"""The nodes of noise on each side of a region, to which those that the flow crosses are added."""


@pytree
class PriorDraw:
    """The filters, and the places that they serve.

    An axis is *cut* if regions change along it. A region filters a box: a stretch of each cut
    axis, and all of the other axes and of a chunk's time.

    Attributes:
        filters: (region, variable, variable, *box, frequency along the other axes and time).
        nodes: (region, *box), the flat node of the domain's cut axes at each place in a box.
        weights: (region, *box), the region's share in the draw there.
        wires: reads the wires from the flattened (variable, *domain).
        snapshot_noise: (variable, node), the standard deviation of a snapshot's noise.
        probe_noise: (wire,), the standard deviation of a probe's noise.
        domain: the padded grid. Node i of the field is at i modulo its size.
    """

    filters: Array
    nodes: Array
    weights: Array
    wires: Stencil | None
    snapshot_noise: Array
    probe_noise: Array
    domain: tuple[int, ...] = static()
    cut: tuple[int, ...] = static()
    lattice: TimeLattice = static()

    @classmethod
    def of(cls, regions: Regions, layout: Layout, lattice: TimeLattice) -> "PriorDraw":
        """Work out the filter of each region's prior."""
        tiling, priors = regions.tiling, regions.priors
        labels, places = regions.of_tile.reshape(tiling.rows), layout.wire_nodes
        crossed = np.abs(regions.drifts).max(0) * lattice.reach * lattice.step / 2
        # A narrow box blurs the ties between variables, such as continuity, that the weights use.
        least = _MARGIN * (3 if len(layout.seen) > 1 else 1)
        margins = np.minimum(least + crossed.astype(int), _MOST_MARGIN)
        padded = map(_padded, tiling.shape, tiling.periodic, places.T, margins)
        lines, domain = zip(*padded, strict=True)
        cut = tuple(axis for axis in range(labels.ndim) if np.diff(labels, axis=axis).any())

        shares = np.equal.outer(np.arange(len(priors)), labels).astype(float)
        for axis, (line, size) in enumerate(zip(lines, domain, strict=True)):
            ramps = np.zeros((size, tiling.rows[axis]))
            ramps[line % size] = tiling.ramps(axis, line)
            shares = np.tensordot(shares, ramps, (1, 1)) if axis in cut else shares[:, 0]
        nodes, weights = _boxes(shares, margins[list(cut)])
        sizes = dict(enumerate(domain)) | dict(zip(cut, nodes.shape[1:], strict=True))
        filters = [_filter(prior, tuple(sizes.values()), cut, lattice) for prior in priors]

        noise = jnp.sqrt(jnp.stack([prior.noise for prior in priors]))
        return cls(
            jnp.stack(filters),
            nodes,
            weights,
            _wires(domain, places, layout.wire_variable) if len(places) else None,
            noise[regions.at(tiling.nodes), SNAPSHOT].T,
            noise[regions.at(places), PROBE, layout.wire_variable],
            domain,
            cut,
            lattice,
        )

    def chunk(self, key: jax.Array, labels: jax.Array) -> jax.Array:
        """Draw (tick, variable, *domain), given the labels (tick, 2) of a chunk's noise."""
        shape, lattice = (self.filters.shape[1], *self.domain), self.lattice
        noise = labelled_noise(key, labels, shape, self.filters.real.dtype)
        order = (1, *(2 + axis for axis in self.cut), *_whole(self.domain, self.cut, 2), 0)
        noise, dense = noise.transpose(order), range(1 + len(self.cut), len(order))
        spectrum = jnp.fft.fftn(jnp.fft.rfft(noise), axes=dense[:-1])
        by_node = spectrum.reshape(len(spectrum), math.prod(noise.shape[1 : dense[0]]), -1)
        along_cut = range(1, 1 + len(self.cut))

        def add_region(total: jax.Array, region: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            response, nodes, weights = region
            box = jnp.fft.fftn(by_node[:, nodes], axes=along_cut)
            box = jnp.fft.ifftn((response * box).sum(1), axes=along_cut)
            return total.at[:, nodes].add(weights[..., None].astype(noise.dtype) * box), None

        regions = tuple(map(jnp.asarray, (self.filters, self.nodes, self.weights)))
        total = jax.lax.scan(add_region, jnp.zeros_like(by_node), regions)[0]
        total = jnp.fft.ifftn(total.reshape(spectrum.shape), axes=dense[:-1])
        drawn = jnp.fft.irfft(total, lattice.length)[..., lattice.reach : -lattice.reach]
        return drawn.transpose(np.argsort(order))


def _whole(domain: tuple[int, ...], cut: tuple[int, ...], first: int) -> list[int]:
    return [first + axis for axis in range(len(domain)) if axis not in cut]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _filter(
    prior: Prior, box: tuple[int, ...], cut: tuple[int, ...], lattice: TimeLattice
) -> jax.Array:
    response = square_root_filter(prior, box, lattice)
    response = response.transpose(0, 1, *(2 + axis for axis in cut), *_whole(box, cut, 2), -1)
    return response.reshape(*response.shape[: 2 + len(cut)], -1)


def _padded(size: int, wraps: bool, probes: np.ndarray, margin: int) -> tuple[np.ndarray, int]:
    """Return the nodes of an axis that the field and the probes read, and the domain's size."""
    if wraps or size == 1:
        return np.arange(size), size
    low, high = math.floor(probes.min(initial=1)) - 1, math.ceil(probes.max(initial=0)) + 1
    line = np.arange(min(0, low), max(size, high + 1))
    return line, scipy.fft.next_fast_len(len(line) + 3 * int(margin))


def _boxes(shares: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut boxes of one size from the regions' shares (region, *cut axes): nodes, and shares."""
    regions, sizes, lines = len(shares), shares.shape[1:], []
    for axis, (size, margin) in enumerate(zip(sizes, margins, strict=True)):
        used = np.moveaxis(shares, 1 + axis, 1).reshape(regions, size, -1).max(2)
        starts, spans = np.array([_arc(np.flatnonzero(row), size) for row in used]).T
        width = min(size, scipy.fft.next_fast_len(int(spans.max() + 2 * margin)))
        lines.append(((starts - (width - spans) // 2)[:, None] + np.arange(width)) % size)
    numbers = np.arange(math.prod(sizes)).reshape(sizes)
    nodes = np.stack([numbers[np.ix_(*(line[r] for line in lines))] for r in range(regions)])
    return nodes, np.stack([own.ravel()[at] for own, at in zip(shares, nodes, strict=True)])


def _arc(places: np.ndarray, size: int) -> tuple[int, int]:
    """The start and the length of the shortest arc of a circle that holds some sorted places."""
    gaps = np.diff(places, prepend=places[-1] - size)
    return places[np.argmax(gaps)], size + 1 - gaps.max()


def _wires(domain: tuple[int, ...], places: np.ndarray, variable: np.ndarray) -> Stencil:
    axes = [Axis(f"x{number}", np.arange(size), period=size) for number, size in enumerate(domain)]
    columns, weights = node_stencil(axes, places % domain)
    return Stencil(columns + math.prod(domain) * variable[:, None], weights)
