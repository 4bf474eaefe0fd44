"""Progress bars, on standard error."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def tracked(items: Iterable[T], total: int, label: str, shown: bool) -> Iterable[T]:
    return tqdm(items, label, total, disable=not shown, leave=False, mininterval=0.5, unit="")
