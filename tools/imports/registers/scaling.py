"""A row's scale and offset, from all the places in which a list may give them."""

import math
import re
from typing import NamedTuple

from tools.imports.flags import described, for_flag
from tools.imports.numbers import decimal_mark
from tools.imports.registers.columns import RANGES, SPANS, Columns, folded
from tools.imports.registers.options import SENSES, Ask, MapOptions
from tools.imports.registers.scales import Line, parse_number, parse_range, parse_scale, split_scale
from tools.imports.registers.spelling import is_blank, is_yes

_SENSE_OF_HEADING = {
    "multiply": "multipl|resolution|auflösung",
    "divide": "divi|teiler",
    "power": "exponent",
    "decimals": "decimal|nachkomma",
}
# Such as x * Math.pow(10, sf['102']), value * 10^A_SF or scale_reg_pow_10(A_SF).
_POWER_OF_A_REGISTER = re.compile(
    r"""(?:\w+ ?\* ?)?(?:(?:\w+\.)?pow\( ?10 ?, ?|10 ?(?:\^|\*\*) ?\(?)"""
    r"""(?:\w+[\[(]['"]?(?P<keyed>[^'"\])]+)['"]?[\])]|(?P<bare>[^\W\d]\w*)) ?\)?"""
    r"|scale_reg_pow_10\((?P<called>.*)\)"
)


class Scale(NamedTuple):
    line: Line
    unit: str
    factor: str | None  # the name of a row that holds a power of ten


class Scaling:
    def __init__(self, columns: Columns, options: MapOptions, ask: Ask) -> None:
        self._columns, self._options, self._ask = columns, options, ask
        self._names = set(columns.cells(columns.roles["name"][0]))
        name, address = columns.roles["name"][0], columns.roles["address"][0]
        self._by_address = {
            cells[address]: cells[name]
            for _, cells in columns.body
            if len(cells) > max(name, address)
        }
        self._senses: dict[int, str] = {}
        self._unit_sense, self._decimal = options.unit_scale, options.decimal
        self._figures = {
            c: {cell for cell in columns.cells(c) if not is_blank(cell)}
            for c in columns.roles.get("scale", ())
        }
        self._switched = any("linear" in map(str.casefold, own) for own in self._figures.values())
        self._sunspec = columns.is_sunspec

    def of(self, entry: dict[str, str], cells: list[str], of_type: float) -> Scale:
        """`of_type` is the scale that the row's word for its type stands for. Raises ValueError."""
        lines, factor, roles = {}, None, self._columns.roles
        for column in roles.get("scale", ()):
            cell = cells[column]
            power = _POWER_OF_A_REGISTER.fullmatch(cell)
            if power and (other := power["keyed"] or power["bare"] or power["called"]):
                if not (factor := other if other in self._names else self._by_address.get(other)):
                    raise ValueError(f"its scale factor '{other}' is not in the list")
            elif cell in self._names:
                factor = cell
            elif not cell.startswith("mod10k(") and (line := self._line(column, cell)) != Line():
                lines[column] = line
        line = self._product(lines)
        inside, unit = split_scale(entry.get("unit", ""))
        if not isinstance(inside, Line):
            inside = self._in_unit(entry["unit"], inside, line)
        for other, where in (
            (Line(of_type), "its type"),
            (self._of_ranges(entry), "its ranges"),
            (inside, f"its unit '{entry.get('unit')}'"),
        ):
            if line == Line():
                line = other
            elif other != Line() and not math.isclose(other.scale, line.scale):
                raise ValueError(f"its scale is {line.scale:g}, and {other.scale:g} by {where}")
        if not is_blank(entry.get("offset", "")):
            line = Line(line.scale, line.offset + parse_number(entry["offset"]))
        sign = -1 if is_yes(entry.get("negate", "")) else 1
        line = Line(*(float(f"{sign * coefficient:.15g}") + 0.0 for coefficient in line))
        return Scale(line, unit if len(unit) <= 16 and not is_blank(unit) else "", factor)

    def _line(self, column: int, cell: str) -> Line:
        if either := re.fullmatch(r"[1-9]\d{0,2}(([.,])000)+", cell):
            cell = (
                cell
                if either[2] == self._decimal_mark(column, cell)
                else cell.replace(either[2], "")
            )
        figure = parse_scale(cell)
        if isinstance(figure, Line):
            return figure
        sense = self._sense(column, figure)
        if sense in ("power", "decimals"):
            if figure % 1 or abs(figure) > 20:
                raise ValueError(f"its scale '{cell}' is no power of ten")
            return Line(10.0 ** (figure if sense == "power" else -figure))
        if not figure:
            raise ValueError("its scale is 0")
        return Line(figure if sense == "multiply" else 1 / figure)

    def _decimal_mark(self, column: int, cell: str) -> str:
        question = (
            f"the scale {cell} could be a thousand times more or less; which is the decimal mark?"
        )
        self._decimal = (
            self._decimal
            or decimal_mark(self._columns.cells(column))[0]
            or self._ask("--decimal", question, (".", ","))
        )
        return self._decimal

    def _sense(self, column: int, figure: float) -> str:
        if column in self._senses:
            return self._senses[column]
        name, alone = self._columns.names[column], len(self._columns.roles["scale"]) == 1
        said = next(
            (s for s, words in _SENSE_OF_HEADING.items() if re.search(words, folded(name))), None
        )
        sense = (self._options.scale or said) if alone else (said or self._options.scale)
        if not (sense := sense or ("power" if self._sunspec else None)):
            figures = self._figures[column]
            small = all(re.fullmatch(r"-?\d", written) for written in figures)
            if abs(figure) == 1 and not (small and figures - {"1", "-1"}):
                return "multiply"
            question = (
                f"does {figure:g} in {described(column, self._columns.names)} multiply the "
                "register, or divide it" + ", or is it a power of ten, or decimals" * small + "?"
            )
            sense = self._ask("--scale", question, SENSES if small else SENSES[:2])
        return self._senses.setdefault(column, sense)

    def _product(self, lines: dict[int, Line]) -> Line:
        """Two columns may say the same thing, or be a multiplier and a divisor."""
        distinct = list(dict.fromkeys(lines.values()))
        if len(distinct) < 2:
            return distinct[0] if distinct else Line()
        senses = {self._senses.get(column) for column in lines}
        if senses != {"multiply", "divide"} and "scale" not in self._options.column:
            flags = [for_flag([column], self._columns.names) for column in lines]
            raise ValueError(
                f"it has several scales; give --ignore-column {flags[-1]}, or to apply each in "
                f"turn {' '.join(f'--column scale={flag}' for flag in flags)}"
            )
        total = Line()
        for line in distinct:
            total = Line(total.scale * line.scale, total.offset * line.scale + line.offset)
        return total

    def _in_unit(self, unit: str, figure: float, known: Line) -> Line:
        if any(math.isclose(known.scale, factor) for factor in (figure, 1 / figure)):
            return Line()
        question = f"does the unit '{unit}' multiply the register by {figure:g}, or divide it?"
        self._unit_sense = self._unit_sense or self._ask("--unit-scale", question, SENSES[:2])
        return Line(figure if self._unit_sense == "multiply" else 1 / figure)

    def _of_ranges(self, entry: dict[str, str]) -> Line:
        """A list with a column for the kind of scaling may fill in ranges that it does not use."""
        kind = entry.get("scale", "linear").casefold()
        ends = [entry.get(role, "") for role in RANGES]
        if entry.keys() >= {*SPANS}:
            ends = [end for role in SPANS for end in parse_range(entry[role])]
        if all(map(is_blank, ends)) and entry.get("scale", "").casefold() == "linear":
            raise ValueError(
                f"its scaling is linear; name its ranges with --column, as {', '.join(RANGES)}"
            )
        if (
            all(map(is_blank, ends))
            or kind in ("none", "no")
            or (self._switched and kind != "linear")
        ):
            return Line()
        raw_low, raw_high, low, high = map(parse_number, ends)
        if raw_low == raw_high or low == high:
            raise ValueError("its range is empty")
        scale = (high - low) / (raw_high - raw_low)
        return Line(scale, low - raw_low * scale)
