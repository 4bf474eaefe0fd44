"""Missing and packed values, by the CF conventions (sections 2.5.1 and 8.1)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError

ATTRIBUTES = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("scale_factor", "add_offset", "_Unsigned"),
)
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What netCDF leaves where nothing was written, unless there is a `_FillValue`."""


def unpacked(
    stored: np.ndarray, attrs: Mapping[str, Any], dtype: Any, is_netcdf: bool, gain: float = 1.0
) -> np.ndarray:
    """Scale stored numbers as their attributes say and by a gain, with NaN where they are missing.

    This may overwrite `stored`. Outside netCDF, its default fill of whole numbers is a value.
    """
    if _is_unsigned(attrs, stored.dtype):
        attrs = _unsigned_attributes(attrs, stored.dtype, is_netcdf)
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    missing = _missing(stored, attrs, is_netcdf)
    values = stored.astype(dtype, copy=False)
    scale, offset = _packing(attrs)
    if gain * scale != 1:
        values *= gain * scale
    if offset:
        values += gain * offset
    if missing is not None:
        values[missing] = np.nan
    return values


def values_of(array: Any, dtype: Any) -> np.ndarray:
    """The values of an xarray DataArray, whether or not xarray has decoded them.

    It never applies `valid_range` or the default fills, and those are in the stored numbers.
    """
    values, encoding = np.asarray(array), getattr(array, "encoding", {})
    if {"scale_factor", "add_offset", "_Unsigned"} & array.attrs.keys():
        return unpacked(values.copy(), array.attrs, dtype, True)
    stored, attrs = values, {**encoding, **array.attrs}
    kind = np.dtype(encoding.get("dtype", values.dtype))
    if _is_unsigned(attrs, kind):
        attrs = _unsigned_attributes(attrs, kind, True)
    scale, offset = _packing(attrs)
    if kind.kind in "iu" and values.dtype.kind == "f":
        stored = np.round((values - offset) / scale)
        attrs.setdefault("_FillValue", DEFAULT_FILLS.get(kind.str[1:], np.nan))
    elif (scale, offset) != (1, 0):
        stored = (values - offset) / scale
    missing = _missing(stored, attrs, True, kind)
    values = values.astype(dtype, copy=False)
    return values if missing is None else np.where(missing, np.nan, values)


def _is_unsigned(attrs: Mapping[str, Any], kind: np.dtype) -> bool:
    """NetCDF 3 has only signed integers, and marks those that are to be read as unsigned."""
    return kind.kind == "i" and "true" in str(attrs.get("_Unsigned", "")).lower()


def _unsigned_attributes(
    attrs: Mapping[str, Any], kind: np.dtype, is_netcdf: bool
) -> dict[str, Any]:
    """The attributes, with their fills and limits turned into unsigned numbers."""
    unsigned = dict(attrs)
    if is_netcdf and kind.str[1:] in DEFAULT_FILLS:
        unsigned.setdefault("_FillValue", DEFAULT_FILLS[kind.str[1:]])
    for key in ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"):
        if (numbers := _numbers(unsigned, key)).dtype.kind == "i":
            unsigned[key] = numbers.astype(f"u{kind.itemsize}")
    return unsigned


def _missing(
    stored: np.ndarray, attrs: Mapping[str, Any], is_netcdf: bool, kind: np.dtype | None = None
) -> np.ndarray | None:
    """Where values are missing, or None if it is plain that none is. `kind` is the file's dtype."""
    own = _numbers(attrs, "_FillValue")
    fills = [fill for fill in (*own, *_numbers(attrs, "missing_value")) if not np.isnan(fill)]
    default = DEFAULT_FILLS.get(stored.dtype.str[1:])
    if stored.dtype.kind == "f":
        with np.errstate(over="ignore"):
            fills = [stored.dtype.type(fill) for fill in fills]
        if default and np.fmax.reduce(stored, None, initial=0) > 0.99 * default:
            fills.append(stored.dtype.type(default))
    elif default and is_netcdf and not len(own):
        fills.append(default)
    tests = [stored == fill for fill in fills]
    span = _numbers(attrs, "valid_range")
    for beyond, limits in (
        (np.less, [*span[:1], *_numbers(attrs, "valid_min")]),
        (np.greater, [*span[1:2], *_numbers(attrs, "valid_max")]),
    ):
        for limit in limits:
            # The limits of packed whole numbers should be whole too. Others were meant unpacked.
            is_unpacked = (kind or stored.dtype).kind in "iu" and limit.dtype.kind == "f"
            scale, offset = _packing(attrs) if is_unpacked else (1, 0)
            tests.append(beyond(stored * scale + offset, limit.item()))
    return np.logical_or.reduce(tests) if tests else None


def _packing(attrs: Mapping[str, Any]) -> tuple[float, float]:
    found = [_numbers(attrs, "scale_factor"), _numbers(attrs, "add_offset")]
    if max(map(len, found)) > 1:
        raise InputError("a scale_factor or an add_offset is not one number. Correct it.")
    return float([*found[0], 1][0]), float([*found[1], 0][0])


def _numbers(attrs: Mapping[str, Any], key: str) -> np.ndarray:
    stated = attrs.get(key)
    values = np.ravel([] if stated is None else stated)
    try:
        return values if values.dtype.kind in "fiu" else values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"the attribute {key} is {stated!r}, not a number. Correct it.") from None
