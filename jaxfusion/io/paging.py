"""Keeping a large output out of the system's file cache."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO

_LARGE = 2**30
"""A smaller file stays in the cache, where the next command will find it."""
_RECENT = 16
"""Only pages that have reached the disk can go, so a stretch is named until so many follow it."""


@contextlib.contextmanager
def evicting(file: IO[bytes]) -> Iterator[Callable[[int, int], object]]:
    """Give a function that takes the start and length of each stretch, once it is written.

    The next stretches then reuse its pages. Otherwise the output would push all else out of the
    cache, and finding it new pages can take longer than computing it. A thread gives the advice,
    since that waits if the disk is busy.
    """
    advise = getattr(os, "posix_fadvise", None)
    if advise is None or os.fstat(file.fileno()).st_size < _LARGE:
        yield lambda start, length: None
        return
    recent: collections.deque[tuple[int, ...]] = collections.deque(maxlen=_RECENT)
    thread = ThreadPoolExecutor(1)

    def evict(*latest: int) -> None:
        recent.append(latest)
        for stretch in recent:
            advise(file.fileno(), *stretch, os.POSIX_FADV_DONTNEED)

    try:
        # It is only advice, so nobody asks whether it failed.
        yield functools.partial(thread.submit, evict)
    finally:
        thread.shutdown(cancel_futures=True)
