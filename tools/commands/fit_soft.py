"""`plantwatch fit soft`: a soft sensor from inputs and a sparse, late lab."""

import argparse
from pathlib import Path

from tools.common import flags
from tools.fit.soft import SoftOptions, fit
from tools.flags.fits import add_fit_flags, add_instances_flag, add_lab_flags, run_fit


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--inputs", type=flags.names, default=[], metavar="A,B,C")
    add_lab_flags(parser, "lab results, in the rows at which they came")
    parser.add_argument("--batch", metavar="TAG", help="it changes when a new batch begins")
    parser.add_argument(
        "--site", type=Path, metavar="SITE.toml", help="refit its asset --name, on the same tags"
    )
    add_instances_flag(parser)
    add_fit_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    return run_fit(arguments, SoftOptions, fit)
