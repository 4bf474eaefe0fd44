"""Marking bad vectors NaN, as a file's flags and fill values say."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, warn

_FILLS = (-999.0, -999.9, -999.99, 9999.0, -9999.0, -9999.9, -9999.99, 99999.0, -99999.0)
_BEYOND_ANY_SPEED = 1e9
_MOST_CODES = 8
"""A column with more distinct values than this is a count or a quality, and not a flag."""

_IS_GOOD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "valid": lambda flags: flags > 0,
    "invalid": lambda flags: flags == 0,
    "type": lambda flags: (flags == 1) | (flags == 3),  # PIVlab's first peak, and its second
}

Flag = tuple[str, str, np.ndarray]
"""The name of a flag, its kind, and its values."""


class Screen:
    """Screens the frames of one record. What a flag means is settled in the first of them."""

    def __init__(self, fill_value: float | None) -> None:
        self._fill_value = fill_value
        self._kinds: dict[str, str | None] = {}
        self._first = True

    def apply(
        self, values: Mapping[str, np.ndarray], flags: Sequence[Flag], masks_with_zeros: bool
    ) -> None:
        """Set the bad vectors among `values` to NaN, in place."""
        components = list(values.values())
        for component in components:
            mark_fills(component)
        bad = np.zeros(components[0].shape, bool)
        for name, kind, codes in flags:
            if name not in self._kinds:
                spread = np.broadcast_to(codes, bad.shape)
                is_clear = kind != "flag" and not np.isnan(codes).all()
                self._kinds[name] = kind if is_clear else _meaning(name, spread, components)
            if meaning := self._kinds[name]:
                bad |= ~_IS_GOOD[meaning](codes)
        if masks_with_zeros:
            bad |= _all_equal(components, 0.0)
        if self._fill_value is not None:
            bad |= _all_equal(components, self._fill_value)
        for component in components:
            component[bad] = np.nan
        if self._first and (share := _all_equal(components, 0.0).mean()) > 0.01:
            warn(
                f"{share:.1%} of the first vectors are exactly zero, and are kept. "
                "If they are masked, use --fill-value 0."
            )
        self._first = False


def mark_fills(values: np.ndarray) -> None:
    """Set infinities and the customary fill values to NaN, in place."""
    size = abs(values)
    if (size >= 999).any():
        values[(size >= _BEYOND_ANY_SPEED) | np.isin(values, np.array(_FILLS, values.dtype))] = (
            np.nan
        )


def _all_equal(components: Sequence[np.ndarray], value: float) -> np.ndarray:
    return np.logical_and.reduce([component == value for component in components])


def _meaning(name: str, codes: np.ndarray, components: Sequence[np.ndarray]) -> str | None:
    """Whether a "flag", "mask" or "status" marks the valid vectors, the invalid, or neither."""
    distinct = np.unique(codes[np.isfinite(codes)])
    if not distinct.size or (distinct % 1).any():
        return None
    unset = codes == 0
    blank = _all_equal(components, 0.0) | np.isnan(components[0])
    if blank[~unset].all():
        return "invalid"
    if len(distinct) > _MOST_CODES:
        return "invalid" if unset.mean() > 0.5 else None
    if blank[unset].all():
        return "valid"
    if unset.mean() >= 0.5:
        return "invalid"
    if unset.mean() < 0.2:
        warn(
            f"{name!r} is seldom 0, so 0 is taken to mark a bad vector. "
            "If it does not, use --column invalid=NAME or --skip NAME."
        )
        return "valid"
    raise InputError(
        f"{name!r} is 0 for {unset.mean():.0%} of the vectors, which may be the good or the bad. "
        "Use --column invalid=NAME if 0 is good, --column valid=NAME if it is bad, or --skip NAME."
    )
