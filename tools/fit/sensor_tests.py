"""Sets the sensor tests of a fitted asset by what its innovations are like on the user's log."""

import math
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import AssetConfig, SensorConfig
from firmware_py import Status
from firmware_py.core.arrays import Floats
from tools.fit.common import folder_of, rounded
from tools.fit.moments import changes
from tools.replay.course import course_of

_Asset = TypeVar("_Asset", bound=AssetConfig)
_ROWS = 3000  # the latest


def patient_sensors(log: Log, tags: list[str]) -> dict[str, SensorConfig]:
    """A tag that is logged now and then is not silent until well past its longest usual wait."""
    sensors = {}
    for tag in tags:
        waits = np.diff(log.time[~np.isnan(log.column(tag))])
        longest = float(np.quantile(waits, 0.99)) if len(waits) else 1e9 / 3
        slow = longest > 3 * log.period
        sensors[tag] = SensorConfig(silent_after=round(3 * longest, 3) if slow else None)
    return sensors


def tuned_tests(asset: _Asset, log: Log, warnings: list[str], files: dict[str, bytes]) -> _Asset:
    """The asset's `sensors` must list every reading. `files` are those that it names."""
    recent = log.part(slice(-_ROWS, None))
    with folder_of(files) as folder:
        return _calmed(_widened(asset, recent, folder), recent, warnings, folder)


def _widened(asset: _Asset, log: Log, folder: Path) -> _Asset:
    """Widen the tests to what this log's innovations are like, as section 4.1.2 advises."""
    lenient = {
        name: msgspec.structs.replace(
            sensor, outlier_sd=15.0, innovation_variance=100.0, stuck_after=0
        )
        for name, sensor in asset.sensor_configs().items()
    }
    trial = msgspec.structs.replace(asset, sensors=lenient)
    course = course_of(trial, log, folder=folder)
    sensors = dict(asset.sensor_configs())
    for i, name in enumerate(course.asset.signals.readings):
        sensor = sensors[name]
        innovations = course.innovations[course.status[:, i] == Status.OK, i]
        variance = _assumed_variance(innovations, asset.tests.window)
        readings = course.readings[~np.isnan(course.readings[:, i]), i]
        repeats = np.diff(np.diff(readings, prepend=np.nan, append=np.nan).nonzero()[0])
        sensors[name] = msgspec.structs.replace(
            sensor,
            innovation_variance=variance,
            outlier_sd=rounded(
                sensor.outlier_sd * math.sqrt(variance / sensor.innovation_variance), 2
            ),
            stuck_after=max(sensor.stuck_after, min(2 * int(repeats.max(initial=0)), 500)),
        )
    return msgspec.structs.replace(asset, sensors=sensors)


def _calmed(asset: _Asset, log: Log, warnings: list[str], folder: Path) -> _Asset:
    """The log is taken as healthy: a soft alarm on it widens that test. One that stays is told."""
    for last_try in (False, False, True):
        events = course_of(asset, log, folder=folder).events
        alarms = [event for event in events if event.kind == "alarm"]
        soft = {event.source for event in alarms if event.reason in ("bias", "variance")}
        if last_try or not soft:
            break
        sensors = {
            name: msgspec.structs.replace(each, innovation_variance=1.5 * each.innovation_variance)
            for name, each in asset.sensor_configs().items()
            if name in soft
        }
        asset = msgspec.structs.replace(asset, sensors={**asset.sensor_configs(), **sensors})
    warnings += [f"the log itself raises an alarm: {event.detail}" for event in alarms[:5]]
    return asset


def _assumed_variance(innovations: Floats, window: int) -> float:
    """Gamma: enough for the noisiest spells, and for the way real innovations hang together."""
    usual = SensorConfig().innovation_variance
    if len(innovations) < 2 * window:
        return usual
    sums = changes(np.cumsum(innovations), window) / math.sqrt(window)
    squares = changes(np.cumsum(np.minimum(innovations**2, 25.0)), window) / window
    # For white unit innovations each of these is 1.
    worst = max(float(np.quantile(sums**2, 0.99)) / 6.63, float(np.quantile(squares, 0.99)) / 1.77)
    return rounded(usual * worst, 2) if worst > 1.2 else usual
