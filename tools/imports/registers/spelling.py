"""How vendors spell addresses, tables, types and orders. Each function raises ValueError."""

import re
from typing import Literal, NamedTuple, cast

from edge_agent.site.devices import WIDTHS, Order, TableName, TypeName

_TYPES: dict[TypeName, str] = {
    "bool": r"bool(ean)?|bit|coil|binary|digital|discrete|[><]?\?",
    "float64": r"f(loat)?64|double|lreal|real64|64(bit)?float\w*",
    "float32": (
        r"f(loat|p)?32|float(ing(point)?)?|real(32)?|single|ieee(754)?(float)?"
        r"|32(bit)?(ieee)?float\w*"
    ),
    "uint16": (
        r"u(s|int)?(8|16)|u?int(8|16)u|uint|usint|word|byte|ushort|unsigned(16|short|int16|int"
        r"|integer)?(bit)?|16(bit)?unsigned\w*|(enum|bitfield|bitmap|bitmask|acc)(16)?"
    ),
    "int8": r"(i|sint|int)8|int8s|signed8(bit)?|8(bit)?signed\w*",
    "int16": (  # S8 is how lists of whole registers give a small range
        r"s8|(s|i|sint|int)16|int16s|s?int|integer|short|signed(16|short|int16|int"
        r"|integer)?(bit)?|16(bit)?signed\w*|sunssf"
    ),
    "uint32": (
        r"u(s|int)?32|int32u|udint|dword|ulong|unsigned(32|long|int32)(bit)?"
        r"|32(bit)?unsigned\w*|(enum|bitfield|bitmap|acc)32"
    ),
    "int32": r"(s|i|sint|int)32|int32s|dint|long|signed(32|long|int32)(bit)?|32(bit)?signed\w*",
    "uint64": r"u(int)?64|int64u|ulint|lword|qword|unsigned64(bit)?|64(bit)?unsigned\w*|acc64",
    "int64": r"(s|i|sint|int)64|int64s|lint|llong|signed64(bit)?|64(bit)?signed\w*",
    "uint48": r"u(int)?48|int48u|unsigned48(bit)?|48(bit)?unsigned\w*",
    "int48": r"(s|i|sint|int)48|int48s|signed48(bit)?|48(bit)?signed\w*",
}
_STRUCT: dict[str, TypeName] = {
    "h": "int16", "H": "uint16", "i": "int32", "l": "int32", "I": "uint32", "L": "uint32",
    "q": "int64", "Q": "uint64", "f": "float32", "d": "float64",
}  # fmt: skip
_CODINGS = {  # and the width in bits where none is given
    "bcd": (r"bcd", 16),
    "signmag": (r"sign(ed|and|&|\+|/)?mag(nitude)?|^sm(?=\d)|(?<=\d)sm$", 16),
    "mod10k": (r"mod(ulo|ulus)?10(k|,?000)?|m10k", 32),
}
_SIZELESS = r"(un)?signed(int|integer)?|u?int|integer|float(ing(point)?)?|real|bcd"
_HALF = re.compile(
    r"(?<![a-z])(?:(high|hi|upper|msb|h)|(low|lo|lower|lsb|l))(?:[\s_-]?byte)?(?![a-z])"
)
_TABLES: dict[TableName, str] = {
    "coil": r"coil|(digital|discrete) ?output|\b0x$|^0xxx|^(fc ?|0x)?0?[15]h?\b",
    "discrete": r"discrete|input ?status|digital ?input|\bdi\b|\b1x+\b|^(fc ?|0x)?0?2h?\b",
    "input": r"input|\bir\b|\b3x+\b|^3000[01]$|^(fc? ?|0x)?0?4h?\b",
    "holding": r"hold|analog ?output|\bhr\b|\b4x+\b|^4000[01]$|^(fc? ?|0x)?(0?[36]|16)h?\b",
}
_MODICON: dict[int, TableName] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}
_RANGE = re.compile(r"\s*(?:-|\u2013|\.\.+|~|/|\sto\s)\s*")

# Little endian is DCBA to a programmer, and CDAB in most Modbus manuals.
LITTLE: Literal["little"] = "little"
Listed = Order | Literal["little"]
_ORDERS: dict[Listed, str] = {  # the first that fits
    "DCBA": r"dcba|4321|(wordbyte|byteword)s?(swap\w*)?$|swap(ped)?(wordbyte|byteword|both)|^both$",
    "CDAB": (
        r"cdab|3412|midlittle|little(endian)?byteswap|mixed|words?(swap|revers)|swap(ped)?words?"
        r"|(lo|low|least\w*)(word|reg\w*)?first|lsw(first|msw|$)|^low?(word)?(hi|high)|^words?$"
        r"|^(sw|swap|swapped|inverse|reversed?)$"
    ),
    "BADC": r"badc|2143|^ba$|midbig|bytes?swap|swap(ped)?bytes?|^bytes?$",
    "ABCD": (
        r"abcd|1234|^ab$|big|^be$|motorola|(hi|high|most\w*)(word|byte|reg\w*)?first|^ms[wb]"
        r"|^hi(gh)?(word)?(low?|$)|^(normal|standard|none|noswap|default)$"
    ),
    LITTLE: r"little|^le$|intel|^lsb|lowbytefirst|^low?$",
}
_ORDER_IN_TYPE = re.compile(
    r"(?:[\s_(,-]+|(?<=\d)|(?<=float)|(?<=double)|(?<=real)|(?<=long)|(?<=int)|(?<=word))"
    r"((?:ab ?cd|cd ?ab|ba ?dc|dc ?ba|1234|3412|2143|4321|big|little|mid"
    r"|(?:word|byte)s?[\s_-]?swap|swap|invers|revers|[ml]sw|(?:low?|hi|high)[\s_-]?(?:word|first))"
    r".*|[bl]e|sw)\)?$"
)
_NUMBERED_BY_TYPE = re.compile(r"([A-Za-z]+\d{0,2})-\d{4,}")  # a PLC's id, such as F32-000001
_YES, _NO = r"true|yes|y|x|1|ja|on", r"false|no|n|0|nein|off"


class UnknownTypeError(ValueError):
    def __init__(self, word: str) -> None:
        super().__init__(f"the type '{word}' is not known")
        self.word = word


class Kind(NamedTuple):
    type: TypeName
    order: Listed | None = None
    byte: Literal["high", "low"] | None = None


def is_blank(text: str) -> bool:
    return text.casefold().strip("-\u2013\u2014/ ") in ("", "n/a", "na", "none")


def is_yes(text: str) -> bool:
    return bool(re.fullmatch(_YES, text.casefold()))


def _squeezed(text: str) -> str:
    return re.sub(r"[\s_()\[\]-]", "", text.casefold().removesuffix("_t"))


def parse_type(text: str, registers: int | None = None) -> Kind:
    """`registers` is the width that the list gives, which counts for a type that names none."""
    if (code := re.fullmatch(r"([<>!])([a-zA-Z])", text)) and code[2] in _STRUCT:
        return Kind(_STRUCT[code[2]], "DCBA" if code[1] == "<" else "ABCD")
    folded, order = re.sub(r"bits\b", "bit", text.casefold()), None
    if said := _ORDER_IN_TYPE.search(folded) or re.search("(abcd|cdab|badc|dcba)", folded):
        folded, order = folded[: said.start()] + folded[said.end() :], parse_order(said[1])
    if (half := _HALF.search(folded)) and re.search("8|byte|char", folded):
        rest = _squeezed(_HALF.sub("", folded))
        signed = re.match(r"s|i|8bit(s|i)", rest) and not rest.endswith("u")
        return Kind("int8" if signed else "uint8", None, "high" if half[1] else "low")
    folded = re.sub(r"^(\d\d)bit(u?int)(eger)?$", r"\2\1", _squeezed(folded))
    folded = re.sub(r"^(?:16bit|8bit)(flags)?$", "uint16", folded)
    if registers and registers > 1 and re.fullmatch(_SIZELESS, folded):
        family = "float" if folded[0] in "fr" else "uint" if folded[0] == "u" else "int"
        folded = f"{'bcd' if folded == 'bcd' else family}{16 * registers}"
    for kind, spellings in _TYPES.items():
        if re.fullmatch(spellings, folded):
            return Kind(kind, order)
    if coded := _coded_type(folded, registers):
        return Kind(coded, order)
    if re.search("str|ascii|char|text|utf", folded):
        raise ValueError(f"'{text}' is text, and a tag is a number")
    if numbered := _NUMBERED_BY_TYPE.fullmatch(text):
        return parse_type(numbered[1], registers)
    raise UnknownTypeError(text) if text else ValueError("it has no type")


def with_sign(kind: TypeName, cell: str) -> TypeName:
    """As a column headed Signed has it."""
    if is_blank(cell) or not re.match("u?int", kind):
        return kind
    signed = is_yes(cell) or cell.casefold() in ("s", "signed")
    return cast(TypeName, ("" if signed else "u") + kind.removeprefix("u"))


def _coded_type(folded: str, registers: int | None) -> TypeName | None:
    for coding, (spellings, usual) in _CODINGS.items():
        rest, found = re.subn(spellings, " ", folded)
        if not found or re.search("date|time|float", rest):
            continue
        bits = 16 * registers if registers else 32 if re.match("l|d(word|ouble)", rest) else usual
        if number := re.search(r"(\d+)(digit|byte)?", rest):
            each = {"digit": 4, "byte": 8}.get(number[2], 16 if int(number[1]) <= 4 else 1)
            bits = int(number[1]) * each
        if (name := f"{coding}{bits}") in WIDTHS:
            return cast(TypeName, name)
    return None


def parse_order(text: str, heading: str = "") -> Listed | None:
    """A cell may be only a yes or a no to its heading, such as "Swap words"."""
    folded, about = re.sub(r"[\W_]", "", text.casefold()), re.sub(r"[\W_]", "", heading.casefold())
    if is_blank(text):
        return None
    if re.fullmatch(f"{_YES}|{_NO}", folded) and re.search(
        "swap|mixed|revers|big|little|first", about
    ):
        meant = parse_order(about)
        return meant if is_yes(folded) else LITTLE if meant == "ABCD" else "ABCD"
    for order, spellings in _ORDERS.items():
        if re.search(spellings, folded):
            return order
    raise ValueError(f"the order '{text}' is not known")


def joined_order(said: dict[str, Listed]) -> Listed:
    """Of a column for the words and another for the bytes, by their headings."""
    if len(said) == 1:
        return next(iter(said.values()))
    words = bytes_ = False
    for heading, order in said.items():
        of_bytes = "byte" in heading.casefold()
        words |= order in ("CDAB", "DCBA") or (order == LITTLE and not of_bytes)
        bytes_ |= order in ("BADC", "DCBA") or (order == LITTLE and of_bytes)
    return ("DCBA" if bytes_ else "CDAB") if words else "BADC" if bytes_ else "ABCD"


def parse_table(text: str) -> TableName | None:
    folded = re.sub(
        r"^(fc|function( code)?) ?[=:]? ?(?=\d)", "fc", text.casefold().replace("_", " ")
    )
    return next((table for table, words in _TABLES.items() if re.search(words, folded)), None)


def table_of_title(text: str) -> TableName | None:
    """Of a line such as "Input registers (function 4)", that heads a part of the list."""
    named = re.findall(r"(?:input|holding) registers?|discrete inputs?|coils", text.casefold())
    return parse_table(named[0]) if len(named) == 1 and len(text) < 80 else None


def parse_address(text: str, hexadecimal: bool) -> tuple[int, bool, int | None]:
    """The number as written, whether it was hex, and any bit. A range gives its start."""
    text = re.sub(r"\s|^'", "", _RANGE.split(text)[0])
    if hexed := re.fullmatch(r"(?:0[xX]|\$|16#|&[hH])([0-9a-fA-F]+)|([0-9a-fA-F]+)[hH]", text):
        return int(hexed[1] or hexed[2], 16), True, None
    if hexadecimal and re.fullmatch(r"[0-9a-fA-F]+", text):
        return int(text, 16), True, None
    if re.fullmatch(r"\d{1,3}[.,'\u2019]\d{3}", text):
        text = re.sub(r"\D", "", text)
    text = re.sub(r"^%M[WDF]", "", text)  # as IEC 61131-3 names a holding register
    text = re.sub(r"^([134])[xX:](\d{4,5})", r"\1\2", text)
    if plain := re.fullmatch(r"(\d{1,6})(?:[.:](\d\d?))?", text):
        return int(plain[1]), False, None if plain[2] is None else int(plain[2])
    raise ValueError(f"'{text}' is not an address" if text else "it has no address")


def range_length(text: str, hexadecimal: bool) -> int | None:
    """How many addresses a cell such as 40001-40002 or 40001/2 spans; None if it is no range."""
    if len(ends := _RANGE.split(text)) != 2:
        return None
    last = ends[0][: max(0, len(ends[0]) - len(ends[1]))] + ends[1]
    return parse_address(last, hexadecimal)[0] - parse_address(ends[0], hexadecimal)[0] + 1


def from_modicon(number: int, six_digits: bool) -> tuple[TableName, int]:
    prefix, register = divmod(number, 100_000 if six_digits else 10_000)
    if prefix not in _MODICON or not 1 <= register <= 65536:
        raise ValueError(f"{number} is not a Modicon address")
    return _MODICON[prefix], register - 1
