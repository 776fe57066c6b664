"""All that checks may look at: what the plant did and what the broker heard, on one time axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.site.file import Site
from edge_agent.uplink.messages import Event, Status, Summary
from firmware_py.core.arrays import Floats


@dataclass(frozen=True)
class Series:
    time: Floats
    value: Floats  # NaN where a summary came without it
    sd: Floats


@dataclass(frozen=True)
class Evidence:
    """Times are seconds from the start of the scenario. Messages are in time order."""

    site: Site
    duration: float
    lockstep: bool
    time: Floats  # of each step of the plant
    truth: dict[str, Floats]
    served: dict[str, Floats]  # each signal, before it was put into a register
    summaries: list[Summary]
    events: list[Event]
    statuses: list[Status]
    numbers: dict[str, set[int]]  # the seq heard on each stream
    from_first: bool  # whether the rig has listened since the agent's first message
    writes: Sequence[tuple[float, str, float]] = ()  # that the PLC took: when, tag, value

    def estimate(self, name: str) -> Series:
        asset, output = split_estimate(name, self.site)
        rows = [
            (
                summary.time,
                *((v.last, v.sd) if (v := summary.values.get(output)) else (np.nan, np.nan)),
            )
            for summary in self.summaries
            if summary.asset == asset
        ]
        return Series(*np.array(rows, dtype=float).reshape(-1, 3).T)

    def truth_at(self, name: str, time: Floats) -> Floats:
        steps = np.searchsorted(self.time, time + 1e-4, side="right") - 1
        return self.truth[name][np.maximum(steps, 0)]

    def summary_interval(self, asset: str) -> float:
        period = self.site.mqtt.summary_period if self.site.mqtt else 0.0
        return max(period, self.site.assets[asset].period)

    def missing_numbers(self) -> list[int]:
        """Those that never came, though later ones or the agent's status show they were made."""
        made: dict[str, list[int]] = {}
        for stream, numbers in self.numbers.items():
            made[stream] = [1 if self.from_first else min(numbers), max(numbers)]
        for status in self.statuses:
            if status.state == "stopped" and status.outbox and status.outbox.stream in made:
                made[status.outbox.stream].append(status.outbox.seq)
        return [
            seq
            for stream, ends in made.items()
            for seq in range(ends[0], max(ends) + 1)
            if seq not in self.numbers[stream]
        ]

    def overruns(self) -> int | None:
        """Summed over the agent's lives. One that ran before the scenario is not charged for it."""
        counts = [(s.cycle.count, s.cycle.overruns) for s in self.statuses if s.cycle]
        if not counts:
            return None
        total, before = 0, (0, 0) if self.from_first else counts[0]
        for now in counts:
            total += now[1] - before[1] if now[0] >= before[0] else now[1]
            before = now
        return total

    def memory_peak_mib(self) -> float | None:
        return max(filter(None, (status.memory_peak_mib for status in self.statuses)), default=None)


def split_estimate(name: str, site: Site) -> tuple[str, str]:
    """ASSET.NAME, where either may hold dots. The asset is empty if the site has none such."""
    for asset in sorted(site.assets, key=len, reverse=True):
        if name.startswith(f"{asset}."):
            return asset, name[len(asset) + 1 :]
    return "", name
