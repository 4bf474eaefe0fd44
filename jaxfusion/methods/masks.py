"""Keeping a permanent mask out of a method's way, and putting it back on the output."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.ndimage

from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.measurements import Measurements

Masks = Mapping[str, np.ndarray]


def filled(fields: Mapping[str, Any], masks: Masks) -> dict[str, Any]:
    """Give each masked node of arrays (time, *space) the values of the nearest other one."""
    return {
        name: _fill(values, _nearest(masks[name])) if name in masks else values
        for name, values in fields.items()
    }


def masked(fields: Mapping[str, Any], masks: Masks) -> dict[str, Any]:
    """Put NaN at the masked nodes of arrays (time, *space)."""
    return {
        name: jnp.where(masks[name], jnp.nan, values) if name in masks else values
        for name, values in fields.items()
    }


def with_masks_filled(measured: Measurements, masks: Masks) -> Measurements:
    """Measurements whose snapshots are `filled` as they are read."""

    def read(record: Record, nearest: np.ndarray, run: slice) -> np.ndarray:
        return _fill(np.asarray(record[run]), nearest)

    snapshots = dict(measured.snapshots)
    for name, mask in masks.items():
        record = snapshots[name]
        reader = functools.partial(read, record, _nearest(mask))
        snapshots[name] = LazyRecord(reader, record.shape, record.dtype)
    return dataclasses.replace(measured, snapshots=snapshots)


def _nearest(mask: np.ndarray) -> np.ndarray:
    index = scipy.ndimage.distance_transform_edt(mask, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(index), mask.shape)


def _fill(values: Any, nearest: np.ndarray) -> Any:
    return values.reshape(-1, nearest.size)[:, nearest]
