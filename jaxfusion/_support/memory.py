"""Handing freed memory back to the system."""

import ctypes
import platform


def trim_heap() -> None:
    """Release the free pages that glibc keeps, since a large array never reuses them.

    Compiling and training leave some hundreds of megabytes of them. Other C libraries have no call
    for this, and are left alone.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
