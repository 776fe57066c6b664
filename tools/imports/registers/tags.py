"""A vendor's register list as tags. No tag is made writable: that is for the engineer to decide."""

import itertools
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from edge_agent.common.errors import InputError, nearest
from edge_agent.site.devices import BIT_TABLES, Order, TableName, Tag, TypeName
from tools.imports.registers import spelling as spelled
from tools.imports.sheet import Row, Sheet

MOST_ROWS = 100_000
ROLES = {  # the headings that each may have, the likeliest first
    "address": (
        r"(modbus|register|reg|point|start|starting|data|pdu)? ?(address|addr|adresse"
        r"|adr)( .*)?;(modbus )?(register|reg)( (no|number|nr|hex|dec))?;id;offset"
    ),
    "type": r"(data|value|variable) ?type;type|typ|datentyp;(data )?format;size;modbus register",
    "name": (
        r"(\w+ )*name;tag|point|variable|parameter|signal|title|label|bezeichnung;description"
        r"|beschreibung"
    ),
    "scale": (
        r"(scale|scaling) ?(factor)?|multiplier|multiplikator|resolution|divisor|divider"
        r"|factor|faktor|gain|sf"
    ),
    "table": r"table|(register|object|reg) type|(read )?function( code)?|fc|area|type",
    "unit": r"(\w+ )?units?|einheit|uom",
    "description": r"description|beschreibung|info|notes?|comments?|remarks?",
    "order": r"(byte|word) order|endian\w*",
    "offset": r"(value )?offset",
}
Ask = Callable[[str, str, tuple[str, ...]], str]  # the flag, the question, the choices


@dataclass(frozen=True)
class MapOptions:
    base: str | None = None  # "0", "1" or "modicon"
    scale: str | None = None  # "multiply" or "divide"
    table: TableName | None = None
    type: TypeName | None = None
    order: Order | None = None
    match: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # a heading for each role


@dataclass
class Imported:
    tags: dict[str, Tag] = field(default_factory=dict)
    unused: list[tuple[int, str, str]] = field(default_factory=list)  # line, name, reason
    notes: dict[str, None] = field(default_factory=dict)


def _folded(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))


def _find_columns(
    sheet: Sheet, rows: list[Row], told: dict[str, str]
) -> tuple[int, dict[str, int]]:
    """The index of the header's row, and the column of each role."""
    best: tuple[int, dict[str, int]] = (0, {})
    for index, (_, headings) in enumerate(rows[:50]):
        found = {role: headings.index(name) for role, name in told.items() if name in headings}
        body = [cells for _, cells in rows[index + 1 : index + 200]]
        for role, ranks in ROLES.items():
            for pattern, (column, heading) in itertools.product(
                ranks.split(";"), enumerate(headings)
            ):
                free = role not in found and column not in found.values() and role not in told
                named = free and re.fullmatch(pattern, _folded(heading))
                if named and _fits(role, [each[column] for each in body if column < len(each)]):
                    found[role] = column
        best = (index, found) if len(found) > len(best[1]) else best
    headings = rows[best[0]][1] if rows else []
    for role in (*told, "address", "name"):
        if role not in best[1]:
            raise InputError(
                f"{sheet.path}: no column gives the {role}; name it with --column {role}=HEADING "
                f"({nearest(told.get(role, role), filter(None, headings))})"
            )
    return best


def _fits(role: str, cells: list[str]) -> bool:
    """A heading such as Type or Size has several uses, so the cells below it must agree."""

    def understood(cell: str) -> bool:
        try:
            if role == "table":
                return spelled.parse_table(cell) is not None
            return bool(
                spelled.parse_type(cell) if role == "type" else spelled.parse_address(cell, True)
            )
        except ValueError:
            return False

    cells = [cell for cell in cells if cell]
    if role == "name":  # and not the name of a group
        return len(set(cells)) > len(cells) / 3
    return role not in ("table", "type", "address") or sum(map(understood, cells)) > len(cells) / 3


def import_map(sheet: Sheet, options: MapOptions, ask: Ask) -> Imported:
    rows = list(itertools.islice(sheet.rows(), MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise InputError(f"{sheet.path}: is over the limit of {MOST_ROWS:,} rows")
    index, columns = _find_columns(sheet, rows, options.columns)
    headings = {role: rows[index][1][column] for role, column in columns.items()}
    if "type" not in columns and not options.type:
        raise InputError(
            f"{sheet.path}: no column gives the type; give --column type=HEADING, or --type for all"
        )
    entries = [
        (line, {role: cells[c] if c < len(cells) else "" for role, c in columns.items()}, cells)
        for line, cells in rows[index + 1 :]
        if cells != rows[index][1]
    ]
    maker = _TagMaker(headings, [entry for _, entry, _ in entries], options, ask)
    maker.result.notes[", ".join(f"{role} from '{name}'" for role, name in headings.items())] = None
    for line, entry, cells in entries:
        if not options.match or options.match.casefold() in " ".join(cells).casefold():
            maker.add(line, entry)
    return maker.finished()


class _TagMaker:
    def __init__(
        self, headings: dict[str, str], entries: list[dict[str, str]], options: MapOptions, ask: Ask
    ) -> None:
        self.result, self._options, self._ask, self._headings = Imported(), options, ask, headings
        cells = [entry["address"] for entry in entries]
        self._hex = "hex" in headings["address"].casefold() or (
            sum(bool(re.fullmatch(r"\d[0-9A-Fa-f]*[A-Fa-f]\d*", cell)) for cell in cells)
            > len(cells) / 10
        )
        self._addresses = []
        for cell in cells:
            try:
                self._addresses.append(spelled.parse_address(cell, self._hex))
            except ValueError:
                continue
        self._six_digits = any(number > 100_000 for number, *_ in self._addresses)
        self._base, self._sense = options.base, options.scale
        self._names = {entry["name"] for entry in entries}
        self._factors: dict[str, tuple[int, str]] = {}  # by tag: its line, and its factor's name
        self._named: dict[str, str] = {}

    def _choose_base(self) -> str:
        heading, numbers = _folded(self._headings["address"]), [n for n, *_ in self._addresses]
        if re.search("(0|zero) based|base 0|pdu|offset", heading) or 0 in numbers:
            base, why = "0", "the list says so or has an address 0"
        elif re.search("(1|one) based|base 1", heading):
            base, why = "1", "the list says so"
        elif self._six_digits:
            base, why = "modicon", "they have six digits"
        elif all(hexed for _, hexed, _ in self._addresses):
            base, why = "0", "they are in hex"
        else:
            first = numbers[0]
            modicon = all(n < 50_000 for n in numbers) and any(n > 30_000 for n in numbers)
            question = f"is the list's {first} sent as {first} (base 0) or as {first - 1} (base 1)"
            question += ", or is 40001 the first holding register (modicon)" * modicon
            return self._ask(
                "--base",
                f"{question}? `plantwatch probe` can show it.",
                ("0", "1", *["modicon"] * modicon),
            )
        self.result.notes[f"addresses are taken as base {base}, as {why}; else give --base"] = None
        return base

    def _multiplier(self, cell: str) -> float:
        figure, explicit = spelled.parse_scale(cell)
        if explicit or abs(figure) == 1:
            return figure
        heading = self._headings["scale"]
        if self._sense is None and re.search("multipl|resolution|divi", heading.casefold()):
            self._sense = "divide" if "divi" in heading.casefold() else "multiply"
        if self._sense is None:
            question = f"does a '{heading}' of {figure:g} multiply the register, or divide it?"
            self._sense = self._ask("--scale", question, ("multiply", "divide"))
        return figure if self._sense == "multiply" else 1 / figure

    def add(self, line: int, entry: dict[str, str]) -> None:
        try:
            tag = self._tag(entry)
        except ValueError as error:
            self.result.unused.append((line, entry["name"], str(error)))
            return
        plain = unicodedata.normalize("NFKC", entry["name"])
        stem = "_".join(re.findall(r"\w+", plain))[:150] or f"{tag.table}_{tag.address}"
        names = itertools.chain(
            [stem, f"{stem}_{entry['address'].split()[0]}"],
            (f"{stem}_{n}" for n in itertools.count(2)),
        )
        name = next(each for each in names if each not in self.result.tags and each != "time")
        if name != stem:
            self.result.notes["a name that repeats has its address added"] = None
        self.result.tags[name] = tag
        self._named.setdefault(entry["name"], name)
        if entry.get("scale") and entry["scale"] in self._names:
            self._factors[name] = line, entry["scale"]

    def _tag(self, entry: dict[str, str]) -> Tag:
        options, notes = self._options, self.result.notes
        number, _, bit = spelled.parse_address(entry["address"], self._hex)
        table = spelled.parse_table(entry.get("table", ""))
        text = entry.get("type") or options.type or ("bool" if table in BIT_TABLES else "")
        kind, order = spelled.parse_type(text)
        bit = None if bit == 0 and kind != "bool" else bit  # a spreadsheet's 40001.0
        length = spelled.range_length(entry["address"], self._hex)
        if length not in (None, Tag(address=0, type=kind).width):
            raise ValueError(f"it spans {length} addresses, which is not one {kind}")
        self._base = self._base or self._choose_base()
        if self._base == "modicon":
            implied, address = spelled.from_modicon(number, self._six_digits)
            if table not in (None, implied):
                raise ValueError(f"its address is in the {implied} table, and its row says {table}")
            table = implied
        elif not 0 <= (address := number - int(self._base)) <= 65535:
            raise ValueError(f"{number} is no address with base {self._base}")
        if not (table := table or options.table):
            table = "coil" if kind == "bool" and bit is None else "holding"
            notes[
                "the list gives no table: registers are taken as holding and bits as "
                "coils; else give --table"
            ] = None
        if kind == "bool" and bit is not None:
            kind = "uint16"
        order = spelled.parse_type(f"u32 {entry['order']}")[1] if entry.get("order") else order
        if kind[-2:] in ("32", "64") and not (order or options.order):
            notes[
                "the list gives no word order: ABCD is assumed; check with `plantwatch "
                "probe`, and give --order"
            ] = None
        if kind == "int16" and "8" in text:
            notes[
                "8-bit signed values are taken as filling their register; check a negative one"
            ] = None
        factor = entry.get("scale", "")
        unit = entry.get("unit", "")
        return Tag(
            address=address,
            table=table,
            type=None if table in BIT_TABLES else kind,
            order=(options.order if kind[-2:] in ("32", "64") else None) or order or "ABCD",
            bit=bit,
            scale=1.0
            if factor and factor in self._names
            else float(f"{self._multiplier(factor):.15g}"),
            offset=float(entry["offset"].replace(",", "."))
            if entry.get("offset", "").strip("-")
            else 0.0,
            unit=unit if len(unit) <= 16 and unit.casefold() not in ("none", "-", "n/a") else "",
            description=" ".join(entry.get("description", "").split())[:120],
        )

    def finished(self) -> Imported:
        """Scale factors that are other registers can be joined up only now."""
        tags = self.result.tags
        for name, (line, factor) in self._factors.items():
            other = tags.get(self._named.get(factor, ""))
            if (
                other
                and other.table == tags[name].table
                and abs(other.address - tags[name].address) < 120
            ):
                tags[name] = msgspec.structs.replace(tags[name], scale_factor=self._named[factor])
            else:
                del tags[name]
                self.result.unused.append(
                    (line, name, f"its scale factor '{factor}' cannot be read with it")
                )
        return self.result
