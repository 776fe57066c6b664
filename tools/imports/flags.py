"""The flags that say how to open any table, be it a log or a register list."""

import argparse
from collections.abc import Callable


def add_file_flags(parser: argparse.ArgumentParser, title: str) -> Callable[..., object]:
    add = parser.add_argument_group(
        title, "Needed only where the file leaves it open."
    ).add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", help="one character, or tab or space")
    add("--sheet", help="of a workbook; else the first")
    return add
