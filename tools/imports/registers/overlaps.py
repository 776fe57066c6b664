"""Tags that share a register. Mostly that is a wrong type, or a list of several devices."""

from collections.abc import Mapping
from typing import NamedTuple

from edge_agent.site.devices import Tag


class Overlap(NamedTuple):
    first: str
    second: str
    staggered: bool  # they start at different addresses, so at least one is likely to be garbage


def overlaps(tags: Mapping[str, Tag]) -> list[Overlap]:
    """Each tag that overlaps one before it. Different bits or bytes of a value do not."""
    found: list[Overlap] = []
    last: dict[tuple[object, ...], str] = {}  # the tag that reaches furthest, of each kind of part
    for name in sorted(tags, key=lambda name: (tags[name].address, tags[name].partial)):
        tag = tags[name]
        own = (tag.table, tag.bit, tag.byte)
        for other in filter(None, (last.get(own), last.get((tag.table, None, None)))):
            staggered = tags[other].address != tag.address
            part_of_it = tag.partial and not tags[other].partial
            if _end(tags[other]) > tag.address and not part_of_it:
                found.append(Overlap(other, name, staggered))
                break
        if own not in last or _end(tag) >= _end(tags[last[own]]):
            last[own] = name
    return found


def _end(tag: Tag) -> int:
    return tag.address + tag.width


def described(found: list[Overlap], tags: Mapping[str, Tag]) -> str:
    pairs = [
        " and ".join(f"{name} ({tags[name].kind} at {tags[name].address})" for name in overlap[:2])
        for overlap in sorted(found, key=lambda overlap: not overlap.staggered)[:5]
    ]
    more = f"; and {len(found) - len(pairs)} more" if len(found) > len(pairs) else ""
    return f"tags overlap: {'; '.join(pairs)}{more}"
