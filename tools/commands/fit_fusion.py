"""`plantwatch fit fusion`: several sensors of one quantity, and perhaps a lab."""

import argparse

from tools.common import flags
from tools.fit.fusion import FusionOptions, fit
from tools.flags.fits import add_fit_flags, add_lab_flags, run_fit


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sensors", type=flags.names, required=True, metavar="A,B,C")
    add_lab_flags(parser, "lab results, taken as unbiased")
    add_fit_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    return run_fit(arguments, FusionOptions, fit)
