"""The flags that say how to open any table, be it a log or a register list."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast

from edge_agent.common.errors import nearest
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
    names = (each.name for each in dataclasses.fields(cast(Any, kind)))
    return kind(**{name: getattr(arguments, name) for name in names})


def column_told(flag: str, told: str, names: list[str]) -> int:
    """The column that a flag names, by its heading or its number. Raises ValueError."""
    if told in names:
        return names.index(told)
    if told.isdecimal() and 1 <= int(told) <= len(names):
        return int(told) - 1
    choices = nearest(told, filter(None, names)) if any(names) else f"give 1 to {len(names)}"
    raise ValueError(f"{flag}: there is no column '{told}'; {choices}")


def columns_told(flag: str, told: str, names: list[str]) -> list[int]:
    """Several are joined by a plus, and `none` is none."""
    if told == "none":
        return []
    return [
        column_told(flag, each, names) for each in ([told] if told in names else told.split("+"))
    ]


def for_flag(columns: list[int], names: list[str]) -> str:
    """Columns as a user can type them: by number, unless the name is one plain word."""
    plain = [
        names[c] if names[c].isidentifier() and names.count(names[c]) == 1 else str(c + 1)
        for c in columns
    ]
    return "+".join(plain)


def described(column: int, names: list[str]) -> str:
    return f"'{names[column]}'" if names[column] else f"column {column + 1}"
