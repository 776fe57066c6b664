"""Puts one table into a TOML file that a person keeps, and leaves all else as it is written.

The file is cut at its headings, and only the sections of that table are handed to tomlkit. So a key
that keeps its value keeps its spelling and its comment, wherever its section stands.
"""

import re
import tomllib
from dataclasses import dataclass
from typing import Any

import tomlkit

from tools.common.toml_text import inline, toml_table

Place = tuple[str, ...]
Keys = dict[str, Any]

_HEADING = re.compile(r"\s*\[.*\]\s*(#.*)?\s*")


@dataclass
class _Section:
    place: Place
    above: str  # the comments and empty lines before its heading
    text: str


def with_table(text: str, place: Place, keys: Keys) -> str:
    """`text` is valid TOML. Raises ValueError if the table cannot be put in without harm."""
    newline = "\r\n" if "\r\n" in text else "\n"
    text = text.replace("\r\n", "\n")
    expected = tomllib.loads(text)
    keys = tomllib.loads(f"keys = {inline(keys)}")["keys"]  # with lists for tuples
    was_there = _lookup(expected, place) is not None
    expected.setdefault(place[0], {})[place[1]] = keys
    sections = _sections(text if text.endswith("\n") or not text else f"{text}\n")
    if any(section.place == place for section in sections):
        edited = _updated(sections, place, keys)
    else:
        edited = _without(sections, place) if was_there else _joined(sections)
        edited += table_text(place, keys)
    try:
        if tomllib.loads(edited) == expected:
            return edited.replace("\n", newline)
    except tomllib.TOMLDecodeError:
        pass
    raise ValueError(f"write the tables in '{place[0]}' under headings such as [{'.'.join(place)}]")


def table_text(place: Place, keys: Keys) -> str:
    """Each table within it has a heading of its own, and those within them take a line each."""
    tables = {key: own for key, own in keys.items() if isinstance(own, dict) and own}
    text = toml_table(place, {key: own for key, own in keys.items() if key not in tables})
    return text + "".join(toml_table((*place, key), own) for key, own in tables.items())


def _sections(text: str) -> list[_Section]:
    sections, above, lines = list[_Section](), "", list[str]()
    place: Place = ()
    for line in [*text.splitlines(keepends=True), "[end]"]:
        # Inside a string or an array, what came before does not parse.
        if _HEADING.fullmatch(line) and _parses("".join(lines)):
            end = len(lines)
            while end and lines[end - 1].strip()[:1] in ("", "#") and _parses("".join(lines[:end])):
                end -= 1
            end += not _parses("".join(lines[:end]))  # that line closed a string
            sections.append(_Section(place, above, "".join(lines[:end])))
            place, above, lines = _place_of(line), "".join(lines[end:]), []
        lines.append(line)
    return [*sections, _Section((), above, "")]


def _parses(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _place_of(heading: str) -> Place:
    table, place = tomllib.loads(heading), list[str]()
    while isinstance(table, dict) and table:
        ((key, table),) = table.items()
        place.append(key)
    return tuple(place)


def _joined(sections: list[_Section]) -> str:
    return "".join(section.above + section.text for section in sections)


def _lookup(table: Any, place: Place) -> Any:
    for key in place:
        table = table.get(key) if isinstance(table, dict) else None
    return table


def _comments(text: str) -> str:
    return "".join(line for line in text.splitlines(keepends=True) if line.lstrip()[:1] == "#")


def _without(sections: list[_Section], place: Place) -> str:
    """For a table that has no heading of its own."""
    for section in sections:
        if section.place[: len(place)] == place:
            section.text = _comments(section.text)
        elif section.place == place[: len(section.place)]:
            document = tomlkit.parse(section.text)
            if _lookup(document, place) is not None:
                del _lookup(document, place[:-1])[place[-1]]
                section.text = document.as_string()
    return _joined(sections)


def _updated(sections: list[_Section], place: Place, keys: Keys) -> str:
    own = [section for section in sections if section.place[: len(place)] == place]
    headed = {section.place[:end] for section in own for end in range(len(section.place) + 1)}
    added = ""
    for section in own:
        wanted = _lookup(keys, section.place[len(place) :])
        if not isinstance(wanted, dict):
            section.above, section.text = section.above + _comments(section.text), ""
            section.above = section.above if section.above.strip() else ""
            continue
        wanted = {key: v for key, v in wanted.items() if (*section.place, key) not in headed}
        if section.place == place:
            present = _lookup(tomllib.loads(section.text), place)
            for key in [k for k, v in wanted.items() if isinstance(v, dict) and k not in present]:
                added += toml_table((*place, key), wanted.pop(key))
        section.text = _with_keys(section, wanted)
    for parent in sorted(headed - {section.place for section in own}):  # which have no heading
        wanted = _lookup(keys, parent[len(place) :]) if len(parent) > len(place) else None
        if rest := {key: v for key, v in (wanted or {}).items() if (*parent, key) not in headed}:
            added += toml_table(parent, rest)
    own[-1].text += added
    return _joined(sections)


def _with_keys(section: _Section, wanted: Keys) -> str:
    document = tomlkit.parse(section.text)
    table = _lookup(document, section.place)
    present = _lookup(tomllib.loads(section.text), section.place)
    for key in present.keys() - wanted.keys():
        del table[key]
    for key, value in wanted.items():
        if key not in present or present[key] != value:
            table[key] = tomlkit.value(inline(value))
    return document.as_string()
