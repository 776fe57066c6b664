"""The rows of a log that the user chooses, with `--from`, `--to` and `--leave-out`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log, parse_time
from firmware_py.core.arrays import Mask

Moment = str | float | date  # text is written as the log's times are, or in ISO 8601
Span = str | tuple[Moment | None, Moment | None]  # text is FROM..TO, and either end may be empty


@dataclass(frozen=True)
class Selection:
    """Every end is inclusive."""

    start: Moment | None = None
    end: Moment | None = None
    leave_out: Sequence[Span] = ()

    def mask(self, log: Log, warnings: list[str]) -> Mask:
        """Which rows are chosen. Raises InputError if none is."""
        start = _seconds("--from", self.start, log, -math.inf)
        end = _seconds("--to", self.end, log, math.inf)
        kept = (log.time >= start) & (log.time <= end)
        for span in self.leave_out:
            start, end = _ends(span, log)
            if not (within := (log.time >= start) & (log.time <= end)).any():
                warnings.append(f"--leave-out {span} has no row of the log")
            kept &= ~within
        if not kept.any():
            raise InputError(
                f"{log.source}: --from, --to and --leave-out leave no row; the log runs from "
                f"{log.stamp(log.time[0])} to {log.stamp(log.time[-1])}"
            )
        return kept

    def of(self, log: Log, warnings: list[str]) -> Log:
        kept = self.mask(log, warnings)
        return log if kept.all() else log.part(kept)


def _ends(span: Span, log: Log) -> tuple[float, float]:
    if isinstance(span, str):
        first, dots, last = span.partition("..")
        ends: Sequence[Moment | None] = (first, last) if dots else ()
    else:
        ends = span if isinstance(span, tuple | list) else ()
    if len(ends) == 2:
        start = _seconds("--leave-out", ends[0], log, -math.inf)
        end = _seconds("--leave-out", ends[1], log, math.inf)
        if start <= end:
            return start, end
    raise InputError(f"--leave-out {span!r:.80}: write FROM..TO, the earlier time first")


def _seconds(flag: str, moment: Moment | None, log: Log, otherwise: float) -> float:
    if moment is None or not (text := str(moment).strip()):
        return otherwise
    if isinstance(moment, int | float | np.number) and not math.isnan(moment):
        return float(moment)
    try:
        return log.read_time(text)
    except ValueError as error:
        problem = str(error)
    if log.dated:
        try:
            return parse_time(text)
        except ValueError:
            pass
    raise InputError(f"{flag} {text!r:.80}: {problem}")
