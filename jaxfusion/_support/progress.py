"""Progress on standard error. It is silent unless a caller has asked for it.

A thread draws it, so it moves even while the work is inside one long compiled call. A terminal
gets one line that is drawn again and again. A log gets a plain line as each outermost task
begins, and more at ever longer intervals.
"""

import contextlib
import contextvars
import dataclasses
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_REDRAW_SECONDS = 0.5
_FIRST_LOG_SECONDS, _LONGEST_LOG_SECONDS = 10.0, 1800.0
_BAR_WIDTH = 20


@dataclasses.dataclass(eq=False)
class _Task:
    """Work that is under way. It has a `total` if its steps can be counted."""

    label: str
    total: int = 0
    announced: bool = False
    done: int = 0
    began: float = dataclasses.field(default_factory=lambda: time.monotonic())
    first_step: float = 0.0
    last_step: float = 0.0

    def step(self) -> None:
        self.last_step = time.monotonic()
        self.first_step = self.first_step if self.done else self.last_step
        self.done += 1

    def seconds_left(self, now: float) -> float:
        """The first step pays for compiling, so it sets the pace only until there is a second."""
        pace = self.first_step - self.began
        if self.done > 1:
            pace = (self.last_step - self.first_step) / (self.done - 1)
        return pace * (self.total - self.done) - min(pace, now - self.last_step)


class _Display:
    """The tasks under way, outermost first, and the line that tells of them."""

    def __init__(self) -> None:
        self.tasks: list[_Task] = []
        self._terminal, self._lock = sys.stderr.isatty(), threading.RLock()
        self._drawn, self._announced = 0, set[str]()
        self._began = time.monotonic()
        self._next_log = _FIRST_LOG_SECONDS

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        ended = threading.Event()

        def keep_drawing() -> None:
            with contextlib.suppress(OSError, ValueError):  # Standard error has been closed.
                while not ended.wait(_REDRAW_SECONDS):
                    self._draw()

        thread = threading.Thread(target=keep_drawing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            self._show("")

    @contextlib.contextmanager
    def doing(self, task: _Task) -> Iterator[None]:
        outermost = task.announced and not any(outer.announced for outer in self.tasks)
        if outermost and not self._terminal and task.label not in self._announced:
            self._announced.add(task.label)
            self.write(task.label)
        self.tasks.append(task)
        try:
            yield
        finally:
            with self._lock:
                self.tasks.remove(task)
                if not self.tasks:
                    self._show("")

    def write(self, message: str) -> None:
        with self._lock:
            self._show("")
            print(f"jaxfusion: {message}", file=sys.stderr, flush=True)

    def _draw(self) -> None:
        with self._lock:
            now = time.monotonic()
            if self.tasks and self._terminal:
                self._show(self._status(now)[: shutil.get_terminal_size().columns - 1])
            elif self.tasks and now - self.tasks[0].began >= _FIRST_LOG_SECONDS:
                self._log(now)

    def _log(self, now: float) -> None:
        if (elapsed := now - self._began) >= self._next_log:
            self._next_log = elapsed + min(elapsed, _LONGEST_LOG_SECONDS)
            self.write(self._status(now))

    def _status(self, now: float) -> str:
        """Tell of the outermost loop, whose time left includes that of the loops inside it."""
        task = next((task for task in self.tasks if task.total > 1), self.tasks[-1])
        words = f"{tqdm.format_interval(now - task.began)} so far"
        if task.total <= 1:
            return f"{task.label}: {words}"
        if task.done:
            words += f", {tqdm.format_interval(max(0, task.seconds_left(now)))} left"
        filled = "#" * (_BAR_WIDTH * task.done // task.total)
        bar = f"[{filled:{_BAR_WIDTH}}] " if self._terminal else ""
        return f"{task.label}: {bar}{task.done}/{task.total}, {words}"

    def _show(self, line: str) -> None:
        if line or self._drawn:
            print(f"\r{line:{self._drawn}}\r{line}", end="", file=sys.stderr, flush=True)
        self._drawn = len(line)


_DISPLAY = contextvars.ContextVar[_Display | None]("progress", default=None)


@contextlib.contextmanager
def showing_progress(shown: bool = True, label: str = "working") -> Iterator[None]:
    """Show or hide the progress of all that runs inside, however deep.

    Args:
        shown: whether to show it.
        label: what to show between tasks. With "", the line is then free for other output.
    """
    with contextlib.ExitStack() as stack:
        display = _DISPLAY.get() if shown else None
        if shown and display is None:
            display = _Display()
            stack.enter_context(display.running())
        stack.callback(_DISPLAY.reset, _DISPLAY.set(display))
        if display and label:
            stack.enter_context(display.doing(_Task(label)))
        yield


@contextlib.contextmanager
def stage(label: str, announced: bool = True) -> Iterator[None]:
    """Name some work whose steps cannot be counted, with a verb and its object.

    A log gets a line for it if it is `announced`, and is not a part of other announced work.
    """
    display = _DISPLAY.get()
    with display.doing(_Task(label, announced=announced)) if display else contextlib.nullcontext():
        yield


def tracked(items: Iterable[T], total: int, label: str = "") -> Iterator[T]:
    """Yield the items, and count them. With no label, they count towards the stage around them."""
    if (display := _DISPLAY.get()) is None:
        yield from items
        return
    around = display.tasks[-1].label if display.tasks else "reading the record"
    task = _Task(label or around, total, announced=bool(label))
    with display.doing(task):
        for item in items:
            yield item
            del item  # It may be a block, and the next is about to be made.
            task.step()


def say(message: str, always: bool = False) -> None:
    """Tell the user something on a line of its own, `always` or only if progress is being shown."""
    if display := _DISPLAY.get():
        display.write(message)
    elif always:
        print(f"jaxfusion: {message}", file=sys.stderr)
