"""Say what a file holds."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")


def run(options: argparse.Namespace) -> None:
    from jaxfusion.cli.describing import describe
    from jaxfusion.io.files import load

    print(describe(load(options.file, lazy=True), options.file))
