"""TOML laid out as a person would write it: one line for each tag or sensor."""

from typing import Any

import msgspec
import tomli_w


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def inline(value: Any) -> str:
    """A TOML value on one line; a matrix on one line a row."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {inline(each)}' for key, each in value.items())} }}"
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], list | tuple):
            return "[\n" + "".join(f"  {inline(row)},\n" for row in value) + "]"
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def keys_of(value: Any) -> Any:
    """A Struct as the keys that a file needs for it: none that is at its default."""
    if isinstance(value, msgspec.Struct):
        pairs = ((each, getattr(value, each.name)) for each in msgspec.structs.fields(value))
        return {field.name: keys_of(own) for field, own in pairs if own != field.default}
    if isinstance(value, dict):
        return {key: keys_of(each) for key, each in value.items()}
    return value


def toml_table(path: tuple[str, ...], keys: dict[str, Any]) -> str:
    lines = [f"{_key(key)} = {inline(value)}\n" for key, value in keys.items()]
    return f"\n[{'.'.join(map(_key, path))}]\n{''.join(lines)}"
