"""TOML laid out as a person would write it: one line for each tag or sensor."""

from typing import Any, get_args

import msgspec
import tomli_w

from edge_agent.common.durations import exact_duration
from edge_agent.site.toml_file import DURATION


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def inline(value: Any) -> str:
    """A TOML value on one line; a matrix on one line a row."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {inline(own)}' for key, own in value.items())} }}"
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], list | tuple) and not _are_pairs(value):
            return "[\n" + "".join(f"  {inline(row)},\n" for row in value) + "]"
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _are_pairs(rows: Any) -> bool:
    """Several points, and not a matrix."""
    return len(rows) > 2 and len(rows[0]) == 2


def keys_of(value: Any, in_units: bool = False) -> Any:
    """A Struct as the keys that a file needs for it: none that is at its default.

    `in_units` writes a round duration as a person would, such as "10min".
    """
    if isinstance(value, dict):
        return {key: keys_of(own, in_units) for key, own in value.items()}
    if not isinstance(value, msgspec.Struct):
        return value
    keys = {}
    for field in msgspec.structs.fields(value):
        if (own := getattr(value, field.name)) != field.default:
            is_duration = in_units and isinstance(own, int | float) and _is_duration(field.type)
            keys[field.name] = exact_duration(own) if is_duration else keys_of(own, in_units)
    return keys


def _is_duration(kind: object) -> bool:
    return kind is DURATION or any(map(_is_duration, get_args(kind)))


def toml_table(path: tuple[str, ...], keys: dict[str, Any]) -> str:
    lines = [f"{_key(key)} = {inline(value)}\n" for key, value in keys.items()]
    return f"\n[{'.'.join(map(_key, path))}]\n{''.join(lines)}"
