"""The lab results in the history that were taken back, so that no export teaches them to a fit.

The history's own files are only ever appended to, so these are listed in a file beside them.
"""

import math
from collections.abc import Iterable
from pathlib import Path

import msgspec

from edge_agent.common.files import aside_name, write_atomically
from firmware_py.sensors.lab_journal import is_time_of

FORMAT_VERSION = 1
FILE = "withdrawn.json"
_MOST = 1000


class WithdrawnResult(msgspec.Struct, frozen=True):
    columns: tuple[str, str]  # of the result, and of the time at which its sample was drawn
    value: float
    sampled_at: float
    withdrawn_at: float


class _WithdrawalsFile(msgspec.Struct):
    version: int
    results: list[WithdrawnResult] = []


def read_withdrawals(folder: Path) -> list[WithdrawnResult]:
    """Raises ValueError."""
    path = folder / FILE
    try:
        file = msgspec.json.decode(path.read_bytes(), type=_WithdrawalsFile)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: cannot be read: {error}") from None
    if file.version > FORMAT_VERSION:
        raise ValueError(f"{path}: is format version {file.version}, from a later release")
    return file.results


def lists_set_aside(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"{FILE}.aside-*"))


class Withdrawals:
    """The list as the agent keeps it. One that cannot be read is set aside for the next."""

    def __init__(self, folder: Path) -> None:
        self._path, self._unreadable = folder / FILE, False
        try:
            self._results = read_withdrawals(folder)
        except ValueError:
            self._results, self._unreadable = [], True
        self._saved = self._results

    def add(self, result: WithdrawnResult) -> None:
        self._results = [*self._results, result][-_MOST:]

    def cancel(self, columns: tuple[str, str], value: float, sampled_at: float) -> None:
        """That result has been sent again."""
        sent = columns, value, sampled_at
        self._results = [r for r in self._results if (r.columns, r.value, r.sampled_at) != sent]

    def save(self) -> None:
        """Raises OSError."""
        if self._results != self._saved:
            if self._unreadable and self._path.exists():
                self._path.rename(aside_name(self._path))
            self._unreadable = False
            file = _WithdrawalsFile(FORMAT_VERSION, self._results)
            write_atomically(self._path, msgspec.json.encode(file))
            self._saved = self._results


class WithdrawalFilter:
    """Takes withdrawn results out of rows that come in the order of time."""

    def __init__(self, results: Iterable[WithdrawnResult]) -> None:
        self._by_tag: dict[str, dict[float, list[WithdrawnResult]]] = {}
        self._time_tags: dict[str, set[str]] = {}
        for result in results:
            tag, time_tag = result.columns
            self._by_tag.setdefault(tag, {}).setdefault(result.value, []).append(result)
            self._time_tags.setdefault(tag, set()).add(time_tag)
        self._standing: dict[str, WithdrawnResult | None] = {}  # in each register with no time
        self._last_timed: dict[str, tuple[float, float]] = {}  # a value, and when it was drawn
        self.removed: set[WithdrawnResult] = set()

    def remove_from(self, time: float, row: dict[str, float]) -> None:
        for tag, by_value in self._by_tag.items():
            if math.isnan(value := row.get(tag, math.nan)):
                continue
            found = (own for own in by_value.get(value, ()) if self._is_in(own, time, row))
            result = next(found, None)
            if math.isnan(drawn := self._drawn(tag, row)):
                self._standing[tag] = result
            else:
                self._last_timed[tag] = value, drawn
            if result:
                row.update(dict.fromkeys([tag, *self._time_tags[tag]], math.nan))
                self.removed.add(result)

    def _drawn(self, tag: str, row: dict[str, float]) -> float:
        """NaN if the row does not say. A reload may have changed the name of that column."""
        times = (row.get(time_tag, math.nan) for time_tag in self._time_tags[tag])
        return next((time for time in times if not math.isnan(time)), math.nan)

    def _is_in(self, result: WithdrawnResult, time: float, row: dict[str, float]) -> bool:
        tag = result.columns[0]
        in_force = is_time_of(time, result.sampled_at) or (
            result.sampled_at <= time <= result.withdrawn_at
        )
        if not math.isnan(drawn := self._drawn(tag, row)):
            # A poll may fall between the writing of a value and that of its time.
            last_value, last_drawn = self._last_timed.get(tag, (math.nan, math.nan))
            half_written = drawn == last_drawn and result.value != last_value
            return is_time_of(drawn, result.sampled_at) or (half_written and in_force)
        # A register with no time repeats a result until the next, perhaps from before these rows.
        if tag not in self._standing:
            return in_force or time > result.withdrawn_at
        return in_force or self._standing[tag] is result
