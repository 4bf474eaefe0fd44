"""The processes that share a run, and the few words that they exchange.

No array passes between them. They talk through the key-value store of `jax.distributed`, where a
wait may last as long as a fit does, and whose heartbeat ends them all if one dies.
"""

import contextlib
import itertools
import json
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax

from jaxfusion._support.errors import InputError

T = TypeVar("T")

_TEAMS = itertools.count()
_LONGEST_PAUSE = 0.25


def _shared_store() -> Any:
    # It has no public name. Orbax and jax.experimental.multihost_utils reach it this way too.
    from jax._src.distributed import global_state

    return global_state.client


class Team:
    """This process among `size` others. The first leads: it fits, and it owns the files."""

    def __init__(self, number: int = 0, size: int = 1) -> None:
        self.number, self.size, self.leads = number, size, number == 0
        self._name = f"jaxfusion/{next(_TEAMS)}" if size > 1 else ""
        self._rounds = itertools.count()
        self._store: Any = _shared_store() if size > 1 else None

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """This process's run of the items. The leader's is never the shorter: it compiles less."""
        ends = (math.ceil(len(items) * n / self.size) for n in (self.number, self.number + 1))
        return items[slice(*ends)]

    def gather(self, value: Any = None) -> list[Any]:
        """Wait for all to come here, and return what each brought. Values must fit in JSON."""
        if self.size == 1:
            return [value]
        folder, pause = f"{self._name}/{next(self._rounds)}/", 0.002
        self._store.key_value_set(f"{folder}{self.number}", json.dumps([self.number, value]))
        while len(entries := self._store.key_value_dir_get(folder)) < self.size:
            self.check()
            time.sleep(pause := min(1.2 * pause, _LONGEST_PAUSE))
        brought = dict(json.loads(text) for _, text in entries)
        return [brought[number] for number in range(self.size)]

    def check(self) -> None:
        """Raise the error that another process has met, if any has."""
        if self.size == 1:
            return
        for _, text in self._store.key_value_dir_get(f"{self._name}/failed/"):
            bad_input, message = json.loads(text)
            raise (InputError if bad_input else ChildProcessError)(message)

    def report(self, error: BaseException) -> None:
        """Tell the others of an error, unless it came from one of them."""
        folder = f"{self._name}/failed/"
        if self.size > 1 and not self._store.key_value_dir_get(folder):
            message = f"process {self.number} stopped: {str(error) or type(error).__name__}"
            entry = json.dumps([isinstance(error, InputError), message])
            self._store.key_value_set(f"{folder}{self.number}", entry)


@contextlib.contextmanager
def together(distributed: bool) -> Iterator[Team]:
    """Run some code in all processes. They leave it together, and an error in one stops all."""
    if distributed and not jax.distributed.is_initialized():
        raise InputError("there are no other processes. Call jax.distributed.initialize first.")
    team = Team(jax.process_index(), jax.process_count()) if distributed else Team()
    try:
        yield team
    except BaseException as error:
        team.report(error)
        raise
    team.gather()
