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
from tools.replay.course import Course, course_of

_Asset = TypeVar("_Asset", bound=AssetConfig)
_BY_INNOVATIONS = ("bias", "variance", "shift", "outlier")  # reasons of alarms
_ROWS = 3000  # the latest
_MOST_WIDENINGS, _WIDER = 5, 2.0  # the second is of a variance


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
    always_running = msgspec.structs.replace(asset, running=None)  # as the log is
    with folder_of(files) as folder:
        tuned = _calmed(_widened(always_running, recent, folder), recent, warnings, folder)
    return msgspec.structs.replace(tuned, running=asset.running)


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
        variance = max(variance, sensor.innovation_variance)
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
    """The log is taken as healthy, so an alarm on it widens that sensor's tests.

    An alarm that outlasts every widening is a fault in the log. It is told, and nothing is widened
    for it.
    """
    first = _troubles(course_of(asset, log, folder=folder))
    sensors, troubles = dict(asset.sensor_configs()), first
    for _ in range(_MOST_WIDENINGS):
        if not (blamed := {tag for tag, _ in troubles if tag}):
            break
        sensors = sensors | {tag: _wider(sensors[tag]) for tag in blamed}
        trial = msgspec.structs.replace(asset, sensors=sensors)
        troubles = _troubles(course_of(trial, log, folder=folder))
    hopeless = {tag for tag, _ in troubles if tag}
    told = [detail for tag, detail in first if tag in hopeless] + [d for t, d in troubles if not t]
    warnings += [f"the log itself raises an alarm: {each}" for each in [*dict.fromkeys(told)][:5]]
    sensors |= {tag: asset.sensor_configs()[tag] for tag in hopeless}
    return msgspec.structs.replace(asset, sensors=sensors)


def _troubles(course: Course) -> list[tuple[str | None, str]]:
    """What went off, with the sensor whose wider tests might prevent it."""
    readings, found = course.asset.signals.readings, list[tuple[str | None, str]]()
    for event in course.events:
        if event.kind == "reacquired":
            found += [(tag, event.detail) for tag in readings]
        elif event.kind == "alarm":
            helps = event.source in readings and event.reason in _BY_INNOVATIONS
            found.append((event.source if helps else None, event.detail))
    return found


def _wider(sensor: SensorConfig) -> SensorConfig:
    return msgspec.structs.replace(
        sensor,
        innovation_variance=rounded(_WIDER * sensor.innovation_variance),
        outlier_sd=rounded(math.sqrt(_WIDER) * sensor.outlier_sd, 2),
    )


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
