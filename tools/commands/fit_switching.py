"""`plantwatch fit switching`: a plant with inputs, outputs and regimes."""

import argparse

from tools.common import flags
from tools.fit.switching import SwitchingOptions, fit
from tools.flags.fits import add_fit_flags, run_fit


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--inputs", type=flags.names, required=True, metavar="U,V", help="what drives the plant")
    add("--outputs", type=flags.names, required=True, metavar="Y,Z", help="what responds")
    add("--modes", type=flags.number(int, 1, 20), help="how many; else it is chosen")
    add("--labels", metavar="TAG", help="a column that numbers each row's regime")
    add_fit_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    return run_fit(arguments, SwitchingOptions, fit)
