"""Why an error bar may not hold. Each caveat is one line that names a cause and a remedy."""

from collections.abc import Iterable

from jaxfusion._support.errors import warn
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.methods.base import Model, nested


def baseline_of(model: Model) -> Baseline | None:
    """What a model, or one that it holds, keeps of the record of its fit."""
    return next((part.setup.baseline for part in nested(model) if part.setup.baseline), None)


def caveats_of(model: Model) -> tuple[str, ...]:
    """The caveats of a model, of the models that it holds and of its runs, each once."""
    found = [text for part in nested(model) for text in part.caveats()]
    found += baseline.caveats if (baseline := baseline_of(model)) else ()
    return tuple(dict.fromkeys(" ".join(text.split()) for text in found))


def warn_of(caveats: Iterable[str]) -> None:
    for caveat in caveats:
        warn(f"caveat: {caveat}")
