"""Say what a file holds."""

import argparse

from jaxfusion.cli.options import users_method


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument(
        "--method",
        type=users_method,
        metavar="MODULE:CLASS",
        help="your own method, if a model holds code that only it can supply",
    )


def run(options: argparse.Namespace) -> None:
    from jaxfusion.cli.describing import describe
    from jaxfusion.io.files import load

    print(describe(load(options.file, lazy=True, like=options.method), options.file))
