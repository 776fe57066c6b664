"""Finding a tag's own value in a message, however a gateway has packed it.

A path has dots between its levels, and a key may hold dots itself. In a list, a number is a place
and `*` is any element. The first `*` of a tag's field, of its time and of each path in its `where`
is the same element, and likewise the second. As a value in `where`, `*` lets that field hold
anything. Tags with the same paths share one pass over the message, so a message costs time in
proportion to its size.
"""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from edge_agent.field.mqtt.payload import text_of
from edge_agent.site.sources import MqttTag

ANY = "*"
ABSENT = object()
# What gateways call the key that says whose message it is, and whose element of a list.
_SENDER = r"(dev|device|sensor|machine|asset|node|slave|equipment|meter|station|tag|channel|point)"
_SENDER_KEY = re.compile(
    rf"{_SENDER}(id|name|eui|sn|no|number|addr|address)?|unitid|mac|imei|serial(no|number)?"
)
_ELEMENT_KEY = re.compile(r"(id|name|key|n|alias|path|address|addr|register|variable|metric|label)")
_READING = re.compile(
    r"(?i)-?\d+\.\d+|on|off|true|false|ok|error|fault|run(ning)?|stop(ped)?|idle|o(n|ff)line"
)

Places = tuple[int, ...]  # in the lists that a path's stars stand for


class Found(NamedTuple):
    value: object  # ABSENT if the message is for this tag, but lacks the field
    time: object = ABSENT


@lru_cache(maxsize=4096)
def names_its_owner(key: str, in_a_list: bool) -> bool:
    plain = re.sub(r"[\W_]", "", key.lower())
    return bool(_SENDER_KEY.fullmatch(plain) or (in_a_list and _ELEMENT_KEY.fullmatch(plain)))


@lru_cache(maxsize=65536)
def _splits(path: str) -> tuple[tuple[str, str | None], ...]:
    """Each way to part a first key from the rest, beginning with the whole."""
    dots = (at for at, letter in enumerate(path) if letter == ".")
    return (path, None), *((path[:at], path[at + 1 :]) for at in dots)


def walk(
    document: object, path: str | None, places: Places = (), way: tuple[object, ...] = ()
) -> Iterator[tuple[Places, object, tuple[object, ...]]]:
    """Each value at this path, with its places and the lists and objects on the way to it."""
    if path is None:
        yield places, document, way
        return
    way = (*way, document)
    if isinstance(document, dict):
        for key, rest in _splits(path):
            if key in document and (found := list(walk(document[key], rest, places, way))):
                yield from found
                return
    elif isinstance(document, list):
        key, dot, rest = path.partition(".")
        if key == ANY:
            for place, element in enumerate(document):
                yield from walk(element, rest if dot else None, (*places, place), way)
        elif key.isascii() and key.isdecimal() and len(key) < 10 and int(key) < len(document):
            yield from walk(document[int(key)], rest if dot else None, places, way)


def owners(way: tuple[object, ...]) -> tuple[tuple[str, str], ...]:
    """The keys on the way to a value that say whose it is, each with its text."""
    found = []
    for parent, level in zip((None, *way), way, strict=False):
        if isinstance(level, dict) and len(level) < 50:  # a larger one holds tags, and no header
            for key, value in level.items():
                if names_its_owner(key, isinstance(parent, list)) and _is_name(key, value):
                    found.append((key, str(value)))
    return tuple(found)


def _is_name(key: str, value: object) -> bool:
    """A number under `sensor` may well be its reading, and a word under `machine` its state."""
    if isinstance(value, str):
        return not _READING.fullmatch(value)
    return isinstance(value, int) and key.lower().endswith(("id", "addr", "address"))


class Message:
    """One message, for all the tags of its topic."""

    def __init__(self, document: object) -> None:
        self._document = document
        self._values: dict[str | None, dict[Places, object]] = {}
        self._chosen: dict[tuple[str, ...], dict[tuple[str | None, ...], list[Places]]] = {}
        self._ways: dict[str | None, dict[Places, tuple[object, ...]]] = {}
        self._below: dict[tuple[str | None, int], dict[Places, list[Places]]] = {}

    def find(self, tag: MqttTag) -> list[Found]:
        """Empty if the message is of something else."""
        found = [
            Found(
                self._at(tag.field)[places],
                self._beside(tag.time_field, places) if tag.time_field else ABSENT,
            )
            for places in self._places(tag)
        ]
        return found or ([Found(ABSENT)] if self._matching(tag.where) else [])

    def owner(self, tag: MqttTag) -> tuple[tuple[str, str], ...]:
        """Whose value the message says that it is, apart from the keys that the tag names."""
        said = next((owners(self._ways[tag.field][places]) for places in self._places(tag)), ())
        free = [f".{tag.field}", *(f".{path}" for path in tag.where if tag.where[path] == ANY)]
        return tuple(pair for pair in said if not any(p.endswith(f".{pair[0]}") for p in free))

    def _places(self, tag: MqttTag) -> Iterator[Places]:
        for start in self._matching(tag.where):
            if (key := (tag.field, len(start))) not in self._below:
                below = self._below[key] = {}
                for places in self._at(tag.field):
                    below.setdefault(places[: len(start)], []).append(places)
            yield from self._below[key].get(start, ())

    def _at(self, path: str | None) -> dict[Places, object]:
        if path not in self._values:
            found = list(walk(self._document, path))
            self._values[path] = {places: value for places, value, _ in found}
            self._ways[path] = {places: way for places, _, way in found}
        return self._values[path]

    def _beside(self, path: str, places: Places) -> object:
        """The value at another path, in the same elements."""
        values = self._at(path)
        depth = len(next(iter(values), ()))
        return values.get(places[:depth], ABSENT)

    def _matching(self, where: Mapping[str, object]) -> list[Places]:
        if not (where := {path: value for path, value in where.items() if value != ANY}):
            return [()]
        if (paths := tuple(where)) not in self._chosen:
            chosen = self._chosen[paths] = {}
            deepest = max(map(self._at, paths), key=lambda values: len(next(iter(values), ())))
            for places in deepest:
                texts = tuple(text_of(self._beside(path, places)) for path in paths)
                chosen.setdefault(texts, []).append(places)
        return self._chosen[paths].get(tuple(map(text_of, where.values())), [])
