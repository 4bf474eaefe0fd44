"""The one exception for bad input, and the one warning."""

import contextlib
import warnings
from collections.abc import Iterator


class InputError(ValueError):
    """Input that jaxfusion cannot use. The message gives the cause and the remedy."""


class FusionWarning(UserWarning):
    """A correction, such as a sensor that is left out, or a caveat. The run goes on."""


def warn(message: str) -> None:
    warnings.warn(message, FusionWarning, stacklevel=3)


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file before any `InputError` that does not yet have it."""
    try:
        yield
    except InputError as error:
        if not source or f"{source}:" in str(error):
            raise
        raise InputError(f"{source}: {error}") from None
