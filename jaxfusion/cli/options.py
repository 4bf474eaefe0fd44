"""Flags that several commands share."""

import argparse
import ast
import contextlib
import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

# Help shows these names without importing their modules. A test keeps them in step.
METHODS = ("space", "time", "lse", "diagonal", "structured", "kriging", "regression", "auto")
DEFAULT_METHOD = "auto"
STEPS = ("outliers", "gaps", "stuck", "spikes", "delay", "calibration")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def add_homogeneous(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--homogeneous",
        action="append",
        default=[],
        metavar="AXIS",
        help="statistics do not vary along this axis; may be repeated",
    )


def add_method(parser: argparse.ArgumentParser, *more: str) -> None:
    """Add --method and --option. A command gets MODULE:CLASS as an instance of the class."""
    names = (*METHODS, *more)

    parser.add_argument(
        "--method",
        type=lambda text: text if text in names else users_method(text, names),
        metavar="METHOD",
        help=f"{', '.join(names)}, or your own as MODULE:CLASS (default: {DEFAULT_METHOD})",
    )
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        type=_option,
        metavar="KEY=VALUE",
        help="an option of the method, as in penalty=0.1 or swapped=true; may be repeated",
    )


def users_method(text: str, alternatives: Sequence[str] = ()) -> str:
    if not all(text.rpartition(":")):
        expected = ", ".join([*alternatives, "MODULE:CLASS"])
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose from {expected})")
    return text


def _option(text: str) -> tuple[str, Any]:
    """A value is read as JSON or as a Python literal, and otherwise stays text."""
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return key, parse(value)
    return key, value


def add_skip(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--skip",
        action="append",
        default=[],
        choices=STEPS,
        help="a step of cleaning to leave out; may be repeated",
    )


def add_instants(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--window",
        type=interval,
        metavar="FIRST:LAST",
        help="only the instants between two times; either may be left out",
    )
    parser.add_argument(
        "--every", type=whole_number, default=1, metavar="N", help="only every Nth instant"
    )


def add_velocity(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--velocity",
        type=lambda text: text.split(","),
        metavar="U,V,W",
        help="the variables along x, y and z, if their names do not tell; any may be left empty",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def print_json(results: Mapping[str, Any]) -> None:
    print(json.dumps({name: dataclasses.asdict(found) for name, found in results.items()}))


def add_clean(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--clean",
        action=argparse.BooleanOptionalAction,
        help="mend faults of the sensors first (default: only for auto, kriging and regression)",
    )


def add_region(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--region",
        action="append",
        default=[],
        type=bounds,
        metavar="AXIS=LOW:HIGH",
        help="score only this range of an axis; may be repeated",
    )


def region_of(options: argparse.Namespace) -> dict[str, tuple[float, float]]:
    """What all the --region flags have in common."""
    region: dict[str, tuple[float, float]] = {}
    for axis, (low, high) in options.region:
        earlier = region.get(axis, (low, high))
        region[axis] = max(low, earlier[0]), min(high, earlier[1])
    return region


def bounds(text: str) -> tuple[str, tuple[float, float]]:
    axis, _, limits = text.rpartition("=")
    if not axis:
        raise argparse.ArgumentTypeError(f"expected AXIS=LOW:HIGH, got {text!r}")
    return axis, interval(limits)


def whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def interval(text: str) -> tuple[float, float]:
    """LOW:HIGH, where either may be left out."""
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW:HIGH, got {text!r}") from None
