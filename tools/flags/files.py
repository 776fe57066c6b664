"""The flags that say how to open any table, be it a log or a register list."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast

from tools.common import flags

_T = TypeVar("_T")


def add_file_flags(parser: argparse.ArgumentParser, title: str) -> Callable[..., object]:
    about = "Needed only where the file leaves it open. A column is a name, or a number from 1."
    add = parser.add_argument_group(title, about).add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", help="one character, or tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add(
        "--sheet",
        action="append",
        help="a worksheet, or a list in JSON; may be repeated, or be all",
    )
    add("--member", metavar="NAME", help="of a zip; else all its tables")
    add("--header-line", type=flags.number(int, 0), metavar="N", help="of the names; 0 for none")
    return add


def options_from(arguments: argparse.Namespace, kind: type[_T]) -> _T:
    """A dataclass whose fields are named as flags."""
    names = (field.name for field in dataclasses.fields(cast(Any, kind)))
    return kind(**{name: getattr(arguments, name) for name in names})
