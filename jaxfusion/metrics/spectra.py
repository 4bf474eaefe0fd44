"""Spectra in time and in space."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import scipy  # It loads scipy.signal on first use, which spares every other command that wait.

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import ON_TICK, axis_numbers
from jaxfusion.data.blocks import cut, instant_bytes
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.metrics.common import BLOCK_BYTES, known_mean, without_gaps
from jaxfusion.metrics.error import Region, region_masks

_TIME_SEGMENT = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """A one-sided power spectral density, whose integral is the variance.

    Attributes:
        frequencies: (frequency,), in cycles per unit of time or of length, from zero.
        density: (frequency,), in the variable's unit squared per unit of frequency.
    """

    frequencies: np.ndarray
    density: np.ndarray


def spectrum(
    flow: Field | Reconstruction,
    along: str = "t",
    *,
    region: Region | None = None,
    homogeneous: str | Iterable[str] = (),
    segment: int | None = None,
) -> dict[str, Spectrum]:
    """Return the spectrum of each variable's fluctuation, averaged over a region.

    It is that of Welch (1967), with Hann windows that overlap by half. A whole periodic axis needs
    no window.

    Args:
        flow: a true field or a reconstruction, (time, *space) for each variable.
        along: "t", or the name of a space axis. It must be evenly spaced in the region.
        region: the lowest and highest coordinate, by axis name. "t" is time.
        homogeneous: the axes along which the mean is averaged, beside time.
        segment: the samples in a window. The default is 256 in time, and all of them in space.

    Returns:
        The spectrum of each variable, at segment // 2 + 1 frequencies.
    """
    field = as_field(flow)
    with naming(field.source):
        during, nodes = region_masks(field, region or {})
        box = [
            slice(index.min(), index.max() + 1)
            for index in (*np.nonzero(during), *np.nonzero(nodes))
        ]
        number = 0 if along == "t" else 1 + axis_numbers(field.axes, along)[0]
        coordinates = [field.times, *(axis.coordinates for axis in field.axes)][number][box[number]]
        step, count = _even_step(coordinates, along), len(coordinates)
        segment = _segment(segment, count, count if number else _TIME_SEGMENT)
        period = field.axes[number - 1].period if number else None
        closed = period is not None and abs(period - segment * step) <= ON_TICK * step
        pooled = axis_numbers(field.axes, homogeneous)

        instants = range(len(field.times))[box[0]]
        if number:
            runs = cut(len(instants), instant_bytes(field.values.values()), BLOCK_BYTES)
        else:
            starts = range(0, count - segment + 1, segment - segment // 2)
            runs = [slice(start, start + segment) for start in starts]

        def of(name: str) -> Spectrum:
            record = field.values[name]
            mean, total, lines = known_mean(record, pooled)[*box[1:]], 0.0, 0
            for part in (instants[run] for run in runs):
                values = np.asarray(record[part.start : part.stop])[:, *box[1:]] - mean
                frequencies, density = scipy.signal.welch(
                    np.moveaxis(without_gaps(values, name, "a spectrum"), number, -1),
                    1 / step,
                    "boxcar" if closed else "hann",
                    segment,
                    detrend=False,
                )
                density = density.reshape(-1, len(frequencies))
                total, lines = total + density.sum(0), lines + len(density)
            return Spectrum(frequencies, np.divide(total, lines))

        return {name: of(name) for name in field.values}


def _even_step(coordinates: np.ndarray, name: str) -> float:
    even = np.linspace(coordinates[0], coordinates[-1], len(coordinates))
    if len(even) < 2 or abs(coordinates - even).max() > ON_TICK * np.ptp(even[:2]):
        raise InputError(
            f"a spectrum needs two or more evenly spaced samples, which {name!r} does not have. "
            "Choose another axis or region, or resample the flow."
        )
    return float(np.ptp(even) / (len(even) - 1))


def _segment(segment: int | None, count: int, default: int) -> int:
    if segment is None:
        return min(default, count)
    if not isinstance(segment, int | np.integer) or not 2 <= segment <= count:
        raise InputError(f"the segment is {segment!r}. Give a whole number from 2 to {count}.")
    return int(segment)
