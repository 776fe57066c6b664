"""How vendors spell a scale: as a figure, in a formula or inside a unit. Raises ValueError."""

import ast
import re
from typing import NamedTuple

from tools.imports.registers.spelling import is_blank

_NUMBER = r"(?:(?:0|[1-9]\d*)(?:[.,]\d+)?|\.\d+)(?:e-?\d+)?"
_FIGURE = rf"(?:10\^-?\d|1/{_NUMBER}|{_NUMBER})"
_UNIT = r"(?:[^\W\d_]|[%°‰℃℉])[^\s=:]*(?: [^\W\d_]+)?"
_FRACTIONS = {"tenths": 0.1, "hundredths": 0.01, "thousandths": 0.001}
_REGISTER = re.compile(r"x|v|n|r|val|value|raw|raw_?value|reg|register|data|input|wert")
SPEAKS_OF_A_SCALE = re.compile(
    r"(?i)(?<![\w.,])[x*\u00d7] ?(10+|0[.,]0*1)\b|/ ?10+\b(?![.,/]\d)"
    r"|[(\[]0[.,]0*1 ?[^\W\d]*.?[)\]]"
    r"|(multipl|divid|scal)\w+ by \d|\b(tenths|hundredths)\b|\b(in|units?:?) 0[.,]0*1"
)


class Line(NamedTuple):
    """A value is the register times `scale`, plus `offset`."""

    scale: float = 1.0
    offset: float = 0.0


def parse_number(text: str) -> float:
    try:
        if (
            abs(number := float(re.sub(r"\s", "", text).replace(",", ".").replace("\u2212", "-")))
            < 1e30
        ):
            return number
    except ValueError:
        pass
    raise ValueError(f"'{text}' is not a number")


def parse_range(text: str) -> list[str]:
    """The ends of such as -50..150."""
    ends = re.fullmatch(
        r"([-+]?[\d.,]*\d) ?(?:-|\u2013|\.\.+|…|~|to|bis) ?([-+]?\d[\d.,]*)\D*", text
    )
    if not ends and not is_blank(text):
        raise ValueError(f"'{text}' is not a range")
    return list(ends.groups()) if ends else ["", ""]


def parse_scale(text: str) -> Line | float:
    """A bare figure is given as such, since it may multiply or divide."""
    folded = re.sub(r"\s|^'", "", text.casefold()).replace("\u00d7", "*").replace("÷", "/")
    if is_blank(text) or folded in ("linear", "no", "raw", "enum"):
        return Line()
    if fixed := re.fullmatch(r"fix(\d)", folded):  # so many decimals
        return Line(10.0 ** -int(fixed[1]))
    try:
        if re.fullmatch(rf"[-+\u2212]?{_NUMBER}", folded):
            return parse_number(folded)
        line = _formula(folded.replace(",", "."))
        if line.scale and max(map(abs, line)) < 1e30:
            return line
    except (ValueError, ArithmeticError, SyntaxError):
        pass
    if with_unit := re.fullmatch(rf"({_NUMBER}) ?{_UNIT}", text):
        return parse_number(with_unit[1])
    raise ValueError(f"the scale '{text}' is not understood")


def _formula(text: str) -> Line:
    """Parsed and never run. One that leaves out the register is a multiplier."""
    text = re.sub(r"^lambda\w+:|^\w*=|^\{\{|\}\}$|\|float", "", text).replace("^", "**")
    text = re.sub(r"^(?:scale|scale_int|multiply)\((.*)\)$", r"x*(\1)", text)
    text = re.sub(r"^x(?=[\d.])|^(?=\*)\*", "x*", re.sub(r"^1?[/:]", "x/", text))
    text = re.sub(r"(?<=\d)\*$", "x", text)
    text = re.sub(r"(?<=\d)x", "*x", text)
    if len(text) > 80:
        raise ValueError
    line = _evaluate(ast.parse(text, mode="eval").body)
    return line if line.scale else Line(line.offset)


def _evaluate(node: ast.expr) -> Line:
    match node:
        case ast.Constant(value=int() | float() as number):
            return Line(0.0, float(number))
        case ast.Name(id=name) if _REGISTER.fullmatch(name):
            return Line()
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Line(*(-term for term in _evaluate(operand)))
        case ast.BinOp(left=left, op=operator, right=right):
            (a, b), (c, d) = _evaluate(left), _evaluate(right)
            match operator:
                case ast.Add():
                    return Line(a + c, b + d)
                case ast.Sub():
                    return Line(a - c, b - d)
                case ast.Mult() if not (a and c):
                    return Line(a * d + c * b, b * d)
                case ast.Div() if not c:
                    return Line(a / d, b / d)
                case ast.Pow() if not a and not c and b > 0:
                    return Line(0.0, b**d)
    raise ValueError


def split_scale(unit: str) -> tuple[Line | float, str]:
    """Such as 0.1V as its scale and its unit. Makers write V x10 for ten times too much, or too
    little, so that comes back as a bare figure."""
    unit = " ".join(unit.split())[:60]
    times = r"[x*\u00d7] ?"
    if worded := re.fullmatch(r"(?i)(tenths|hundredths|thousandths) (?:of )?(?:an? )?(.+)", unit):
        return Line(_FRACTIONS[worded[1].lower()]), worded[2]
    ahead = re.fullmatch(rf"(?:{times})?({_FIGURE})(?: ?(?:[*\u00d7] ?|x )?({_UNIT}))?", unit)
    if ahead and (size := _size(ahead[1])):
        return Line(size), ahead[2] or ""
    if parts := re.fullmatch(r"(.+?) ?[(\[]?/ ?(10+)[)\]]?", unit):
        return Line(1 / int(parts[2])), parts[1]
    after = re.fullmatch(rf"(.+?) ?[(\[]?(?:{times}|(?<=[ (\[])(?=0[.,]))({_FIGURE})[)\]]?", unit)
    if after and (size := _size(after[2])):
        return size if size > 1 else Line(size), after[1]
    return Line(), unit


def _size(figure: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},000", figure):
        return float(figure.replace(",", ""))
    size = parse_scale(figure)
    return size.scale if isinstance(size, Line) else size
