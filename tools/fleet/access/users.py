"""The file of users. It needs no extra, so that it can be made anywhere.

A line is `NAME:ROLE:$scrypt$ln=..,r=..,p=..$SALT$HASH`, which names its own method and cost. A
line of `NAME:PASSWORD`, as the first release had them, is an operator.
"""

import base64
import hashlib
import hmac
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing
from edge_agent.common.text import read_text

VIEWER, OPERATOR = ROLES = ("viewer", "operator")
SHORTEST_PASSWORD = 12
_MOST_MIB = 1
_COST = (15, 8, 3)  # log2 N, r and p: 32 MiB, and a few tenths of a second
_MOST_MEMORY = 2**28
_HASH = re.compile(
    r"\$scrypt\$ln=(1[0-7]),r=([2-8]),p=([1-9])\$([A-Za-z0-9+/]{22})\$([A-Za-z0-9+/]{43})"
)


class User(NamedTuple):
    role: str
    secret: str  # a hash, or the password itself
    hashed: bool = True

    def accepts(self, password: str) -> bool:
        if not self.hashed:
            return hmac.compare_digest(password.encode(), self.secret.encode())
        parts = _HASH.fullmatch(self.secret)
        assert parts
        cost = int(parts[1]), int(parts[2]), int(parts[3])
        again = _hash(password, base64.b64decode(parts[4] + "=="), cost)
        return hmac.compare_digest(again, self.secret)


def hash_password(password: str) -> str:
    return _hash(password, os.urandom(16), _COST)


def _hash(password: str, salt: bytes, cost: tuple[int, int, int]) -> str:
    log_n, r, p = cost
    key = hashlib.scrypt(
        password.encode(), salt=salt, n=2**log_n, r=r, p=p, maxmem=_MOST_MEMORY, dklen=32
    )
    salt_text, key_text = (base64.b64encode(part).decode().rstrip("=") for part in (salt, key))
    return f"$scrypt$ln={log_n},r={r},p={p}${salt_text}${key_text}"


# Stands in for a name that is not known, so that it is refused as slowly as a wrong password.
NOBODY = User(VIEWER, "$scrypt$ln={},r={},p={}${}${}".format(*_COST, "A" * 22, "A" * 43))


def is_name(name: str) -> bool:
    return bool(name) and name.isprintable() and ":" not in name and name[0] not in "# "


def read_users(path: Path) -> dict[str, User]:
    users: dict[str, User] = {}
    for number, line in enumerate(read_text(path, _MOST_MIB).splitlines(), 1):
        if (name := _name_on(line)) is None:
            continue
        rest = line.strip().partition(":")[2]
        role, _, secret = rest.partition(":")
        if not is_name(name) or name in users:
            raise InputError(f"{path}: line {number} must start with a name of its own and a colon")
        if role in ROLES and _HASH.fullmatch(secret):
            users[name] = User(role, secret)
        elif "$scrypt$" in rest:  # a damaged hash must not become an operator's password
            raise InputError(
                f"{path}: line {number} must be NAME:viewer:HASH or NAME:operator:HASH; "
                "delete it, and add the user with 'plantwatch users'"
            )
        elif len(rest) < SHORTEST_PASSWORD:
            raise InputError(
                f"{path}: line {number} must be NAME:PASSWORD, with a password of "
                f"{SHORTEST_PASSWORD} characters or more"
            )
        else:
            users[name] = User(OPERATOR, rest, hashed=False)
    return users


def write_users(path: Path, users: Mapping[str, User]) -> None:
    """Every password is hashed. Comments, the order of lines and the file's owner are kept."""
    old = read_text(path, _MOST_MIB).splitlines() if path.exists() else []
    fresh = {
        name: f"{name}:{user.role}:{user.secret if user.hashed else hash_password(user.secret)}"
        for name, user in users.items()
    }
    kept = [line if (name := _name_on(line)) is None else fresh.pop(name, None) for line in old]
    lines = [line for line in (*kept, *fresh.values()) if line is not None]
    with replacing(path) as scratch:
        scratch.touch(0o600)
        if path.exists():
            before = path.stat()
            scratch.chmod(before.st_mode & 0o777)
            with suppress(PermissionError):
                os.chown(scratch, before.st_uid, before.st_gid)
        scratch.write_text("".join(f"{line}\n" for line in lines), "utf-8")


def _name_on(line: str) -> str | None:
    """None for a comment or an empty line."""
    line = line.strip()
    return line.partition(":")[0] if line and not line.startswith("#") else None
