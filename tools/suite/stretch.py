"""Which stretch of a log a suite plays, and when its faults come and go.

A stretch is a warm-up, the time that a fault stands, and as long again to recover. An alarm that
the log raises by itself would be taken for a catch, so the stretch is one that replays quietly.
"""

import math
from dataclasses import dataclass

import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from firmware_py.core.arrays import Floats
from tools.evaluate.replay import Replay

_FAULT_READINGS, _LEAST_FAULT_READINGS = 60, 10  # of the slowest sensor
_MARGIN = 3  # over the readings that a site's own tests are set to wait for
_MOST_TRIES = 20


@dataclass(frozen=True)
class Stretch:
    log: Log
    start: float  # of each fault, in seconds from the stretch's first row
    within: float
    repaired: float
    duration: float
    trouble: list[str]  # what is amiss in it with no fault at all

    def while_faulty(self, tag: str) -> Floats:
        age, values = self.log.time - self.log.time[0], self.log.column(tag)
        return np.extract((age >= self.start) & (age <= self.repaired) & ~np.isnan(values), values)


def fault_length(site: Site, log: Log, sensors: list[str]) -> float:
    """Long enough for the slowest sensor's tests, or as much as the log has room for."""
    slowest, waits = site.cycle_period, []
    for tag in sensors:
        gaps = np.diff(log.time[~np.isnan(log.column(tag))])
        slowest = max(slowest, float(np.median(gaps)))
    for asset in site.assets.values():
        slowest = max(slowest, asset.period)
        waits.append(asset.tests.return_after * slowest)
        for sensor in asset.sensor_configs().values():
            waits += [
                sensor.stuck_after * max(slowest, sensor.period or 0),
                sensor.silent_after or 0,
            ]
    wanted = max(_FAULT_READINGS * slowest, _MARGIN * max(waits))
    room = (log.time[-1] - log.time[0] - 2 * log.period) / 4
    if room < _LEAST_FAULT_READINGS * slowest:
        least, best = map(format_duration, (4 * _LEAST_FAULT_READINGS * slowest, 4 * wanted))
        raise InputError(
            f"{log.source}: is too short; a suite needs {least} at the least, and at best {best}"
        )
    return float(f"{math.floor(min(wanted, room) / slowest + 1e-6) * slowest:.9g}")


def quiet_stretch(
    site: Site, log: Log, sensors: list[str], within: float, warm_up: float
) -> Stretch:
    """The earliest that is tried with nothing amiss; failing that, the one with least."""
    repaired = round(warm_up + within + log.period, 6)  # so that a jump at the repair is no catch
    duration = round(repaired + within, 6)
    spare = log.time[-1] - log.time[0] - duration
    if spare < 0:
        raise InputError(
            f"{log.source}: is {format_duration(-spare)} too short for a warm-up of "
            f"{format_duration(warm_up)} and twice {format_duration(within)}; "
            "shorten --warm-up or --within"
        )
    tries = min(_MOST_TRIES, 1 + int(2 * spare / duration))
    found = []
    for begin in log.time[0] + np.linspace(0, spare, tries):
        first = int(np.searchsorted(log.time, begin, side="right")) - 1
        last = int(np.searchsorted(log.time, log.time[first] + duration))
        part = log.part(slice(first, last + 1))
        share, trouble = _trouble(site, part, sensors, warm_up)
        found.append((share, Stretch(part, warm_up, within, repaired, duration, trouble)))
        if not trouble:
            break
    return min(found, key=lambda pair: pair[0])[1]


def _trouble(site: Site, log: Log, sensors: list[str], warm_up: float) -> tuple[float, list[str]]:
    """The share of the steps at which something is amiss, and what."""
    trouble: dict[str, None] = {}
    steps = bad = 0
    for time, outcomes in Replay(Engine(site), log, record=False).steps():
        for asset in (outcome.asset for outcome in outcomes):
            amiss = [f"{asset.name} has an alarm on {alarm.source}" for alarm in asset.alarms]
            if asset.state != "running" and time >= log.time[0] + warm_up:
                amiss.append(f"{asset.name} is {asset.state}")
            steps, bad = steps + 1, bad + bool(amiss)
            trouble |= dict.fromkeys(amiss)
    late = log.time >= log.time[0] + warm_up
    absent = [f"{tag} has no values" for tag in sensors if np.isnan(log.column(tag)[late]).all()]
    if np.diff(log.time).max() > _LEAST_FAULT_READINGS * log.period:
        absent.append("the log has a gap")
    return bad / max(steps, 1) + len(absent), [*trouble, *absent]
