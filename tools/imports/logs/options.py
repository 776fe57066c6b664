"""What a user may say about a log, each as a flag of the same name."""

from dataclasses import dataclass

from tools.imports.sheets.base import FileOptions


@dataclass(frozen=True)
class LogOptions(FileOptions):
    transpose: bool | None = None
    day_per_row: bool | None = None
    columns: list[str] | None = None
    time_column: str | None = None  # here and below, several are joined by +, and "none" is none
    time_format: str | None = None
    time_unit: str | None = None
    months: list[str] | None = None
    date_order: str | None = None
    swap_dates: bool | None = None
    twelve_hour: bool | None = None
    zone: str | None = None
    tag_column: str | None = None
    value_column: str | None = None
    quality_column: str | None = None
    name_by_file: bool = False
    good: list[str] | None = None
    missing: list[str] | None = None
    keep_sentinels: bool = False
    drop_bad_rows: bool = False
    repeats: str | None = None  # "spread" or "last"
    period: float | None = None
    hold: float | None = None
