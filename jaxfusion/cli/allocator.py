"""Reusing the memory of one block for the next."""

import ctypes
import platform

from jaxfusion.blocks import BLOCK_BYTES

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
"""The numbers of `mallopt`'s parameters, from malloc.h."""


def recycle_buffers() -> None:
    """Have glibc keep freed buffers up to the size of a block, in one heap for all threads.

    By default it returns each to the system, and faulting in a new one takes longer than the
    splines take to fill it. Keeping larger ones too would fragment the heap. This is for a command
    to decide, since it holds for a whole process.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    if mallopt(_MMAP_THRESHOLD, BLOCK_BYTES):
        mallopt(_TRIM_THRESHOLD, 4 * BLOCK_BYTES)
        mallopt(_ARENA_MAX, 1)
