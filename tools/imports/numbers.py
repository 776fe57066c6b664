"""Numbers as people and programs write them."""

import re

_GROUPING = r"[ '\u2019\u00a0\u202f\u2009]"
_SPACED = re.compile(rf"[-+]?\d{{1,3}}(?:{_GROUPING}\d{{3}})+(?:[.,]\d+)?")
_NUMERIC = re.compile(r"[-+]?(?:\d+(?:[.,]\d+)*[.,]?|[.,]\d+)(?:[eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or one and a bit
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{other}\d{{3}})+(?:\{decimal}\d*)?")
    for decimal, other in (".,", ",.")
}
_WITH_UNIT = re.compile(r"(.*\d)\s*((?!(?i:bad|err|unc|inv))(?:[^\W\d_]|[°%‰℃℉$€£¥])\S{0,9})")
_MONEY = re.compile(r"(-?)([$€£¥])\s?(.+)")
_WIDE = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


def narrowed(cell: str) -> str:
    """With the full-width letters and digits of East Asian keyboards as plain ones."""
    return cell if cell.isascii() else cell.translate(_WIDE)


def _plain(cell: str) -> str:
    cell = narrowed(cell).removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):  # as accountants write it
        cell = f"-{cell[1:-1]}"
    if cell[:2] in ("+ ", "- "):  # a recorder that lines up its signs
        cell = cell[0] + cell[1:].lstrip()
    if cell.endswith("-"):
        cell = f"-{cell[:-1]}"
    return re.sub(_GROUPING, "", cell) if _SPACED.fullmatch(cell) else cell


def looks_numeric(cell: str) -> bool:
    cell = _plain(cell)
    if not _NUMERIC.fullmatch(cell):
        return False
    return cell.count(".") + cell.count(",") < 2 or any(
        g.fullmatch(cell) for g in _GROUPED.values()
    )


def split_unit(cell: str) -> tuple[str, str]:
    """Such as 12.5 bar as its number and its unit; anything else as itself and nothing."""
    if (money := _MONEY.fullmatch(cell)) and looks_numeric(money[1] + money[3]):
        return money[1] + money[3], money[2]
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and looks_numeric(match[1]) else (cell, "")


def decimal_mark(cells: list[str]) -> tuple[str | None, str | None]:
    """The mark that the first telling cell shows; else a cell that could be either."""
    joined = "\n".join(cells)
    if "," not in joined and "." not in joined:
        return None, None
    either = re.search(rf"(?m)^{_EITHER.pattern}$", joined)
    doubtful = either[0] if either else None
    for cell in dict.fromkeys(re.findall(rf"(?m)^(?!{_EITHER.pattern}$)[^\n.,]*[.,].*", joined)):
        if looks_numeric(number := _plain(split_unit(cell)[0])):
            if _EITHER.fullmatch(number):
                doubtful = doubtful or cell
                continue
            last = max(",.", key=number.rfind)
            return last if number.count(last) == 1 else ",.".replace(last, ""), None
    return None, doubtful


class NumberParser:
    """`grouped` says that the other mark is known to part thousands."""

    def __init__(self, decimal: str, grouped: bool) -> None:
        self.decimal, self._other = decimal, ",.".replace(decimal, "")
        self._grouped = grouped

    def __call__(self, cell: str) -> float | None:
        """None if it is no number. Raises ValueError if it is one with the wrong decimal mark."""
        if not looks_numeric(cell):
            return None
        cell = _plain(cell)
        if self._other in cell:
            if not _GROUPED[self.decimal].fullmatch(cell):
                raise ValueError(
                    f"'{cell}' is among numbers whose decimal mark is '{self.decimal}'; "
                    "mend the file, or give --decimal"
                )
            if _EITHER.fullmatch(cell) and not self._grouped:
                raise ValueError(
                    f"'{cell}' is among numbers whose decimal mark is '{self.decimal}'; if its "
                    f"'{self._other}' parts thousands, give --decimal '{self.decimal}'"
                )
            self._grouped = True
        return float(cell.replace(self._other, "").replace(",", "."))
