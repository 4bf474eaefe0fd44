"""Ctrl-C.

Python raises `KeyboardInterrupt` only between calls, so it waits for a compiler or a compiled loop.
It is lost if it lands in the garbage collector, and can crash a library that has called back into
Python. So the command does not unwind: it removes its scratch files and ends. That is safe because
every output is written so as to survive a kill.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

STATUS = 130

_SCRATCH: list[Path] = []
_ENDING = threading.RLock()


@contextlib.contextmanager
def removed_if_interrupted(path: Path) -> Iterator[None]:
    """Note a file that `exiting_on_interrupt` must not leave behind."""
    _SCRATCH.append(path)
    try:
        yield
    finally:
        _SCRATCH.remove(path)


@contextlib.contextmanager
def handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[bool]:
    """Handle Ctrl-C in place of Python, and yield True, unless the program has chosen otherwise."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield False
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield True
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def exiting_on_interrupt() -> Iterator[None]:
    """End the process at once on Ctrl-C, whatever its main thread is doing."""
    with handled_by(_end) as ours, _watched() if ours else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def _watched() -> Iterator[None]:
    """The number of a signal is sent to a socket as it arrives, where another thread can see it."""
    receiver, sender = socket.socketpair()

    def watch() -> None:
        with receiver:
            while number := receiver.recv(1):
                if number[0] == signal.SIGINT:
                    _end()

    with sender:
        sender.setblocking(False)
        before = signal.set_wakeup_fd(sender.fileno())
        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)


def _end(*_: Any) -> None:
    with _ENDING:
        for path in tuple(_SCRATCH):
            with contextlib.suppress(OSError):
                path.unlink()
        with contextlib.suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"jaxfusion: interrupted\n")
        os._exit(STATUS)
