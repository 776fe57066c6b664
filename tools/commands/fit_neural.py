"""`plantwatch fit neural`: hidden states, from true values or a rough model."""

import argparse
from pathlib import Path

from tools.common import flags
from tools.fit.neural import NeuralOptions, fit
from tools.flags.fits import add_fit_flags, run_fit


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--inputs", type=flags.names, default=[], metavar="U,V", help="what drives the plant")
    add("--outputs", type=flags.names, default=[], metavar="Y,Z", help="sensors to test")
    add("--states", type=flags.names, default=[], metavar="X,W", help="or STATE=COLUMN")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--model", metavar="MODULE:NAME", help="a function that gives Equations")
    either("--site", type=Path, metavar="SITE.toml", help="refit its asset --name")
    add("--rounds", type=flags.number(int, 2, 1000), default=30, help="of training (30)")
    add("--seed", type=flags.seed, default=0)
    add_fit_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    return run_fit(arguments, NeuralOptions, fit)
