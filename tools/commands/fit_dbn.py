"""`plantwatch fit dbn`: the constants and noises of a model that a site file names."""

import argparse
from pathlib import Path

from tools.common import flags
from tools.fit.dbn import AIMS, DbnOptions, fit
from tools.flags.fits import add_fit_flags, run_fit


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--site", type=Path, required=True, metavar="SITE.toml", help="refit its asset --name")
    add(
        "--parameters",
        type=flags.names,
        default=[],
        metavar="A,B=LOW:HIGH",
        help="else the noises of Equations, and their constants that have an sd",
    )
    add("--states", type=flags.names, default=[], metavar="X,W=COLUMN", help="true values, if any")
    add("--aim", choices=AIMS, help="else it is chosen")
    add_fit_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    return run_fit(arguments, DbnOptions, fit)
