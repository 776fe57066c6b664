"""`plantwatch run`: the agent."""

import argparse
import logging
import os

from edge_agent.agent import run
from tools.common import flags


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)


def main(arguments: argparse.Namespace) -> int:
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    run(arguments.site)
    return 0
