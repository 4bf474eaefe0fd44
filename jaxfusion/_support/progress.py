"""Progress bars, on standard error. They are silent unless a caller has asked for them."""

import contextlib
import contextvars
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_SHOWN = contextvars.ContextVar("progress", default=False)


@contextlib.contextmanager
def showing_progress(shown: bool = True) -> Iterator[None]:
    """Show the bars of all the loops that run inside, however deep."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def say(message: str) -> None:
    """Tell the user something, if progress is being shown."""
    if _SHOWN.get():
        tqdm.write(f"jaxfusion: {message}", sys.stderr)


def tracked(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    return tqdm(
        items, label, total, disable=not _SHOWN.get(), leave=False, mininterval=0.5, unit=""
    )
