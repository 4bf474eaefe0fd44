"""Why an error bar may not hold. Each caveat is one line that names a cause and a remedy."""

from collections.abc import Iterable

from jaxfusion._support.errors import warn
from jaxfusion.methods.base import Model, nested


def caveats_of(model: Model) -> tuple[str, ...]:
    """The caveats of a model and of all the models that it holds, each once."""
    found = [text for part in nested(model) for text in getattr(part, "caveats", tuple)()]
    return tuple(dict.fromkeys(" ".join(text.split()) for text in found))


def warn_of(caveats: Iterable[str]) -> None:
    for caveat in caveats:
        warn(f"caveat: {caveat}")
