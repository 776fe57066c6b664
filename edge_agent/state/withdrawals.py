"""The lab results in the history that were taken back, so that no export teaches them to a fit.

The history's own files are only ever appended to, so these are listed in a file beside them.
"""

import math
from collections.abc import Iterable
from pathlib import Path

import msgspec

from edge_agent.common.files import write_atomically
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


class Withdrawals:
    """The list as the agent keeps it. One that cannot be read is begun afresh."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        try:
            self._results = read_withdrawals(folder)
        except ValueError:
            self._results = []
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
            file = _WithdrawalsFile(FORMAT_VERSION, self._results)
            write_atomically(self._path, msgspec.json.encode(file))
            self._saved = self._results


class WithdrawalFilter:
    """Takes withdrawn results out of rows that come in the order of time."""

    def __init__(self, results: Iterable[WithdrawnResult]) -> None:
        self._by_tag: dict[str, dict[float, list[WithdrawnResult]]] = {}
        for result in results:
            by_value = self._by_tag.setdefault(result.columns[0], {})
            by_value.setdefault(result.value, []).append(result)
        self._standing: dict[str, WithdrawnResult | None] = {}  # in each tag's register
        self.removed: set[WithdrawnResult] = set()

    def remove_from(self, time: float, row: dict[str, float]) -> None:
        for tag, by_value in self._by_tag.items():
            if math.isnan(value := row.get(tag, math.nan)):
                continue
            found = (own for own in by_value.get(value, ()) if self._is_in(own, time, row))
            self._standing[tag] = result = next(found, None)
            if result:
                row.update(dict.fromkeys(result.columns, math.nan))
                self.removed.add(result)

    def _is_in(self, result: WithdrawnResult, time: float, row: dict[str, float]) -> bool:
        """A register with no time of sampling repeats a result until the next comes."""
        tag, time_tag = result.columns
        if not math.isnan(drawn := row.get(time_tag, math.nan)):
            return is_time_of(drawn, result.sampled_at)
        if self._standing.get(tag) is result:
            return True
        return is_time_of(time, result.sampled_at) or (
            result.sampled_at <= time <= result.withdrawn_at
        )
