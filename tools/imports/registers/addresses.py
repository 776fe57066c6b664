"""What the numbers in a list's column of addresses mean on the wire."""

import re
from itertools import pairwise

from edge_agent.site.devices import BIT_TABLES, TableName
from tools.imports.registers import spelling as spelled
from tools.imports.registers.columns import Columns
from tools.imports.registers.options import Ask, MapOptions


class Addresses:
    """Asks only once a row needs the answer."""

    def __init__(
        self, columns: Columns, options: MapOptions, ask: Ask, notes: dict[str, None]
    ) -> None:
        self._heading, self._ask, self._notes = columns.heading("address"), ask, notes
        cells = columns.cells(columns.roles["address"][0])
        self._hex = options.radix == "hex" if options.radix else self._in_hex(cells)
        self._written = []
        for cell in cells:
            try:
                self._written.append(spelled.parse_address(cell, self._hex))
            except ValueError:
                continue
        self._base, self._start = options.base, options.start_address
        if self._start is None and self._are_relative(columns):
            question = "the list gives offsets within a block; at which address is offset 0?"
            self._start = int(ask("--start-address", question, ()))
        self._six_digits = any(n + (self._start or 0) > 100_000 for n, *_ in self._written)

    def _in_hex(self, cells: list[str]) -> bool:
        if "hex" in self._heading and "dec" not in self._heading:
            return True
        bare = [cell for cell in cells if re.fullmatch(r"(?=.*\d)[0-9A-Fa-f]{1,4}", cell)]
        lettered = [cell for cell in bare if not cell.isdecimal()]
        steps = [(a, b) for a, b in pairwise(bare) if 0 < int(b, 16) - int(a, 16) <= 4]
        if len(lettered) > len(cells) / 10 or any(a.isdecimal() != b.isdecimal() for a, b in steps):
            self._notes["addresses are taken as hex, as some have letters; else give --radix"] = (
                None
            )
            return True
        # A run from 9 to 10 shows decimal. Without one, 0100 is as likely to be hex.
        carries = any(
            0 < int(b) - int(a) <= 4 < int(b, 16) - int(a, 16)
            for a, b in pairwise(cell for cell in bare if cell.isdecimal())
        )
        padded = any(re.fullmatch(r"0(?!00)\d{3}", x) for x in bare) and {*map(len, bare)} == {4}
        if carries or not (lettered or padded) or "dec" in self._heading:
            return False
        question = f"is the list's address {max(bare, key=lambda x: x.startswith('0'))} in hex?"
        return self._ask("--radix", question, ("hex", "decimal")) == "hex"

    def _are_relative(self, columns: Columns) -> bool:
        if not re.search(r"offset|\brel", self._heading) or not self._written:
            return False
        worded = re.search(r"\brel|block|model|address offset", self._heading) and not self._base
        return bool(columns.is_sunspec or worded) and self._written[0][0] < 1000

    def bit_of(self, cell: str) -> int | None:
        return spelled.parse_address(cell, self._hex)[2]

    def is_of_a_bit(self, cell: str) -> bool:
        """Whether it is a Modicon address in a table of bits. It asks nothing."""
        modicon = self._base == "modicon" or (not self._base and self._six_digits)
        return modicon and self.place_of(cell)[0] in BIT_TABLES

    def span_of(self, cell: str) -> int | None:
        return spelled.range_length(cell, self._hex)

    def step(self, cell: str, after: str) -> int | None:
        try:
            return (
                spelled.parse_address(after, self._hex)[0]
                - spelled.parse_address(cell, self._hex)[0]
            )
        except ValueError:
            return None

    def place_of(self, cell: str) -> tuple[TableName | None, int]:
        """The table, if the number says, and the address. Raises ValueError."""
        number = spelled.parse_address(cell, self._hex)[0] + (self._start or 0)
        self._base = self._base or self._choose_base()
        if self._base == "modicon":
            return spelled.from_modicon(number, self._six_digits)
        if not 0 <= (address := number - int(self._base)) <= 65535:
            raise ValueError(f"{number} is no address with base {self._base}")
        return None, address

    def _choose_base(self) -> str:
        heading, numbers = self._heading, [n for n, *_ in self._written]
        if self._start is not None:
            base, why = "0", f"they count from {self._start}"
        elif re.search("(0|zero) based|base 0|pdu|offset", heading) or 0 in numbers:
            base, why = "0", "the list says so or has an address 0"
        elif re.search("(1|one) based|base 1", heading):
            base, why = "1", "the list says so"
        elif self._six_digits:
            base, why = "modicon", "they have six digits"
        elif all(hexed for _, hexed, _ in self._written):
            base, why = "0", "they are in hex"
        else:
            first = numbers[0]
            modicon = all(n < 50_000 for n in numbers) and any(n > 30_000 for n in numbers)
            question = f"is the list's {first} sent as {first} (base 0) or as {first - 1} (base 1)"
            question += ", or is 40001 the first holding register (modicon)" * modicon
            choices = ("0", "1", *["modicon"] * modicon)
            return self._ask("--base", f"{question}? `plantwatch probe` can show it.", choices)
        may_start = "offset" in heading and self._start is None
        flags = "--base or --start-address" if may_start else "--base"
        self._notes[f"addresses are taken as base {base}, as {why}; else give {flags}"] = None
        return base
