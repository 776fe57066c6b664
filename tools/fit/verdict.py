"""The comparisons that fits state their verdicts with."""

from tools.evaluate.comparison import (
    HEADER,
    Comparison,
    Outcome,
    against,
    compare,
    in_words,
    memory,
    outcome,
    table_rows,
)
from tools.evaluate.estimates import coverage

__all__ = [
    "HEADER", "Comparison", "Outcome", "against", "compare", "coverage", "in_words", "memory",
    "outcome", "table_rows",
]  # fmt: skip
