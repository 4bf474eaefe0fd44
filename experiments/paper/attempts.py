"""Steps that a layout may not allow."""

import logging
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jaxfusion as jf

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger("experiments.paper")


def attempt(step: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T | None:
    """Return the step's result. If it refuses its input, say why: the tables will show a dash."""
    try:
        return step(*arguments, **options)
    except jf.InputError as refusal:
        log.info("    refused: %s", refusal)
        return None
