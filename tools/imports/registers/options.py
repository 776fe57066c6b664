"""What a user may say about a register list, each as a flag of the same name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from edge_agent.site.devices import Order, TableName

# The flag, the question and the choices, or none for a whole number. Gives the answer.
Ask = Callable[[str, str, tuple[str, ...]], str]
SENSES = ("multiply", "divide", "power", "decimals")


@dataclass(frozen=True)
class MapOptions:
    header_line: int | None = None
    decimal: str | None = None
    base: str | None = None  # "0", "1" or "modicon"
    radix: str | None = None  # "hex" or "decimal"
    start_address: int | None = None
    scale: str | None = None  # one of SENSES
    unit_scale: str | None = None  # "multiply" or "divide"
    table: TableName | None = None
    type: str | Sequence[str] | None = None  # each is TYPE, or WORD=TYPE*SCALE
    order: Order | None = None
    keep_overlaps: bool = False
    match: str | None = None
    column: dict[str, list[str]] = field(default_factory=dict)  # by role
    ignore_column: list[str] = field(default_factory=list)
