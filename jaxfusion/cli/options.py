"""Flags that several commands share."""

import argparse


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


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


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
