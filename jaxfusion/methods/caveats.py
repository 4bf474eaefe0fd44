"""Caveats, which say why an error bar may not hold. Each names a cause and a remedy."""

from collections.abc import Iterable

from jaxfusion._support.errors import warn

_FEWEST_SNAPSHOTS = 30
"""With fewer, the error of the error bar itself is often more than a quarter."""


def warn_of(caveats: Iterable[str]) -> None:
    for caveat in caveats:
        warn(f"caveat: {caveat}")


def with_late(caveats: str, late: Iterable[str]) -> str:
    """Warn of the caveats that only the blocks have shown, and add them to the lines of others."""
    lines = caveats.splitlines()
    new = [text for text in dict.fromkeys(late) if text not in lines]
    warn_of(new)
    return "\n".join(lines + new)


def unseen_states(distance: float) -> tuple[str, ...]:
    """Return the caveat for a record whose `unseen_distance` is not 0."""
    caveat = (
        "the sensors pass through states of the flow that no snapshot has caught, as when the "
        "laser is locked to the shedding. The error bar there is only a guess. Take snapshots at "
        "other phases: let the laser run free, or change its rate."
    )
    return (caveat,) if distance else ()


def few_snapshots(count: int) -> tuple[str, ...]:
    """Return the caveat for a model whose error is measured on so many whole snapshots."""
    caveat = (
        f"the error bar rests on only {count} snapshots, so it may be well off in either "
        f"direction. Take at least {_FEWEST_SNAPSHOTS}, or fit on several runs."
    )
    return (caveat,) if count < _FEWEST_SNAPSHOTS else ()
