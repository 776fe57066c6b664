"""Several tables in one file, such as a worksheet for each tag or for each month, as one log."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from tools.imports.logs import headings
from tools.imports.logs.blocks import Block
from tools.imports.sheets.base import Sheet

Part = tuple[Sheet, list[Block]]


def clash(parts: list[Part]) -> bool:
    """Whether two tables give a tag of one name for the same stretch of time."""
    spans: dict[str, list[tuple[float, float, int]]] = {}
    for place, (_, blocks) in enumerate(parts):
        for block in blocks:
            for tag in () if _lone_value(block) else _with_numbers(block):
                spans.setdefault(tag, []).append((block.time.min(), block.time.max(), place))
    return any(map(_overlap, spans.values()))


def have_a_tag_apiece(parts: list[Part]) -> bool:
    """Whether each table holds one tag, which none of the others holds."""
    own = [{tag for block in blocks for tag in _with_numbers(block)} for _, blocks in parts]
    if clash(parts) or any(len(tags) > 1 for tags in own):
        return False
    named = {tag for block in named_by_part(parts, "") for tag in _with_numbers(block)}
    return len(named) == sum(map(len, own))


def named_by_part(parts: list[Part], prefix: str) -> list[Block]:
    """A table's name goes into its tags where they would else be taken for another table's.

    `prefix` is what every tag already starts with.
    """
    lone = [
        (block.time.min(), block.time.max(), place)
        for place, (_, blocks) in enumerate(parts)
        for block in blocks
        if _lone_value(block)
    ]
    side_by_side, clashing = _overlap(lone), clash(parts)
    result = []
    for sheet, blocks in parts:
        # A key of JSON names what is under it. A worksheet may be just Sheet1, or January.
        names_its_value = side_by_side or sheet.header_line is not None
        for block in blocks:
            if sheet.part and names_its_value and (tag := _lone_value(block)):
                block = _renamed(block, {tag: ".".join(filter(None, (prefix, sheet.part)))})
                block = replace(block, nameless=block.nameless and len(parts) == 1)
            elif sheet.part and clashing:
                start = f"{prefix}." if prefix else ""
                names = {t: f"{start}{sheet.part}.{t.removeprefix(start)}" for t in block.columns}
                block = _renamed(block, names)
            result.append(block)
    return result


def _with_numbers(block: Block) -> list[str]:
    return [tag for tag, values in block.columns.items() if np.isfinite(values).any()]


def _lone_value(block: Block) -> str | None:
    """Its only tag, if that has no name but such as Value."""
    tags = list(block.columns) if block.nameless else _with_numbers(block)
    return tags[0] if len(tags) == 1 and (block.nameless or headings.names_value(tags[0])) else None


def _overlap(spans: list[tuple[float, float, int]]) -> bool:
    """One table may start with the row at which the one before it ends."""
    return any(
        place != other and (next_start < end or next_start == start)
        for (start, end, place), (next_start, _, other) in pairwise(sorted(spans))
    )


def _renamed(block: Block, names: dict[str, str]) -> Block:
    return replace(
        block,
        columns={names.get(tag, tag): values for tag, values in block.columns.items()},
        moments={names.get(tag, tag) for tag in block.moments},
    )
