"""An array in a binary file, whatever the format."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfusion.data.packing import unpacked
from jaxfusion.io.hdf5 import text
from jaxfusion.lab.names import plain, split_units
from jaxfusion.lab.opening import damage_reported


@dataclasses.dataclass(frozen=True)
class Array:
    """An array that is read when it is asked for.

    Attributes:
        name: its path in the file, with "/" after each group or struct.
        fetch: returns the stored values at a tuple of slices, one for each dimension.
        dimensions: their names, or none at all.
        is_netcdf: whether netCDF's default fill means "missing".
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[slice, ...]], Any]
    dimensions: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    is_netcdf: bool = False

    @classmethod
    def of(cls, name: str, values: np.ndarray, dimensions: tuple[str, ...] = ()) -> "Array":
        return cls(name, values.shape, values.dtype, values.__getitem__, dimensions)

    @classmethod
    def stacked(cls, name: str, parts: Sequence["Array"]) -> "Array":
        """Arrays of one shape, as the frames of another."""

        def fetch(key: tuple[slice, ...]) -> np.ndarray:
            return np.stack([part.fetch(key[1:]) for part in parts[key[0]]])

        first = parts[0]
        dimensions = ("t", *(first.dimensions or [""] * len(first.shape)))
        shape = (len(parts), *first.shape)
        return dataclasses.replace(
            first, name=name, shape=shape, fetch=fetch, dimensions=dimensions
        )

    @property
    def group(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def units(self) -> str:
        stated = (self.attrs[key] for key in ("units", "unit", "Units") if key in self.attrs)
        return plain(text(next(stated, ""))) or split_units(self.leaf)[1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        """How many dimensions are longer than one. MATLAB pads lists with such dimensions."""
        return sum(length > 1 for length in self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "fiub"

    def read(self, key: tuple[slice, ...] | None = None, dtype: Any = np.float64) -> np.ndarray:
        """Return a copy of the values. Numbers are unpacked by the CF conventions."""
        with damage_reported():
            stored = np.array(self.fetch(key or (slice(None),) * len(self.shape)))
            return (
                unpacked(stored, self.attrs, dtype, self.is_netcdf) if self.is_numeric else stored
            )

    def strings(self) -> list[str]:
        """The entries of a list of text. NetCDF stores each as a row of single characters."""
        stored = self.read()
        if stored.dtype == "S1" and stored.ndim == 2:
            return [plain(text(b"".join(row))) for row in stored]
        return [plain(text(entry)) for entry in stored.ravel()]
