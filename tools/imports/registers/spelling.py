"""How vendors spell addresses, tables, types and scales. Each function raises ValueError."""

import re

from edge_agent.site.devices import Order, TableName, TypeName

_TYPES: dict[TypeName, str] = {
    "bool": r"bool(ean)?|bit|coil|binary|digital|discrete|[><]?\?",
    "float64": r"f(loat)?64|double|lreal|real64|64(bit)?float\w*",
    "float32": (
        r"f(loat|p)?32|float(ing(point)?)?|real(32)?|single|ieee(754)?(float)?"
        r"|32(bit)?(ieee)?float\w*"
    ),
    "uint16": (
        r"u(int)?(8|16)|u?int(8|16)u|uint|usint|word|byte|ushort|unsigned(16|short|int16|int"
        r"|integer)?(bit)?|16(bit)?unsigned\w*|(enum|bitfield|bitmap|bitmask|acc)(16)?"
    ),
    "int16": (
        r"(s|i|sint|int)(8|16)|int(8|16)s|s?int|integer|short|signed(16|short|int16|int"
        r"|integer)?(bit)?|16(bit)?signed\w*|sunssf"
    ),
    "uint32": (
        r"u(int)?32|int32u|udint|dword|ulong|unsigned(32|long|int32)(bit)?"
        r"|32(bit)?unsigned\w*|(enum|bitfield|bitmap|acc)32"
    ),
    "int32": r"(s|i|sint|int)32|int32s|dint|long|signed(32|long|int32)(bit)?|32(bit)?signed\w*",
    "uint64": r"u(int)?64|int64u|ulint|lword|qword|unsigned64(bit)?|64(bit)?unsigned\w*|acc64",
    "int64": r"(s|i|sint|int)64|lint|signed64(bit)?|64(bit)?signed\w*",
}
_STRUCT: dict[str, TypeName] = {
    "h": "int16", "H": "uint16", "i": "int32", "l": "int32", "I": "uint32", "L": "uint32",
    "q": "int64", "Q": "uint64", "f": "float32", "d": "float64",
}  # fmt: skip
_TABLES: dict[TableName, str] = {
    "discrete": r"discrete|input ?status|digital ?input|\bdi\b|\b1x\b|^(fc ?|0x)?0?2\b",
    "coil": r"coil|\b0x$|^(fc ?|0x)?0?[15]\b",
    "input": r"input|\bir\b|\b3x\b|^(fc ?|0x)?0?4\b",
    "holding": r"hold|\bhr\b|\b4x\b|^(fc ?|0x)?(0?[36]|16)\b",
}
_MODICON: dict[int, TableName] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}
_RANGE = re.compile(r"\s*(?:-|\u2013|\.\.+|~|/|\sto\s)\s*")
_ORDERS: tuple[Order, ...] = ("ABCD", "CDAB", "BADC", "DCBA")


def parse_type(text: str) -> tuple[TypeName, Order | None]:
    if (code := re.fullmatch(r"([<>!])([a-zA-Z])", text)) and code[2] in _STRUCT:
        return _STRUCT[code[2]], "DCBA" if code[1] == "<" else "ABCD"
    order = next((each for each in _ORDERS if each in text.upper().replace(" ", "")), None)
    folded = re.sub(r"[\s_()\[\]-]|_t$", "", re.sub(r"_t$", "", text.casefold()))
    folded = folded.replace(order.casefold(), "") if order else folded
    for kind, spellings in _TYPES.items():
        if re.fullmatch(spellings, folded):
            return kind, order
    if re.search("str|ascii|char|text|utf", folded):
        raise ValueError(f"'{text}' is text, and a tag is a number")
    raise ValueError(f"the type '{text}' is not known" if text else "it has no type")


def parse_table(text: str) -> TableName | None:
    return next(
        (table for table, words in _TABLES.items() if re.search(words, text.casefold())), None
    )


def parse_address(text: str, hexadecimal: bool) -> tuple[int, bool, int | None]:
    """The number as written, whether it was hex, and any bit. A range gives its start."""
    text = _RANGE.split(text)[0].replace(" ", "")
    if hexed := re.fullmatch(r"(?:0[xX]|\$|16#)([0-9a-fA-F]+)|([0-9a-fA-F]+)[hH]", text):
        return int(hexed[1] or hexed[2], 16), True, None
    if hexadecimal and re.fullmatch(r"[0-9a-fA-F]+", text):
        return int(text, 16), True, None
    if re.fullmatch(r"\d{1,3}[.,']\d{3}", text):
        text = re.sub(r"\D", "", text)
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


def parse_scale(text: str) -> tuple[float, bool]:
    """The figure, and whether the cell itself says that it is a multiplier."""
    text = text.casefold().replace(" ", "")
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", text):
        raise ValueError(f"the scale '{text}' could be a thousand times more or less")
    text = text.replace(",", ".")
    if text in ("", "-", "n/a", "none"):
        return 1.0, True
    try:
        if divided := re.fullmatch(r"1?[/÷:](.+)", text):
            return 1 / float(divided[1]), True
        if power := re.fullmatch(r"[x*\u00d7]?10\^(.+)", text):
            return 10.0 ** int(power[1]), True
        figure = float(text.strip("x*\u00d7"))
        if figure and abs(figure) < 1e30:
            return figure, text.strip("x*\u00d7") != text
    except (ValueError, ArithmeticError):
        pass
    raise ValueError(f"the scale '{text}' is not understood")
