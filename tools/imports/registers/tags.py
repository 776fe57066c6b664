"""A vendor's register list as tags. No tag is made writable: that is for the engineer to decide."""

import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field

import msgspec

from edge_agent.common.errors import InputError
from edge_agent.site.devices import BIT_TABLES, WIDTHS, Order, TableName, Tag
from tools.imports.flags import described
from tools.imports.numbers import narrowed
from tools.imports.registers import overlaps, type_words
from tools.imports.registers import spelling as spelled
from tools.imports.registers.addresses import Addresses
from tools.imports.registers.columns import (
    Columns,
    account_for_the_rest,
    find_columns,
    headed_as_types,
)
from tools.imports.registers.options import Ask, MapOptions
from tools.imports.registers.scales import SPEAKS_OF_A_SCALE, Line
from tools.imports.registers.scaling import Scaling
from tools.imports.registers.type_words import TypeWords
from tools.imports.sheets.base import Sheet

MOST_ROWS, _MOST_CELLS = 100_000, 5_000_000


@dataclass
class Imported:
    tags: dict[str, Tag] = field(default_factory=dict)
    unused: list[tuple[int, str, str]] = field(default_factory=list)  # line, name, reason
    notes: dict[str, None] = field(default_factory=dict)


def import_map(sheet: Sheet, options: MapOptions, ask: Ask) -> Imported:
    rows, count = [], 0
    for row in sheet.rows():
        rows.append((row[0], list(map(narrowed, row[1]))))
        if len(rows) > MOST_ROWS or (count := count + len(row[1])) > _MOST_CELLS:
            raise InputError(
                f"{sheet.source}: is over the limit of {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells"
            )
    if not any(re.search(r"\d", cell) for _, cells in rows for cell in cells):
        raise InputError(f"{sheet.source}: {'has no row with an address' if rows else 'is empty'}")
    try:
        types = type_words.parse_type_flags(options.type)
        columns = find_columns(
            rows, options.header_line, options.column, options.ignore_column, types.words
        )
        coded = "" if "type" in columns.roles else _coded_types(columns)
        if "type" not in columns.roles and not types.default:
            raise ValueError(
                coded or "no column gives the type; give --column type=COLUMN, or --type for all"
            )
        settled = {"table"} if "table" in columns.roles or options.base == "modicon" else set()
        unused = account_for_the_rest(columns, settled | ({"order"} if options.order else set()))
    except ValueError as error:
        raise InputError(f"{sheet.source}: {error}") from None
    result = Imported()
    used = (
        f"{role} from {' and '.join(described(c, columns.names) for c in own)}"
        for role, own in columns.roles.items()
        if role != "ignored"
    )
    result.notes[", ".join(used)] = None
    if unused:
        result.notes[f"columns that are not used: {', '.join(unused)}"] = None
    for column, name in enumerate(columns.names):
        if (
            re.fullmatch(r"(?i)(slave|unit|server)[ _]?(id|addr\w*)", name)
            and len({*columns.cells(column)}) > 1
        ):
            result.notes[
                f"'{name}' names several units, and all become one device; see --match"
            ] = None
    if coded:
        result.notes[f"all are taken as --type says, though {coded}"] = None
    try:
        _TagMaker(columns, options, types, ask, result).make()
    except ValueError as error:
        raise InputError(f"{sheet.source}: {error}") from None
    return result


def _coded_types(columns: Columns) -> str:
    """What to say of a column that is headed as types are, and holds none that we know."""
    taken = {column for own in columns.roles.values() for column in own}
    for column in headed_as_types(columns.names):
        if column not in taken and (words := {*columns.cells(column)}):
            return f"in {described(column, columns.names)}, {type_words.advice(words)}"
    return ""


class _TagMaker:
    def __init__(
        self, columns: Columns, options: MapOptions, types: TypeWords, ask: Ask, result: Imported
    ) -> None:
        self._columns, self._options, self._ask, self._result = columns, options, ask, result
        words = columns.cells(columns.roles["type"][0]) if "type" in columns.roles else []
        self._types, said = type_words.with_sized_words(types, {*words})
        if said:
            self._note(said)
        self._unknown_types = Counter[str]()
        width = len(columns.names)
        self._rows = [(line, cells + [""] * (width - len(cells))) for line, cells in columns.body]
        self._addresses = Addresses(columns, options, ask, result.notes)
        self._scaling = Scaling(columns, options, ask)
        self._per_register = self._size_of_a_register()
        self._little = options.order
        # Where the list leaves some orders open, --order is the answer for those alone.
        self._forced = options.order if not self._has_open_order() else None
        self._section: TableName | None = None
        self._factors: dict[str, tuple[int, str]] = {}  # by tag: its line, and its factor's name
        self._named: dict[str, str] = {}
        self._repeats = Counter[str]()

    def make(self) -> None:
        """Raises ValueError if so much is wrong that we must have misunderstood the list."""
        for _, cells in self._columns.above:
            self._take_title(cells)
        match = (self._options.match or "").casefold()
        for line, cells in self._rows:
            if not self._take_title(cells) and match in " ".join(cells).casefold():
                entry = self._entry(cells)
                try:
                    self._add(line, entry, cells)
                except ValueError as error:
                    self._result.unused.append((line, entry["name"], str(error)))
                    if isinstance(error, spelled.UnknownTypeError):
                        self._unknown_types[error.word] += 1
        self._join_factors()
        self._judge_unknown_types()
        self._judge_overlaps()

    def _judge_unknown_types(self) -> None:
        if lost := self._unknown_types.total():
            advice = type_words.advice(self._unknown_types)
            if lost >= max(2, len(self._result.tags)):
                raise ValueError(
                    f"{lost} of {lost + len(self._result.tags)} rows would be lost, as {advice}"
                )
            self._note(advice)

    def _judge_overlaps(self) -> None:
        tags = self._result.tags
        if not (found := overlaps.overlaps(tags)):
            return
        said = overlaps.described(found, tags)
        staggered = sum(overlap.staggered for overlap in found)
        typed_alike = staggered and "type" not in self._columns.roles
        if (typed_alike or staggered > max(1, len(tags) / 3)) and not self._options.keep_overlaps:
            raise ValueError(
                f"{said}. Check their types, with --column type=COLUMN or --type WORD=TYPE; "
                "or give --keep-overlaps, as for a device with registers of 32 bits"
            )
        self._note(f"{said}; check their types and addresses")

    def _note(self, text: str) -> None:
        self._result.notes[text] = None

    def _entry(self, cells: list[str]) -> dict[str, str]:
        return {role: cells[own[0]] for role, own in self._columns.roles.items() if own}

    def _take_title(self, cells: list[str]) -> bool:
        filled = list(filter(None, cells))
        if len(filled) == 1 and (table := spelled.table_of_title(filled[0])):
            self._section = table
            return True
        return False

    def _add(self, line: int, entry: dict[str, str], cells: list[str]) -> None:
        tags = self._result.tags
        tag = self._layout(entry, cells)
        scale = self._scaling.of(entry, cells, self._types.meaning(entry.get("type", "")).scale)
        description = " ".join(entry.get("description", "").split())[:120]
        tag = msgspec.structs.replace(
            tag,
            scale=scale.line.scale,
            offset=scale.line.offset,
            unit=scale.unit,
            description=description,
        )
        plain = unicodedata.normalize("NFKC", entry["name"])
        stem = "_".join(re.findall(r"\w+", plain))[:150] or f"{tag.table}_{tag.address}"
        name = stem
        if name in tags or name == "time":
            self._note("a name that repeats has its address added")
            name = f"{stem}_{''.join(entry['address'].split(' ')[0].split())}"
        while name in tags:
            self._repeats[stem] += 1
            name = f"{stem}_{self._repeats[stem] + 1}"
        tags[name] = tag
        self._named.setdefault(entry["name"], name)
        if scale.factor:
            self._factors[name] = line, scale.factor
        elif scale.line == Line() and (said := SPEAKS_OF_A_SCALE.search(" | ".join(cells))):
            self._note(f"line {line} ({name}) has no scale, yet says '{said[0]}'; check it")

    def _layout(self, entry: dict[str, str], cells: list[str]) -> Tag:
        """Where the value is, and how its bits are laid out."""
        bit = self._addresses.bit_of(entry["address"])
        table = spelled.parse_table(entry.get("table", ""))
        in_bits = (table or self._section) in BIT_TABLES
        text = self._types.meaning(entry.get("type", "")).type or ("bool" if in_bits else "")
        if text == type_words.NONE:
            raise ValueError("--type leaves it out")
        size = self._registers(entry)
        try:
            kind, order, byte = spelled.parse_type(
                text, size or self._addresses.span_of(entry["address"])
            )
        except spelled.UnknownTypeError:
            if not in_bits and not self._addresses.is_of_a_bit(entry["address"]):
                raise
            kind, order, byte = spelled.Kind("bool")
        kind = spelled.with_sign(kind, entry.get("signed", ""))
        for column in self._columns.roles.get("scale", ()):
            if modulo := re.fullmatch(r"mod10k\((.*)\)", cells[column]):
                kind, order = "mod10k32", "CDAB" if "true" in modulo[1].casefold() else order
        bit = None if bit == 0 and kind != "bool" else bit  # a spreadsheet's 40001.0
        if not spelled.is_blank(own := entry.get("bit", "")) and not in_bits:
            if own.isdecimal() and (kind == "bool" or 0 < int(own) < 16):
                bit = int(own)
            elif not re.fullmatch(r"0|16|32|64|0\D+(15|31)|(15|31)\D+0", own):
                raise ValueError(f"it is in the bits {own}, and a tag is one bit or a whole value")
        if (span := self._addresses.span_of(entry["address"])) not in (None, WIDTHS[kind]):
            raise ValueError(f"it spans {span} addresses, which is not one {kind}")
        if size not in (None, WIDTHS[kind]) and kind != "bool":
            self._note(
                f"{entry['name']:.40} is read as one {kind}, though its size is {entry['size']}"
            )
        table, address = self._place(entry, table, is_bit=kind == "bool" and bit is None)
        if kind == "bool" and bit is not None:
            kind = "uint16"
        if kind == "int16" and "8" in text:
            self._note("S8 is taken as filling its register; if -1 reads as 255, make it int8")
        return Tag(
            address=address,
            table=table,
            type=None if table in BIT_TABLES else kind,
            order=self._order(entry["name"], cells, order, WIDTHS[kind]),
            bit=bit,
            byte=byte,
        )

    def _place(
        self, entry: dict[str, str], table: TableName | None, is_bit: bool
    ) -> tuple[TableName, int]:
        implied, address = self._addresses.place_of(entry["address"])
        if implied and table not in (None, implied):
            raise ValueError(f"its address is in the {implied} table, and its row says {table}")
        if table := implied or table or self._options.table:
            return table, address
        if not spelled.is_blank(entry.get("table", "")):
            raise ValueError(f"the table '{entry['table']}' is not known; give --table")
        if self._section:
            self._note("the table is as the title above each row says; else give --table")
            return self._section, address
        self._note(
            "the list gives no table: registers are taken as holding and bits as coils; "
            "else give --table"
        )
        return "coil" if is_bit else "holding", address

    def _listed_order(self, cells: list[str]) -> spelled.Listed | None:
        names = self._columns.names
        said = {
            names[c]: order
            for c in self._columns.roles.get("order", ())
            if (order := spelled.parse_order(cells[c], names[c]))
        }
        return spelled.joined_order(said) if said else None

    def _has_open_order(self) -> bool:
        for _, cells in self._rows:
            try:
                listed = self._listed_order(cells)
                text = self._types.meaning(self._entry(cells).get("type", "")).type
                if (listed or spelled.parse_type(text).order) == "little":
                    return True
            except ValueError:
                continue
        return False

    def _order(
        self, name: str, cells: list[str], of_type: spelled.Listed | None, width: int
    ) -> Order:
        if width > 1 and self._forced:
            return self._forced
        try:
            order = self._listed_order(cells) or of_type
        except ValueError as error:
            if width > 1 and not self._options.order:
                raise ValueError(f"{error}; give --order") from None
            order = None
        if order == "little":
            question = f"does little endian, for {name:.40}, swap the words only, or the bytes too?"
            answer = self._little or self._ask("--order", question, ("CDAB", "DCBA"))
            order = self._little = "DCBA" if answer == "DCBA" else "CDAB"
        if width > 1 and not (order := order or self._options.order):
            self._note(
                "the list gives no word order: ABCD is assumed; check with `plantwatch probe`, "
                "and give --order"
            )
        return order or "ABCD"

    def _registers(self, entry: dict[str, str]) -> int | None:
        size = re.match(r"(\d{1,3}) ?(bit|byte)?", entry.get("size", "").casefold())
        each = size and {"bit": 16, "byte": 2}.get(size[2], self._per_register)
        return -(-int(size[1]) // each) if size and each else None

    def _size_of_a_register(self) -> int | None:
        """In the column of sizes, which may count registers, bytes or bits."""
        if "size" not in self._columns.roles:
            return None
        for word, per_register in (("byte", 2), ("bit", 16), ("reg|word", 1)):
            if re.search(word, self._columns.heading("size")):
                return per_register
        votes = Counter[float]()
        for this, after in itertools.pairwise(self._entry(cells) for _, cells in self._rows):
            if step := self._addresses.step(this["address"], after["address"]):
                votes[int(this["size"]) / step if this["size"].isdecimal() else 0] += 1
        best = max((1, 2, 16), key=votes.__getitem__)
        return best if votes[best] else None

    def _join_factors(self) -> None:
        """Scale factors that are other registers can be joined up only now."""
        tags = self._result.tags
        for name, (line, factor) in self._factors.items():
            own, other = tags[name], tags.get(self._named.get(factor, ""))
            if other and other.table == own.table and abs(other.address - own.address) < 120:
                tags[name] = msgspec.structs.replace(own, scale_factor=self._named[factor])
            else:
                del tags[name]
                reason = f"its scale factor '{factor}' cannot be read with it"
                self._result.unused.append((line, name, reason))
