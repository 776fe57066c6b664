"""The flags of the soft sensor's lab results."""

import argparse

from tools.common import flags
from tools.data.lab_results import Results as Results
from tools.data.lab_results import results_in as results_in


def add_drawing_flags(parser: argparse.ArgumentParser) -> None:
    drawn = parser.add_mutually_exclusive_group()
    drawn.add_argument("--sampled-at", metavar="TAG", help="when each lab sample was drawn")
    drawn.add_argument(
        "--delay",
        type=flags.duration(0, 1e8),
        metavar="SECONDS",
        help="or how long before its result came",
    )
