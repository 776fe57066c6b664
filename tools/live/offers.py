"""The tags that would read the numbers in one topic's messages, each of one value of one device.

A value is named by the ids beside it, and by its place in a list only if nothing else names it and
the list never changed its length. Every tag is then tried on the messages, as the agent would read
them, and one that picks out more than one value is not offered.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.fields import ABSENT, ANY, Message, names_its_owner
from edge_agent.site.sources import MqttTag

_DEEPEST = 8
_TIME_KEY = re.compile(r"(?i)t|ts|time|date_?time|(source_?)?time_?stamp")
_NO_NAME_KEY = re.compile(r"(?i)q|quality|status|state|units?|type|data_?type|v|val|value")
_UNIQUE = re.compile(r"(?i)[0-9a-f]{8}-[0-9a-f-]{27}")
_EARLIEST_TIME = 1e9  # the year 2001

Keys = dict[str, Any]  # of a tag


def offers(topic: str, documents: Sequence[object]) -> Iterator[tuple[Keys, float | None]]:
    """The keys of each tag, and its latest value."""
    survey, tags = _Survey(documents), dict[str, tuple[Keys, int]]()
    for number, document in enumerate(documents):
        for keys in survey.tags(document, "", survey.senders(document), None, _DEEPEST):
            tags[repr(keys)] = {"topic": topic} | keys, number
    messages = [Message(document) for document in documents]
    for keys, number in tags.values():
        with suppress(ValueError):
            found = messages[number].find(MqttTag(**keys))
            if found and len({repr(one.time) for one in found}) == len(found):
                latest = max(
                    found,
                    key=lambda one: 0 if one.time is ABSENT else payload.unix_seconds(one.time),
                )
                yield keys, payload.number(latest.value)


def _join(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)


def _is_word(value: object) -> bool:
    """Text that is no number and no time."""
    try:
        payload.number(value)
    except ValueError as error:
        return isinstance(value, str) and "time" not in str(error) and not _UNIQUE.fullmatch(value)
    return False


def _is_time(key: str, value: object) -> bool:
    with suppress(ValueError):
        return bool(_TIME_KEY.fullmatch(key)) and payload.unix_seconds(value) > _EARLIEST_TIME
    return False


def _members(element: object) -> dict[str, object]:
    if isinstance(element, list):
        return {str(place): value for place, value in enumerate(element)}
    return element if isinstance(element, dict) else {}


class _Survey:
    """What all the messages show of each path, in which `*` stands for any place in a list."""

    def __init__(self, documents: Sequence[object]) -> None:
        self._texts: dict[str, Counter[str | None]] = {}
        self._lengths: dict[str, set[int]] = {}
        for document in documents:
            self._note(document, "", _DEEPEST)

    def _note(self, value: object, path: str, depth: int) -> None:
        if isinstance(value, list) and depth:
            self._lengths.setdefault(path, set()).add(len(value))
            for element in value:
                self._note(element, _join(path, ANY), depth - 1)
        elif isinstance(value, dict) and depth:
            for key, member in value.items():
                self._note(member, _join(path, key), depth - 1)
        else:
            self._texts.setdefault(path, Counter())[payload.text_of(value)] += 1

    def _names(self, path: str, key: str, value: object, in_a_list: bool) -> bool:
        """Whether this key says whose the values beside it are."""
        if isinstance(value, bool) or not isinstance(value, str | int):
            return False
        texts = self._texts.get(_join(path, key), Counter())
        recurs = len(texts) < texts.total()
        if names_its_owner(key, in_a_list):
            if isinstance(value, str):
                return not _UNIQUE.fullmatch(value) or recurs or texts.total() < 3
            numbered = in_a_list or bool(re.search("(?i)(id|addr|address|no|number)$", key))
            return (
                numbered
                and key != "n"
                and (recurs or len(texts) <= max(2, *self._lengths.get(path[:-2], [0])))
            )
        if not in_a_list and names_its_owner(key, True):  # such as id, which may be the message's
            alone = len(texts) == 1 and key.lower() != "id"
            return key != "n" and not alone and (recurs or _is_word(value))
        # Any other word that takes turns may be a device's name, and is safer taken for one.
        takes_turns = sum(count > 1 for count in texts.values()) > 1
        return takes_turns and _is_word(value) and not _NO_NAME_KEY.fullmatch(key)

    def senders(self, document: object, path: str = "", depth: int = 3) -> Keys:
        """What says whose message this is: in it, or in a header that has no readings itself."""
        where: Keys = {}
        for key, value in document.items() if isinstance(document, dict) and depth else ():
            if not isinstance(value, dict):
                if self._names(path, key, value, False):
                    where[_join(path, key)] = value
            elif not any(isinstance(member, float) for member in value.values()):
                for inner, name in self.senders(value, _join(path, key), depth - 1).items():
                    if (
                        names_its_owner(inner.rpartition(".")[2], False)
                        or len(self._texts[inner]) > 1
                    ):
                        where[inner] = name
        return where

    def tags(
        self, value: object, path: str, where: Keys, time: str | None, depth: int
    ) -> Iterator[Keys]:
        if not isinstance(value, dict | list):
            if path not in where:
                keys = {"field": path, "time_field": time if time != path else None, "where": where}
                yield {key: held for key, held in keys.items() if held}
        elif depth and isinstance(value, dict):
            where = where | self.senders(value, path, 1)
            labels = self._labels(value, path)
            for key, member in value.items():
                if labels and isinstance(member, list) and len(member) == len(labels):
                    for label in labels:
                        yield from self.tags(
                            0, _join(_join(path, key), ANY), where | label, time, 0
                        )
                    continue
                yield from self.tags(member, _join(path, key), where, time, depth - 1)
        elif depth and isinstance(value, list):
            yield from self._tags_in_list(value, path, where, time, depth - 1)

    def _tags_in_list(
        self, elements: list[object], path: str, where: Keys, time: str | None, depth: int
    ) -> Iterator[Keys]:
        starred = _join(path, ANY)
        names = [self._own_names(starred, element) for element in elements]
        if not any(names):
            names = _told_apart_by_a_word(starred, elements)
        several = len({repr(own) for own in names}) < len(names)
        for place, (element, own) in enumerate(zip(elements, names, strict=True)):
            members = _members(element)
            stamp = next((key for key, value in members.items() if _is_time(key, value)), None)
            if own or stamp:
                own_time = _join(starred, stamp) if stamp and (several or not own) else time
                for key, member in members.items():
                    if key != stamp:
                        yield from self.tags(
                            member, _join(starred, key), where | own, own_time, depth
                        )
            elif not any(names) and len(self._lengths.get(path, ())) <= 1:
                yield from self.tags(element, _join(path, place), where, time, depth)

    def _labels(self, members: dict[str, object], path: str) -> list[Keys]:
        """Of a list of names, which goes with lists of values that are as long."""
        for key, names in members.items():
            if isinstance(names, list) and names and all(map(_is_word, names)):
                return [{_join(_join(path, key), ANY): name} for name in names]
        return []

    def _own_names(self, path: str, element: object) -> Keys:
        return {
            _join(path, key): value
            for key, value in _members(element).items()
            if names_its_owner(key, True) and self._names(path, key, value, True)
        }


def _told_apart_by_a_word(path: str, elements: list[object]) -> list[Keys]:
    """Where no key is called id or the like, the first that holds a word in every element."""
    members = [_members(element) for element in elements]
    for key in members[0] if members else ():
        if not _NO_NAME_KEY.fullmatch(key) and all(_is_word(own.get(key)) for own in members):
            return [{_join(path, key): own[key]} for own in members]
    return [{} for _ in elements]
