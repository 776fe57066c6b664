"""The columns that the gateway would derive from a log's counters and angles."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from edge_agent.assets.derived import RATE, Derivation, RateMeter, source_of
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats


def with_derived(log: Log, names: Iterable[str]) -> Log:
    """With a column for each of these `NAME.rate`, `NAME.sin` and `NAME.cos` that it lacks.

    Call it before any rows are cut out, as a rate depends on the row before.
    """
    new = [n for n in dict.fromkeys(names) if n not in log.tags and source_of(n) in log.tags]
    if not new:
        return log
    values = np.column_stack([log.values, *(_column(log, Derivation.of(name)) for name in new)])
    return replace(log, tags=(*log.tags, *new), values=values)


def _column(log: Log, derivation: Derivation) -> Floats:
    (tag,) = derivation.tags
    column = log.column(tag).copy()
    known = ~np.isnan(column)
    numbers = column[known].tolist()
    if derivation.kind == RATE:
        column[known] = list(map(RateMeter(), log.time[known].tolist(), numbers))
    else:
        column[known] = [derivation.value({tag: number}) for number in numbers]
    return column
