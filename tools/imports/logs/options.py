"""What a user may say about a log, each as a flag of the same name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogOptions:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    transpose: bool | None = None
    columns: list[str] | None = None
    time_column: str | None = None  # or "none"
    time_unit: str | None = None
    date_order: str | None = None
    zone: str | None = None
    tag_column: str | None = None
    value_column: str | None = None
    good: list[str] | None = None
    missing: list[str] | None = None
    keep_sentinels: bool = False
    period: float | None = None
    hold: float | None = None
