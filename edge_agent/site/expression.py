"""The expressions of computed tags, parsed into plain functions. Nothing is given to `eval`.

    choice      = either ["if" either "else" choice]
    either      = both {"or" both}
    both        = negation {"and" negation}
    negation    = "not" negation | comparison
    comparison  = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum         = product {("+" | "-") product}
    product     = signed {("*" | "/" | "%") signed}
    signed      = ("+" | "-") signed | atom [("**" | "^") signed]
    atom        = number | tag | 'any tag' | function "(" choice {"," choice} ")" | "(" choice ")"

Every value is a float, with 1 for true and 0 for false, and there is no loop. So the cost of an
expression is bounded by its length.
"""

import math
import operator
import re
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.common.errors import nearest

MOST_CHARACTERS, MOST_DEPTH = 2000, 32

_Node = Callable[[Mapping[str, float]], float]
_Operator = Callable[[float, float], float]
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.])
      | (?P<word>[^\W\d][\w.]*)
      | (?P<quoted>'[^']+'|"[^"]+"|`[^`]+`)
      | (?P<sign>\*\*|[<>=!]=|[-+*/%^<>(),])
      | (?P<end>\Z)
      | (?P<odd>[\w.]+|.)
    )""",
    re.VERBOSE,
)
_COMPARISONS: dict[str, _Operator] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_SUMS: dict[str, _Operator] = {"+": operator.add, "-": operator.sub}
_PRODUCTS: dict[str, _Operator] = {"*": operator.mul, "/": operator.truediv, "%": operator.mod}
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}
_KEYWORDS = ("if", "else", "or", "and", "not")
_OF_ONE = (
    "sqrt", "exp", "log", "log10", "log2", "sin", "cos", "tan", "asin", "acos", "atan", "tanh",
    "floor", "ceil",
)  # fmt: skip
_ANY = 0
# Each with the number of its arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., float], int]] = {
    **{name: (getattr(math, name), 1) for name in _OF_ONE},
    "ln": (math.log, 1),
    "abs": (abs, 1),
    "round": (round, 1),
    "sign": (lambda x: (x > 0) - (x < 0), 1),
    "pow": (math.pow, 2),
    "atan2": (math.atan2, 2),
    "hypot": (math.hypot, 2),
    "clip": (lambda x, low, high: min(max(x, low), high), 3),
    "min": (lambda *each: min(each), _ANY),
    "max": (lambda *each: max(each), _ANY),
    "mean": (lambda *each: sum(each) / len(each), _ANY),
    "median": (lambda *each: statistics.median(each), _ANY),
}


@dataclass(frozen=True, slots=True)
class Expression:
    tags: tuple[str, ...]
    _root: _Node

    def value(self, values: Mapping[str, float]) -> float | None:
        """None where there is none, as after a division by zero. `values` must hold every tag."""
        try:
            return self._root(values)
        except (ArithmeticError, ValueError):
            return None


def parse_expression(text: str) -> Expression:
    """Raises ValueError, with the place."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"it is over the limit of {MOST_CHARACTERS:,} characters")
    parser = _Parser(text)
    root = parser.whole()
    return Expression(tuple(parser.tags), root)


def _finite(value: float) -> float:
    """An overflow must not come back as a good value by way of 1 / x, `min` or a comparison."""
    if not math.isfinite(value):
        raise OverflowError
    return float(value)


def _chosen(condition: _Node, then: _Node, otherwise: _Node) -> _Node:
    return lambda values: then(values) if condition(values) else otherwise(values)


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


class _Parser:
    """One method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self.tags: dict[str, None] = {}
        found = [(str(match.lastgroup), match) for match in _TOKEN.finditer(text)]
        self._tokens = [_Token(kind, match[kind], match.start(kind)) for kind, match in found]
        self._place = self._depth = 0

    def whole(self) -> _Node:
        root = self._choice()
        if self._tokens[self._place].kind != "end":
            raise self._unexpected("an operator")
        return root

    def _take(self, *texts: str) -> str | None:
        if (text := self._tokens[self._place].text) not in texts:
            return None
        self._place += 1
        return text

    def _expect(self, text: str) -> None:
        if not self._take(text):
            raise self._unexpected(f"'{text}'")

    def _unexpected(self, wanted: str) -> ValueError:
        token = self._tokens[self._place]
        if token.kind == "end":
            return ValueError(f"it ends where {wanted} should come")
        hint = "; a tag with spaces or signs in its name goes in single quotes"
        hint *= token.kind in ("odd", "word", "number")
        hint = {"=": "; write == to compare", ",": "; write decimals with a point"}.get(
            token.text, hint
        )
        return ValueError(f"{token.text!r:.40} at character {token.at + 1} is not {wanted}{hint}")

    def _nested(self, rule: Callable[[], _Node]) -> _Node:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise ValueError(f"it is nested more than {MOST_DEPTH} deep")
        node = rule()
        self._depth -= 1
        return node

    def _choice(self) -> _Node:
        node = self._joined("or", any, lambda: self._joined("and", all, self._negation))
        if not self._take("if"):
            return node
        condition = self._nested(self._choice)
        self._expect("else")
        return _chosen(condition, node, self._nested(self._choice))

    def _joined(self, word: str, join: Callable[..., bool], rule: Callable[[], _Node]) -> _Node:
        nodes = [rule()]
        while self._take(word):
            nodes.append(rule())
        if len(nodes) == 1:
            return nodes[0]
        return lambda values: float(join(node(values) for node in nodes))

    def _negation(self) -> _Node:
        if not self._take("not"):
            return self._comparison()
        node = self._nested(self._negation)
        return lambda values: float(not node(values))

    def _run(
        self, operators: Mapping[str, _Operator], rule: Callable[[], _Node]
    ) -> tuple[_Node, list[tuple[_Operator, _Node]]]:
        first, rest = rule(), []
        while sign := self._take(*operators):
            rest.append((operators[sign], rule()))
        return first, rest

    def _comparison(self) -> _Node:
        first, rest = self._run(_COMPARISONS, self._sum)

        def holds(values: Mapping[str, float]) -> float:
            left = first(values)
            for compare, node in rest:
                if not compare(left, left := node(values)):
                    return 0.0
            return 1.0

        return holds if rest else first

    def _sum(self) -> _Node:
        return self._folded(_SUMS, lambda: self._folded(_PRODUCTS, self._signed))

    def _folded(self, operators: Mapping[str, _Operator], rule: Callable[[], _Node]) -> _Node:
        first, rest = self._run(operators, rule)

        def folded(values: Mapping[str, float]) -> float:
            total = first(values)
            for apply, node in rest:
                total = _finite(apply(total, node(values)))
            return total

        return folded if rest else first

    def _signed(self) -> _Node:
        if sign := self._take("+", "-"):
            node = self._nested(self._signed)
            return node if sign == "+" else lambda values: -node(values)
        base = self._atom()
        if not self._take("**", "^"):
            return base
        power = self._nested(self._signed)
        return lambda values: math.pow(base(values), power(values))

    def _atom(self) -> _Node:
        if self._take("("):
            node = self._nested(self._choice)
            self._expect(")")
            return node
        kind, text, at = self._tokens[self._place]
        if kind not in ("number", "word", "quoted") or text in _KEYWORDS:
            raise self._unexpected("a number or a tag")
        self._place += 1
        if kind == "word" and self._take("("):
            return self._call(text)
        if kind == "number" or text in _CONSTANTS:
            number = float(text) if kind == "number" else _CONSTANTS[text]
            if math.isinf(number):
                raise ValueError(f"the number at character {at + 1} is too large")
            return lambda values: number
        tag = text[1:-1] if kind == "quoted" else text
        self.tags[tag] = None
        return lambda values: float(values[tag])

    def _call(self, name: str) -> _Node:
        if name != "where" and name not in _FUNCTIONS:
            raise ValueError(
                f"there is no function '{name}'; {nearest(name, [*_FUNCTIONS, 'where'])}"
            )
        nodes = [self._nested(self._choice)]
        while self._take(","):
            nodes.append(self._nested(self._choice))
        self._expect(")")
        function, count = _FUNCTIONS.get(name, (None, 3))
        if count not in (_ANY, len(nodes)):
            raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(nodes)}")
        if function is None:
            return _chosen(*nodes)
        return lambda values: _finite(function(*[node(values) for node in nodes]))
