"""`plantwatch users`: keep the file that `fleet --users` reads."""

import argparse
import getpass
import sys
import unicodedata
from pathlib import Path

from edge_agent.common.errors import InputError, nearest
from tools.fleet.access.users import (
    ROLES,
    SHORTEST_PASSWORD,
    VIEWER,
    User,
    hash_password,
    is_name,
    read_users,
    write_users,
)

_LONGEST_PASSWORD = 1000


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    add = parser.add_subparsers(dest="action", metavar="ACTION", required=True).add_parser
    adding = add("add", help="a user; the password is asked for, or read from standard input")
    adding.add_argument("name")
    adding.add_argument("--role", choices=ROLES, default=VIEWER, help=f"({VIEWER})")
    add("password", help="give a user another").add_argument("name")
    changing = add("role", help="make a user a viewer or an operator")
    changing.add_argument("name")
    changing.add_argument("role", choices=ROLES)
    add("remove", help="a user").add_argument("name")
    add("list", help="the users and their roles")
    add("hash", help="replace the plain passwords of an older file with hashes")


def main(arguments: argparse.Namespace) -> int:
    path, action, name = arguments.file, arguments.action, getattr(arguments, "name", "")
    users = {} if action == "add" and not path.exists() else read_users(path)
    if action == "add":
        if not is_name(name):
            raise InputError(f"{name!r:.60} must be printable, with no colon, and not start with #")
        if twin := next((other for other in users if _as_seen(other) == _as_seen(name)), None):
            raise InputError(f"{path}: has {twin} already; use 'password' or 'role'")
        if name != name.strip():
            raise InputError(f"{name!r:.60} must not end with a space")
        users[name] = User(arguments.role, hash_password(_ask_password(name)))
    elif "name" in arguments and name not in users:
        raise InputError(f"{path}: has no user {name!r:.60}; {nearest(name, users)}")
    elif action == "password":
        users[name] = User(users[name].role, hash_password(_ask_password(name)))
    elif action == "role":
        users[name] = users[name]._replace(role=arguments.role)
    elif action == "remove":
        del users[name]
    if action != "list":
        write_users(path, users)
    width = max(map(len, users), default=0)
    for listed, user in users.items():
        remark = "  (plain password)" if action == "list" and not user.hashed else ""
        print(f"{listed:{width}}  {user.role}{remark}")
    return 0


def _as_seen(name: str) -> list[str]:
    """Names that look the same in the record must not be two users."""
    return unicodedata.normalize("NFKC", name).split()


def _ask_password(name: str) -> str:
    try:
        if not sys.stdin.isatty():
            line = sys.stdin.buffer.readline(4 * _LONGEST_PASSWORD + 8)
            password = line.decode("utf-8-sig").rstrip("\r\n")
        elif (password := getpass.getpass(f"Password for {name}: ")) != getpass.getpass("Again: "):
            raise InputError("the two passwords differ; nothing was changed")
    except (EOFError, UnicodeDecodeError):
        raise InputError("no password in UTF-8 was given; nothing was changed") from None
    if not SHORTEST_PASSWORD <= len(password) <= _LONGEST_PASSWORD or not password.isprintable():
        raise InputError(
            f"a password needs {SHORTEST_PASSWORD} to {_LONGEST_PASSWORD} printable characters"
        )
    return password
