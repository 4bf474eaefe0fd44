"""Marking bad vectors NaN, as a file's flags and fill values say."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.lab.names import folded

_FILLS = (-999.0, -999.9, -999.99, 9999.0, -9999.0, -9999.9, -9999.99, 99999.0, -99999.0)
_BEYOND_ANY_SPEED = 1e9
_MOST_CODES = 8
"""A column with more distinct values than this is a count or a quality, and not a flag."""

_IS_GOOD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "valid": lambda flags: flags > 0,
    "invalid": lambda flags: flags == 0,
    "signed": lambda flags: flags >= 0,
    "type": lambda flags: (flags == 1) | (flags == 3),  # PIVlab's first peak, and its second
    "PIVview": lambda flags: (flags == 3) | (flags == 4),  # likewise
}
_GOOD_WORDS = re.compile("valid|ok|good|accepted")
_BAD_WORDS = re.compile("invalid|reject|outside|outlier|disabled|substit|replac|interpol|mask|bad")

Flag = tuple[str, str, np.ndarray]
"""The name of a flag, its kind, and its values."""


@dataclasses.dataclass
class _Guess:
    """What a flag of unknown kind is taken to mean, and how the record has borne that out.

    Attributes:
        balance: how many more vectors it has kept than it has rejected, zeros and NaN aside.
        codes: those that it has held.
    """

    kind: str | None
    balance: int = 0
    codes: set[float] = dataclasses.field(default_factory=set)


class Screen:
    """Screens the frames of one record.

    What an unknown flag means is guessed in the first frame, and `finish` checks that against all.
    """

    def __init__(self, fill_value: float | None) -> None:
        self._fill_value = fill_value
        self._guesses: dict[tuple[int, str], _Guess] = {}
        self._first = True

    def apply(
        self, values: Mapping[str, np.ndarray], flags: Sequence[Flag], zeros_are_masked: bool
    ) -> None:
        """Set the bad vectors among `values` to NaN, in place."""
        components = list(values.values())
        for component in components:
            mark_fills(component)
        bad = np.zeros(components[0].shape, bool)
        for place, (name, kind, codes) in enumerate(flags):
            if kind == "flag":
                bad |= self._guessed((place, name), np.broadcast_to(codes, bad.shape), components)
            elif not np.isnan(codes).all():
                bad |= ~_IS_GOOD[kind](codes)
        if zeros_are_masked:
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

    def finish(self) -> None:
        """Refuse a guess that has rejected most of the record, and tell of one among many codes."""
        for (_, name), guess in self._guesses.items():
            if guess.balance < 0:
                raise InputError(
                    f"read as the first frame suggests, {name!r} rejects most vectors of the "
                    f"record. {_choices(name)}"
                )
            if guess.kind not in (None, "invalid") and sum(code > 0 for code in guess.codes) > 1:
                codes = np.array(sorted(guess.codes), int)
                warn(
                    f"{name!r} holds the codes {codes.tolist()}, of which "
                    f"{codes[_IS_GOOD[guess.kind or ''](codes)].tolist()} are taken to be good. "
                    f"{_choices(name)}"
                )

    def _guessed(
        self, key: tuple[int, str], codes: np.ndarray, components: Sequence[np.ndarray]
    ) -> np.ndarray:
        """The bad vectors, by a flag of unknown kind."""
        blank = _all_equal(components, 0.0) | np.isnan(components[0])
        if key not in self._guesses:
            self._guesses[key] = _Guess(_meaning(key[1], codes, blank))
        guess = self._guesses[key]
        if guess.kind is None:
            return np.zeros_like(blank)
        bad = ~_IS_GOOD[guess.kind](codes)
        guess.balance += int(np.count_nonzero(~blank) - 2 * np.count_nonzero(bad & ~blank))
        if guess.kind != "invalid":
            guess.codes.update(np.unique(codes[np.isfinite(codes)]).tolist())
        return bad


def worded_flag(name: str, words: np.ndarray) -> Flag:
    """A flag that is written in words, such as Valid and Rejected."""
    distinct, which = np.unique(words, return_inverse=True)
    spelled = [folded(word) for word in distinct]
    for word in spelled:
        if not (_GOOD_WORDS.fullmatch(word) or _BAD_WORDS.search(word)):
            raise InputError(
                f"{name!r} holds the word {word!r}, which may be good or bad. Write Valid or "
                f"Rejected, or leave the column out with --skip {name!r}."
            )
    return name, "valid", np.array([bool(_GOOD_WORDS.fullmatch(word)) for word in spelled])[which]


def mark_fills(values: np.ndarray) -> None:
    """Set infinities and the customary fill values to NaN, in place."""
    size = abs(values)
    if (size >= 999).any():
        values[(size >= _BEYOND_ANY_SPEED) | np.isin(values, np.array(_FILLS, values.dtype))] = (
            np.nan
        )


def _all_equal(components: Sequence[np.ndarray], value: float) -> np.ndarray:
    return np.logical_and.reduce([component == value for component in components])


def _meaning(name: str, codes: np.ndarray, blank: np.ndarray) -> str | None:
    """The kind of a "flag", "mask" or "status", or None. `blank` vectors are zero or NaN."""
    distinct = np.unique(codes[np.isfinite(codes)])
    if not distinct.size or (distinct % 1).any():
        return None
    unset = codes == 0
    if blank[~unset].all():
        return "invalid"
    if len(distinct) > _MOST_CODES:
        return "invalid" if unset.mean() > 0.5 else None
    # Where 1 is the usual code, 2 most often marks a vector that was interpolated.
    zero_is_bad = "type" if (codes[~unset] == 1).mean() > 0.5 else "valid"
    if blank[unset].all():
        return zero_is_bad
    if unset.mean() >= 0.5:
        return "invalid"
    if unset.mean() < 0.2:
        warn(f"{name!r} is seldom 0, so 0 is taken to mark a bad vector. {_choices(name)}")
        return zero_is_bad
    raise InputError(
        f"{name!r} is 0 for {unset.mean():.0%} of the vectors, which may be the good or the bad. "
        f"{_choices(name)}"
    )


def _choices(name: str) -> str:
    numbered = re.fullmatch(r"flag \(column (\d+)\)", name)
    spelled = numbered[1] if numbered else "NAME"
    return (
        f"Use --column invalid={spelled} if only 0 is good, --column valid={spelled} if all above "
        f"0 are, or --skip snapshots:{spelled}."
    )
