"""`--type`: the type of rows that give none, and what a vendor's own words or codes stand for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tools.imports.registers.scales import parse_number
from tools.imports.registers.spelling import parse_type

NONE = "none"  # the meaning of a word whose rows are to be left out
_MEANING = re.compile(r"(.+?)\s*(?:([*x\u00d7/])\s*([-+]?[\d.,]+(?:e[-+]?\d+)?))?")
_SIZED_IN_BYTES = re.compile(r"u?(int|real|float)[148]")


class Meaning(NamedTuple):
    type: str
    scale: float = 1.0


@dataclass(frozen=True)
class TypeWords:
    default: Meaning | None = None
    words: dict[str, Meaning] = field(default_factory=dict)  # in lower case

    def meaning(self, cell: str) -> Meaning:
        return (
            self.words.get(cell.casefold(), Meaning(cell)) if cell else self.default or Meaning("")
        )


def parse_type_flags(told: str | Sequence[str] | None) -> TypeWords:
    """Each is TYPE or WORD=TYPE, perhaps with *SCALE or /DIVISOR. Raises ValueError."""
    default, words = None, {}
    for flag in [told] if isinstance(told, str) else told or ():
        for pair in re.split(r",(?=[^,]*=)", flag):
            word, _, text = pair.rpartition("=")
            try:
                meaning = _meaning(text.strip())
            except ValueError as error:
                raise ValueError(f"--type {pair}: {error}; write it like 2=int16*0.1") from None
            if word := word.strip().casefold():
                words[word] = meaning
            else:
                default = meaning
    return TypeWords(default, words)


def _meaning(text: str) -> Meaning:
    if not (parts := _MEANING.fullmatch(text)):
        raise ValueError("it has no type")
    if parts[1] != NONE:
        parse_type(parts[1])
    if not (scale := parse_number(parts[3] or "1")):
        raise ValueError("its scale is 0")
    return Meaning(parts[1], 1 / scale if parts[2] == "/" else scale)


def with_sized_words(told: TypeWords, cells: Collection[str]) -> tuple[TypeWords, str]:
    """INT2 is two registers, or two bytes in a list that also has INT4 or REAL4. And a note."""
    words = {cell.casefold() for cell in cells}
    in_bytes = any(map(_SIZED_IN_BYTES.fullmatch, words - {"int8", "uint8"}))
    sizes = {"int2": "int32", "uint2": "uint32"}
    if in_bytes:
        sizes = {"int2": "int16", "uint2": "uint16", "int4": "int32", "uint4": "uint32"}
        sizes |= {"real4": "float32", "float4": "float32", "real8": "float64", "float8": "float64"}
    found = {word: sizes[word] for word in sorted(words & sizes.keys() - told.words.keys())}
    said = ", ".join(f"{word.upper()} is taken as {kind}" for word, kind in found.items())
    meanings = {word: Meaning(kind) for word, kind in found.items()}
    return TypeWords(
        told.default, meanings | told.words
    ), said and f"{said}; else give --type WORD=TYPE"


def advice(words: Collection[str]) -> str:
    listed = ", ".join(f"{word!r:.30}" for word in sorted(words)[:12])
    example = f"'{min(words):.30}=int16*0.1'"
    return (
        f"the types {listed} are not known; say what each stands for with "
        f"--type WORD=TYPE or WORD=TYPE*SCALE, such as --type {example}, "
        "or WORD=none to leave its rows out"
    )
