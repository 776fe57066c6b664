"""The machines' logs, less their offsets, laid end to end as the log of one average machine."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats

_STAMP = re.compile("\0(.*?)\0")
_GAP_STEPS = 1000  # between two machines, so that nothing of one is taken to lead to the next


@dataclass(frozen=True)
class PooledLog(Log):
    """Its times are made up, so a stamp has the machine and its own time, for `by_machine`."""

    starts: tuple[tuple[float, str, float], ...] = ()  # of each machine, its name, and its shift

    def stamp(self, time: float) -> str:
        _, instance, shift = max((s for s in self.starts if s[0] <= time), default=self.starts[0])
        return f"\0{instance}\0{super().stamp(round(time - shift, 6))}"


def by_machine(message: str) -> str:
    """A message with times of a `PooledLog`, with the machine named once, at its start."""
    instances = dict.fromkeys(_STAMP.findall(message))
    return f"{', '.join(instances)}: {_STAMP.sub('', message)}" if instances else message


def pooled(
    logs: Mapping[str, Log],
    names: Sequence[str],
    offsets: Mapping[str, Floats],
    times: Sequence[str] = (),
) -> PooledLog:
    """`names` are the columns that have offsets, and `times` those that hold a time of the log."""
    first = next(iter(logs.values()))
    period = float(np.median([log.period for log in logs.values()]))
    columns, start = [first.tags.index(name) for name in names], first.time[0].item()
    starts, time, values = [], [], []
    for instance, log in logs.items():
        shift, own = start - log.time[0].item(), log.values.copy()
        own[:, columns] -= offsets[instance]
        own[:, [first.tags.index(tag) for tag in times]] += shift
        starts.append((start, instance, shift))
        time.append(log.time + shift)
        values.append(own)
        start += period * (round((log.time[-1] - log.time[0]) / period) + _GAP_STEPS)
    whole = np.vstack(values)
    for column in columns:
        # One that each machine keeps constant must not seem to vary, by the rounding of its offset.
        low, high = np.nanmin(whole[:, column]), np.nanmax(whole[:, column])
        if high - low <= 1e-9 * abs(high):
            whole[~np.isnan(whole[:, column]), column] = high
    return PooledLog(
        first.source,
        np.concatenate(time),
        first.tags,
        whole,
        first.dated,
        first.moments,
        first.read_time,
        tuple(starts),
    )
