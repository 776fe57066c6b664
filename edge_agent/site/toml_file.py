"""TOML files into typed Structs, with errors that name the key and the mend.

msgspec checks the values. The walk over tables is ours, because its errors leave out the keys of
a mapping, and those are the names that a user knows: the device, the tag, the asset.
"""

import math
import re
import tomllib
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from edge_agent.common.durations import parse_duration
from edge_agent.common.errors import InputError, nearest
from edge_agent.common.text import marked_encoding

MOST_BYTES = 4 * 2**20
Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]
Count = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
DURATION = "duration"  # annotates a number of seconds that may also be written as "10min"
Seconds = Annotated[float, msgspec.Meta(ge=0.001, le=1e9), DURATION]
SecondsOrZero = Annotated[float, msgspec.Meta(ge=0), DURATION]

_T = TypeVar("_T")
_PLACE_KEY = re.compile(r"(dir|file|path|folder|url|model|log|fmu|site|ca|cert\w*|key)$")
_WORDS = {
    "float": "a number", "int": "a whole number", "str": "text in quotes", "bool": "true or false",
    "array": "a list", "object": "a table",
}  # fmt: skip


class Table(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A TOML table. `__post_init__` raises ValueError for keys that do not go together."""

    @classmethod
    def choose(cls, keys: dict[str, Any]) -> type["Table"]:
        """The subclass that these keys describe, for tables that come in several kinds."""
        return cls

    @classmethod
    def normalised(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """The keys in one form, for tables that may be written in several."""
        return keys


def read_toml(path: Path) -> tuple[dict[str, Any], bytes]:
    """The file's tables and its bytes."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: is over the limit of {MOST_BYTES >> 20} MiB for a TOML file")
    try:
        return tomllib.loads(_decoded(raw)), raw
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        from edge_agent.site.toml_mistakes import explain_syntax

        raise InputError(f"{path}: {explain_syntax(_decoded(raw), str(error))}") from None


def _decoded(raw: bytes) -> str:
    return re.sub(r"\r+\n?", "\n", raw.decode(marked_encoding(raw) or "utf-8").rstrip("\x1a"))


def located(path: Path, message: str) -> InputError:
    """The error for a message that starts with a key's path, with that key's line if it has one."""
    from edge_agent.site.toml_mistakes import line_of

    try:
        text = _decoded(path.read_bytes()) if path.is_file() else ""
    except (OSError, UnicodeError):
        text = ""
    return InputError(f"{path}: {message}{line_of(text, message)}")


def parse(
    data: dict[str, Any],
    kind: type[_T],
    path: Path,
    version: int,
    expand: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> _T:
    """`version` is the newest format of this kind of file that we know."""
    if isinstance(found := data.get("version"), int) and found > version:
        raise InputError(
            f"{path}: is format version {found} and this plantwatch reads up to {version}; upgrade"
        )
    try:
        return typing.cast(_T, _convert(expand(data), kind, ""))
    except InputError as error:
        raise located(path, str(error)) from None


def _convert(value: Any, kind: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType) and arguments[1:] == (types.NoneType,):
        return _convert(value, arguments[0], where)
    if isinstance(kind, type) and issubclass(kind, Table) and isinstance(value, dict):
        return _table(value, kind, where)
    if origin is dict and isinstance(value, dict):
        return {key: _named(key, entry, arguments[1], where) for key, entry in value.items()}
    if origin is tuple and arguments[-1] is ... and isinstance(value, list):
        return tuple(
            _convert(entry, arguments[0], f"{where}[{n}]") for n, entry in enumerate(value, 1)
        )
    if origin is Literal and value not in arguments:
        choices = ", ".join(map(repr, arguments))
        raise InputError(f"{where}: {value!r} is not known; choose from {choices}")
    if (
        isinstance(value, str)
        and _PLACE_KEY.search(where)
        and (escaped := re.search(r"[\t\n\r\b\f]", value))
    ):
        raise InputError(
            f"{where}: holds {escaped[0]!r}, as a backslash in double quotes starts a control "
            "character; put the path in single quotes, or write it with /"
        )
    if origin is Annotated and DURATION in arguments and _has_unit(value):
        value = _duration(value, where)
    numbers = value if isinstance(value, list) else [value]
    if any(isinstance(number, float) and not math.isfinite(number) for number in numbers):
        raise InputError(f"{where}: expected a finite number")
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        wanted = re.sub(r", got `[^`]*`| - at `.*`", "", str(error))
        wanted = re.sub(r"`([^`]*)`", lambda m: _WORDS.get(m[1], m[1]), wanted)
        raise InputError(f"{where}: {wanted[0].lower()}{wanted[1:]}, not {value!r:.60}") from None


def _has_unit(value: Any) -> bool:
    return isinstance(value, str) and value.strip()[-1:].isalpha()


def _duration(text: str, where: str) -> float:
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    return int(seconds) if seconds.is_integer() else seconds  # some keys take whole seconds only


def _named(name: str, value: Any, kind: Any, where: str) -> Any:
    """An entry that the user has named. TOML takes a name with a dot for a table in a table."""
    try:
        return _convert(value, kind, f"{where}.{name}")
    except InputError as error:
        whole, inner = name, value
        while (
            isinstance(inner, dict) and inner and all(isinstance(v, dict) for v in inner.values())
        ):
            part, inner = next(iter(inner.items()))
            whole = f"{whole}.{part}"
        if whole == name or not str(error).startswith(f"{where}.{name}: unknown key"):
            raise
        raise InputError(
            f'{where}.{whole}: is not known; a name with a dot needs quotes, as "{whole}"'
        ) from None


def _table(keys: dict[str, Any], kind: type[Table], where: str) -> Table:
    place = f"{where}: " if where else ""
    try:
        kind = kind.choose(keys)
        keys, fields = kind.normalised(keys), _fields(kind)
        for key in keys:
            if key not in fields:
                raise ValueError(f"unknown key '{key}'; {nearest(key, fields)}")
        for name, field in fields.items():
            if field.required and name not in keys:
                raise ValueError(f"the key '{name}' is required")
        values = {
            fields[key].name: _convert(value, fields[key].type, f"{where}.{key}".lstrip("."))
            for key, value in keys.items()
        }
        return kind(**values)
    except ValueError as error:
        raise InputError(f"{place}{error}") from None


_known_fields: dict[type[Table], dict[str, msgspec.structs.FieldInfo]] = {}


def _fields(kind: type[Table]) -> dict[str, msgspec.structs.FieldInfo]:
    if kind not in _known_fields:
        _known_fields[kind] = {field.encode_name: field for field in msgspec.structs.fields(kind)}
    return _known_fields[kind]
