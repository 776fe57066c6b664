"""Which column of a register list is what. One that we do not use is named, and may stop us."""

import itertools
import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from tools.imports.flags import column_told, described, for_flag
from tools.imports.registers import spelling as spelled
from tools.imports.registers.scales import Line, parse_number, parse_scale
from tools.imports.sheets.base import Row

_LOW, _HIGH = "(low|lo|min|minimum|zero)", "(high|hi|max|maximum|full)"
_SCALED = r"(scaled|eng|engineering|eu|egu)( units?)?"
ROLES = {  # the headings that each may have, the likeliest first
    "address": (
        r"(modbus|register|reg|point|start|starting|data|pdu)? ?(address|addr|adresse"
        r"|adr)( .*)?;(modbus )?(register|reg)( (no|number|nr|hex|dec))?;id;offset"
        r";(\w+ )+(address|offset);(寄存器)?地址|адрес|регистр"
    ),
    "type": (
        r"(data|value|variable) ?type;type|typ|datentyp;(data )?format;size;modbus register"
        r";(\w+ )*(type|size)( \w+)*"
    ),
    "name": (
        r"(\w+ )*name;tag|point|variable|parameter|signal|title|label|bezeichnung;description"
        r"|beschreibung;nickname|(\w+ )?designation|nom|nombre|nome|naam|名称|имя|наименование"
    ),
    "scale": (
        r"(scal(e|ing) ?)?(factor|multiplier|divisor)|scal(e|ing)|multiplikator|resolution|divider"
        r"|faktor|gain|sf|(division|multiplication|multiply|conversion) factor|(divide|multiply) by"
        r"|teiler|skalierung|auflösung|transform(ation)?|conversion|formula|expression"
        r"|decimals|decimal places|nachkommastellen|exponent"
    ),
    "table": r"table|(register|object|reg) type|(read )?function( code)?|fc|area|type",
    "unit": r"(\w+ )?units?|einheit|uom|unit of measure(ment)?|unité|单位",
    "description": r"description|beschreibung|info|notes?|comments?|remarks?",
    "order": (
        r"((byte|word|register) ?)?order|(\w+ )?endian\w*|(byte|word)s? ?swap\w*"
        r"|swap( (byte|word)s?)?"
    ),
    "offset": r"(value )?offset",
    "bit": r"bit( (no|number|position|index|offset))?",
    "size": (
        r"(data |register )?(size|length|len|count)( \w+)?|words|bytes|quantity"
        r"|((no|number) of )?reg(ister)?s"
    ),
    "raw_low": rf"raw {_LOW}|{_LOW} raw",
    "raw_high": rf"raw {_HIGH}|{_HIGH} raw",
    "scaled_low": rf"{_SCALED} {_LOW}|{_LOW} {_SCALED}",
    "scaled_high": rf"{_SCALED} {_HIGH}|{_HIGH} {_SCALED}",
    "raw_range": r"(raw|register|count) (value )?range",
    "scaled_range": rf"({_SCALED}|physical|actual) (value )?range",
    "signed": r"sign|signed( unsigned)?",
    "negate": r"negate( value)?",
}
RANGES = ("raw_low", "raw_high", "scaled_low", "scaled_high")
SPANS = ("raw_range", "scaled_range")
_SEVERAL = ("scale", "order")  # roles that more than one column may have
_HINTS = {
    "scale": (
        r"scal|skal|factor|faktor|facteur|gain|multipl|divis|divid|\bratio|coef|koef|resolution"
        r"|precision|decimal|transform|conver|formula|expon|slope|系数|倍率|精度|增益|множ|коэф"
    ),
    "order": r"endian|swap|order|reihenfolge",
    "table": r"table|function|funktion|\bfc\b|\barea\b|reg\w* ?typ|功能码",
}
_OTHER_FIGURES = r"min|max|default|range|step|scan|rate|interval|period|dead|value|count|init|limit"


@dataclass(frozen=True)
class Columns:
    names: list[str]  # empty where the list has no header
    roles: dict[str, list[int]]
    above: list[Row]  # the header too
    body: list[Row]

    @property
    def is_sunspec(self) -> bool:
        """Its models start with ID and L, and its scales are powers of ten."""
        typed = any("sunssf" in map(str.casefold, cells) for _, cells in self.body)
        return typed or self.cells(self.roles["name"][0])[:2] == ["ID", "L"]

    def heading(self, role: str) -> str:
        return folded(self.names[self.roles[role][0]])

    def cells(self, column: int) -> list[str]:
        return _cells(self.body, column)


def folded(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))


def _cells(rows: list[Row], column: int) -> list[str]:
    return [cells[column] for _, cells in rows if column < len(cells) and cells[column]]


def _share(parse: Callable[[str], object], cells: list[str]) -> float:
    """Of the cells that it makes something of."""

    def understood(cell: str) -> bool:
        try:
            return parse(cell) is not None
        except ValueError:
            return False

    return sum(map(understood, cells)) / max(len(cells), 1)


def _address(cell: str) -> object:
    return spelled.parse_address(cell, True) if re.search(r"\d", cell) else None


def _is_entry(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and _share(_address, cells) > 0


def find_columns(
    rows: list[Row],
    header_line: int | None,
    told: dict[str, list[str]],
    ignored: list[str],
    type_words: Collection[str] = (),
) -> Columns:
    """`type_words` are those that the user has explained. Raises ValueError, with a flag."""
    index = _header_index(rows, header_line, {name for given in told.values() for name in given})
    header = rows[index][1] if index is not None else []
    start = 0 if index is None else index + 1
    body = [row for row in rows[start:] if row[1] != header]
    names = header + [""] * (max((len(cells) for _, cells in body), default=0) - len(header))
    roles = {
        r: [column_told(f"--column {r}", x, names) for x in given] for r, given in told.items()
    }
    roles["ignored"] = [column_told("--ignore-column", given, names) for given in ignored]
    if "type" not in roles and (worded := _holding(type_words, names, body)):
        roles["type"] = worded
    _by_heading(names, body[:200], roles)
    _by_cells(names, body[:200], roles)
    if "address" in roles and "address" not in told:
        roles["address"] = [_modbus_address(names, body[:200], roles["address"][0])]
    for together in (RANGES, SPANS):
        if not roles.keys() >= {*together}:
            roles = {
                role: own for role, own in roles.items() if role not in together or role in told
            }
    for role in ("address", "name"):
        if role not in roles:
            listed = ", ".join(f"{c + 1} {name!r:.30}" for c, name in enumerate(header[:16]))
            raise ValueError(
                f"no column gives the {role}; give --column {role}=COLUMN, by heading or number"
                + (f" ({listed}), or another --header-line" if header else "")
            )
    return Columns(names, roles, rows[:start], body)


def _holding(words: Collection[str], names: list[str], body: list[Row]) -> list[int]:
    """The column that has these words: the one that is headed as types are, or the only one."""
    found = [c for c in range(len(names)) if any(x.casefold() in words for x in _cells(body, c))]
    headed = [c for c in headed_as_types(names) if c in found]
    return headed[:1] or (found if len(found) == 1 and not any(map(str.isdecimal, words)) else [])


def headed_as_types(names: list[str]) -> list[int]:
    """The likeliest first."""
    ranks = itertools.product(ROLES["type"].split(";"), range(len(names)))
    return [c for pattern, c in ranks if re.fullmatch(pattern, folded(names[c]))]


def _modbus_address(names: list[str], body: list[Row], found: int) -> int:
    """A PLC's list may have its own addresses, such as DF1, before those for Modbus."""

    def steps(column: int) -> list[int | None]:
        cells = [cells[column] if column < len(cells) else "" for _, cells in body]
        numbers = [int(cell) if cell.isdecimal() else None for cell in cells]
        return [None if a is None or b is None else b - a for a, b in itertools.pairwise(numbers)]

    own = _cells(body, found)
    if re.search("modbus|hex", folded(names[found])) or any(x[:2] in ("0x", "0X") for x in own):
        return found
    for column, name in enumerate(names):
        cells = _cells(body, column)
        headed = re.fullmatch(r"modbus( start\w*)? (address|addr|register|reg)( .*)?", folded(name))
        if headed and len({*cells}) > len(cells) / 2 and _share(_address, cells) > 0.9:
            pairs = [(a, b) for a, b in zip(steps(found), steps(column), strict=True) if b]
            agreeing = sum(a == b for a, b in pairs)
            lettered = not all(map(str.isdecimal, own))
            return column if agreeing < len(pairs) / 2 or (lettered and not pairs) else found
    return found


def _header_index(rows: list[Row], line: int | None, told: set[str]) -> int | None:
    if line is not None:
        index = next((i for i, row in enumerate(rows) if row[0] == line), None)
        if line and index is None:
            raise ValueError(f"--header-line: no row starts in line {line}")
        return index
    counts = []
    for index, (_, cells) in enumerate(rows[:50]):
        roles: dict[str, list[int]] = {}
        _by_heading(cells, rows[index + 1 : index + 200], roles)
        named = sum(not cell.isdecimal() for cell in told.intersection(cells))
        counts.append(len(roles) + named - (_is_entry(cells) and "address" not in roles) * 99)
    if max(counts, default=0) > 1:
        return counts.index(max(counts))
    first = next((i for i, (_, cells) in enumerate(rows) if _is_entry(cells)), 0)
    return next((i for i in reversed(range(first)) if sum(map(bool, rows[i][1])) > 1), None)


def _by_heading(names: list[str], body: list[Row], roles: dict[str, list[int]]) -> None:
    told, headings = set(roles), list(map(folded, names))
    for role, ranks in ROLES.items():
        for pattern, column in itertools.product(ranks.split(";"), range(len(names))):
            free = role not in roles or (role in _SEVERAL and role not in told)
            if free and re.fullmatch(pattern, headings[column]):
                taken = any(column in columns for columns in roles.values())
                if not taken and _fits(role, _cells(body, column), len(body), role in roles):
                    roles.setdefault(role, []).append(column)


def _by_cells(names: list[str], body: list[Row], roles: dict[str, list[int]]) -> None:
    """Types speak for themselves; addresses and names do if nothing else could be them."""

    def free() -> dict[int, list[str]]:
        taken = {column for columns in roles.values() for column in columns}
        return {
            c: cells for c in range(len(names)) if c not in taken and (cells := _cells(body, c))
        }

    if "type" not in roles and (found := [c for c, cells in free().items() if _holds_types(cells)]):
        roles["type"] = found[:1]
    if any(names):
        return
    varied = {c: cells for c, cells in free().items() if len(set(cells)) > len(body) / 2}
    numbered = [c for c, cells in varied.items() if _share(_address, cells) > 0.9]
    if "address" not in roles and len(numbered) == 1:
        roles["address"] = numbered
    if "name" not in roles and (
        worded := [c for c in varied if _share(parse_number, varied[c]) < 0.5 and c not in numbered]
    ):
        roles["name"] = worded[:1]


def _holds_types(cells: list[str]) -> bool:
    """Many ids may start with a type that is none of ours, so fewer of those need be known."""
    ids = sum(bool(re.search(r"-\d{4,}$", cell)) for cell in cells) > len(cells) / 2
    return _share(spelled.parse_type, cells) > (0.2 if ids else 0.6)


def _fits(role: str, cells: list[str], rows: int, second: bool) -> bool:
    """A heading such as Type or Size has several uses, so the cells below it must agree."""
    if role == "name":  # and not the name of a group
        return len(set(cells)) > len(cells) / 3 and len(cells) > rows / 10
    if role == "order":
        return not _counts_rows(cells)
    if role == "scale":
        return not second or _share(parse_scale, cells) > 1 / 2
    parsers: dict[str, Callable[[str], object]] = {
        "table": spelled.parse_table,
        "type": spelled.parse_type,
        "address": lambda cell: spelled.parse_address(cell, True),
        "bit": lambda cell: re.fullmatch(r"\d\d?", cell),
        "size": lambda cell: re.match(r"\d", cell),
    }
    return role not in parsers or _share(parsers[role], cells) > 1 / 3


def _counts_rows(cells: list[str]) -> bool:
    return (
        len(cells) > 2
        and all(map(str.isdecimal, cells))
        and len(set(cells)) == len(cells)
        and "1234" not in cells
    )


def account_for_the_rest(columns: Columns, settled: set[str]) -> list[str]:
    """The unused columns. Raises ValueError if one looks like a role that is not `settled`."""
    names, unused = columns.names, []
    taken = {c for role, own in columns.roles.items() if role != "ignored" for c in own}
    for column in (c for c in range(len(names)) if c not in taken):
        cells = [cell for cell in columns.cells(column) if not spelled.is_blank(cell)]
        if names[column] or cells:
            unused.append(described(column, names))
        role = _looks_like(folded(names[column]), cells) if cells else None
        if role and role not in settled and column not in columns.roles["ignored"]:
            own = [*(columns.roles.get(role, []) if role in _SEVERAL else []), column]
            use = " ".join(f"--column {role}={for_flag([c], names)}" for c in own)
            shown = ", ".join(f"{cell!r:.20}" for cell in list(dict.fromkeys(cells))[:4])
            raise ValueError(
                f"{described(column, names)} looks like {'an' if role == 'order' else 'a'} {role}, "
                f"with {shown}; give {use}, or --ignore-column {for_flag([column], names)}"
            )
    return unused


def _looks_like(heading: str, cells: list[str]) -> str | None:
    hinted = {role for role, hint in _HINTS.items() if re.search(hint, heading)}
    if any(re.fullmatch(r"FIX[1-9]", cell) for cell in cells):
        return "scale"
    words = [cell for cell in cells if re.search("[A-Za-z]{2}", cell) and len(cell) < 32]
    worded = len(words) > len(cells) / 2
    if _counts_rows(cells):
        hinted.discard("order")
    if "decimal" in heading and all(map(str.isdecimal, cells)) and max(map(len, cells)) > 1:
        hinted.discard("scale")  # the addresses again, beside those in hex
    if "order" in hinted or (worded and _share(_plain_order, words) > 0.8):
        return "order"
    tabled = _share(spelled.parse_table, cells) > 0.8 and len(set(cells)) <= 8
    if ("table" in hinted and tabled) or (worded and _share(_plain_table, words) > 0.8):
        return "table"
    if _share(spelled.parse_type, cells) > 0.5 or not _share(_real_scale, cells):
        return "scale" if "scale" in hinted and not _share(_harmless, cells) else None
    if "scale" in hinted:
        return "scale"
    if re.search(_OTHER_FIGURES, heading) or len(cells) < 2:
        return None
    return "scale" if _share(_decimal_scale, cells) > 0.8 else None


def _plain_order(cell: str) -> object:
    return re.search(
        r"(?i)endian|swap|first|^(abcd|cdab|badc|dcba)$", cell
    ) and spelled.parse_order(cell)


def _plain_table(cell: str) -> object:
    return re.fullmatch(
        r"(?i)(\w+[ _])?(holding|input|coil|discrete)s?([ _]?(reg\w*|inputs?))?|hr|ir|fc ?0?[1-4]",
        cell,
    )


def _real_scale(cell: str) -> bool | None:
    return parse_scale(cell) not in (Line(), 1.0, 0.0) or None


def _harmless(cell: str) -> object:
    """Under a heading that speaks of scaling: a type, or a scale of one."""
    return _share(spelled.parse_type, [cell]) or parse_scale(cell)


def _decimal_scale(cell: str) -> bool | None:
    """A power of ten, or a formula."""
    scale = parse_scale(cell)
    if isinstance(scale, Line):
        return (
            bool(re.search(r"[*/(x]", cell)) and not re.fullmatch(r"[\d/]+/\d+/\d+|0x.*", cell)
        ) or None
    return (scale > 0 and math.log10(scale) % 1 == 0) or None
